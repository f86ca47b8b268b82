"""A service that was upgraded, but whose model folder is still the first release's."""

import json

from tests.harness.service import serving
from tests.models.stand_ins import fill_as_released, small_models


def test_jobs_and_previews_that_name_a_tracker_go_on_with_a_warning(clip, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", small_models(tmp_path)["PYTHONPATH"])
    with serving(tmp_path, model_dir=fill_as_released(tmp_path / "models").parent) as service:
        client, video = service.client, service.ready_video(clip)
        prompt = {"frame": 0, "box": [20, 24, 48, 48], "tracker": "best"}
        previews = [client.post(video["links"]["segment"], json=prompt).raise_for_status() for _ in range(2)]
        job = service.wait(service.submit(video, tracker="best", end=2), "succeeded")
        manifest = json.loads(client.get(job["links"]["manifest"]).content)
        [warning] = manifest["warnings"]
        assert "vopkit fetch-model" in warning
        assert manifest["settings"]["tracker"] == "fast"
        for preview in previews:
            assert (preview.headers["vopkit-tracker"], preview.headers["vopkit-warning"]) == ("fast", warning)
        assert service.command.output().count(f"previews: {warning}") == 1
