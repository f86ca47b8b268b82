"""`vopkit.Client`, against the real service. Its docstrings' examples cover the plain journey."""

import asyncio
import io
import itertools
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

import vopkit
from tests.harness.relay import Relay
from tests.harness.service import FRAMES
from vopkit.client import connection

pytestmark = pytest.mark.embedded_only

QUICK = {"tracker": "paper", "outputs": "alpha", "end": 4}


@pytest.fixture
def client(service):
    return vopkit.Client(str(service.client.base_url))


def test_a_job_gives_what_transcode_gives_even_inside_a_running_loop(client, clip, mask, tmp_path):
    first = np.array(Image.open(io.BytesIO(mask))) > 0

    async def notebook_cell():
        return client.download(client.submit(clip, mask=first, **QUICK)["id"], tmp_path / "new/package.zip")

    here = vopkit.transcode(clip, tmp_path / "here", mask=first, **QUICK)
    assert np.array_equal(list(asyncio.run(notebook_cell())), list(here))
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["package.zip"]


@pytest.mark.parametrize("form", ["file", "wrapped zip"])
def test_a_coco_data_set_goes_back_in_with_its_labels(client, clip, video, form, tmp_path):
    spec = {"objects": [{"id": 5, "label": "square", "prompts": [{"box": [24, 28, 40, 40]}]}]}
    made = vopkit.transcode(clip, tmp_path / "work/out", spec=spec, **QUICK | {"outputs": "alpha,coco-dataset"})
    alpha = made.path / "coco-dataset/annotations/instances_default.json"
    if form == "wrapped zip":
        alpha = shutil.make_archive(tmp_path / "set", "zip", made.path, "coco-dataset")
    job = client.submit(video["id"], alpha=alpha, outputs="alpha")
    package = client.download(client.export(job, outputs=["shapes"], max_error=0), tmp_path / "back.zip")
    assert [(item["id"], item["label"]) for item in package.manifest["objects"]] == [(5, "square")]
    assert np.array_equal(list(package)[:4], list(made)) and not package.alpha(4).any()
    assert any(f"no image for {FRAMES - 4} of" in warning for warning in package.manifest["warnings"])


def test_a_job_takes_times(client, clip, tmp_path):
    job = client.submit(clip, point=(50, 48), frame="0.08s", **QUICK | {"end": "0:00.2"})
    assert client.download(job, tmp_path / "package.zip").frames == range(5)


def test_mistakes_are_named(client, clip, video, tmp_path):
    with pytest.raises(TypeError, match="'boxes'"):
        client.submit(clip, boxes=[])
    with pytest.raises(vopkit.InputError, match=r"missing\.mpg does not exist"):
        client.submit(tmp_path / "missing.mpg", auto=True)
    with pytest.raises(vopkit.InputError, match="reaches outside"):
        client.submit(video, box=(0, 0, 999, 999))
    with pytest.raises(vopkit.InputError, match="cannot change tracker"):
        client.export("any", tracker="best")
    with pytest.raises(vopkit.InputError, match="job"):
        client.download("unknown", tmp_path / "package.zip")
    assert not list(tmp_path.iterdir())
    with pytest.raises(vopkit.InputError, match=r"^url must look like"):
        vopkit.Client("no address")


def test_waiting_ends_with_a_failure_or_when_the_time_is_up(client, video, tmp_path):
    (tmp_path / "empty.json").write_text(json.dumps({"licenses": ["too long to be read at once"] * 20_000}))
    job = client.submit(video, alpha=tmp_path / "empty.json")
    with pytest.raises(TimeoutError, match=job["id"]):
        client.wait(job, timeout=0)
    with pytest.raises(vopkit.VopkitError, match="lists no images"):
        client.wait(job)


def test_an_upload_that_keeps_breaking_but_gets_further_is_no_outage(service, clip, tmp_path, monkeypatch):
    class Unsteady(Relay):
        allowance = property(lambda self: 250_000 * (self.cuts + 1), lambda *_: None)

    monkeypatch.setattr(connection, "time", SimpleNamespace(monotonic=itertools.count(100, 100).__next__))
    (tmp_path / "in.m2v").write_bytes(clip.read_bytes().ljust(1_900_000, b"\0"))
    with Unsteady(service) as relay:
        assert vopkit.Client(relay.url).upload(tmp_path / "in.m2v")["size_bytes"] == 1_900_000
    assert relay.cuts > 5
