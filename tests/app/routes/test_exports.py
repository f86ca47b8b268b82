"""Exports of finished jobs, and the preview of their cut-outs."""

import io
import json
import zipfile

import cv2
import numpy as np
import pytest
from PIL import Image

from tests.app.routes.test_alpha import saved, zipped
from tests.harness.in_process import ARCHIVE, KEYS, NEWSROOM, api
from tests.harness.service import FRAMES, HEIGHT, WIDTH, assert_problem
from vopkit.settings import Settings
from vopkit.store.models import JobRecord
from vopkit.workers.broker import Broker
from vopkit.workers.tasks import index_video, process_job

OUTPUTS = ["alpha", "coco", "png", "vectors"]
SQUARE = {"id": 1, "label": "square", "prompts": [{"frame": 4, "box": [28, 24, 48, 48]}]}
CORNER = {"id": 2, "colour": "#102030", "prompts": [{"frame": 2, "polygon": [[120, 8], [150, 8], [150, 40]]}]}


def run(service, video, **spec):
    spec = {"video_id": video["id"], "tracker": "fast", "outputs": ["coco"], "start": 2, "end": 8} | spec
    return finished(service, service.client.post("/v1/jobs", json=spec))


def finished(service, response):
    assert response.status_code == 202, response.text
    return service.wait(response.json(), "succeeded")


def export(service, job, **changes):
    return finished(service, service.client.post(job["links"]["exports"], json=changes))


def files_of(service, job):
    with zipfile.ZipFile(io.BytesIO(service.package(job))) as package:
        return {name: package.read(name) for name in package.namelist()}


def get(service, job, path, **query):
    return service.client.get(f"{job['links']['self']}/{path}", params=query)


def image(service, job, path, **query):
    return np.array(Image.open(io.BytesIO(get(service, job, path, **query).raise_for_status().content)))


def ids_in(service, job, frame):
    return np.unique(image(service, job, f"planes/{frame}")).tolist()[1:]


@pytest.fixture(scope="module")
def parent(service, video):
    return run(service, video, objects=[SQUARE, CORNER], grow=1)


def test_an_export_has_the_files_of_a_job_that_asked_for_them(service, video, parent):
    job = export(service, parent, outputs=OUTPUTS, feather=2)
    assert (job["parent_id"], job["is_export"], job["latest_frame"]) == (parent["id"], True, None)
    assert (job["objects"], job["poster_frame"]) == (parent["objects"], 4)
    asked = run(service, video, objects=[SQUARE, CORNER], grow=1, outputs=OUTPUTS, feather=2)
    assert files_of(service, job) == files_of(service, asked)
    assert get(service, job, "timeline").json() == get(service, asked, "timeline").json()
    assert get(service, job, "timeline").json()["checks"] == get(service, job, "files/manifest.json").json()["checks"]


def test_an_export_renames_and_removes_objects_outlasts_its_parent_and_can_be_corrected(service, parent):
    first = export(service, parent, objects=[{"id": 2, "label": "coin d'été"}])
    second = export(service, first, outputs=["mattes"])
    service.client.delete(first["links"]["self"]).raise_for_status()
    assert second["objects"] == [{"id": 2, "label": "coin d'été", "colour": "#102030"}]
    assert (ids_in(service, parent, 2), ids_in(service, second, 2)) == ([1, 2], [2])
    assert get(service, second, "package").headers["content-disposition"].endswith("-coin%20d%27%C3%A9t%C3%A9.zip")
    named = get(service, second, "files/mattes/2/000002.png").headers["content-disposition"]
    assert "-coin d_ete-matte-000002.png" in named

    more = {"objects": [SQUARE | {"id": 7}]}
    corrected = finished(service, service.client.post(second["links"]["prompts"], json=more))
    assert [(item["id"], item["label"]) for item in corrected["objects"]] == [(2, "coin d'été"), (7, "square")]
    assert not corrected["is_export"]
    assert "mattes/7/000004.png" in files_of(service, corrected)


def test_a_correction_keeps_what_an_export_did_to_found_objects(service, video):
    def correct(job, item):
        return finished(service, service.client.post(job["links"]["prompts"], json={"objects": [item]}))

    found = run(service, video, auto=True, start=0, end=FRAMES)
    both = correct(export(service, found, objects=[{"id": 1, "label": "found"}]), CORNER)
    assert [item["label"] for item in get(service, both, "timeline").json()["objects"]] == ["found", None]
    one = correct(export(service, both, objects=[{"id": 2}]), CORNER)
    assert ([item["id"] for item in one["objects"]], ids_in(service, one, 2)) == ([2], [2])


def test_uploaded_soft_mattes_reach_an_export_of_an_export_and_the_preview(service, video):
    soft = cv2.GaussianBlur(cv2.circle(np.zeros((HEIGHT, WIDTH), np.uint8), (80, 48), 24, 255, -1), (0, 0), 2)

    def upload(**fields):
        masks = {"alpha": zipped({f"{number}.png": saved(soft) for number in range(3)})}
        fields |= {"video_id": video["id"], "end": 3}
        return finished(service, service.client.post("/v1/jobs", files=masks, data=fields))

    hard = upload(outputs="alpha")
    job = export(service, export(service, hard, outputs=["coco"]), outputs=["mattes"], matte=True)
    assert files_of(service, job) == files_of(service, upload(outputs="mattes", matte=True))
    assert np.array_equal(image(service, job, "files/mattes/1/000001.png"), soft)
    assert np.array_equal(image(service, hard, "cutouts/1", matte=True)[..., 3], soft)


@pytest.mark.parametrize("edges", [{}, {"grow": -2, "feather": 3}, {"matte": True, "feather": 1}])
def test_the_preview_of_a_cut_out_is_the_exported_picture(service, parent, edges):
    job = export(service, parent, outputs=["png"], **edges)
    one, other = (image(service, job, f"files/objects/{i}/000005.png").astype(int) for i in (1, 2))
    tolerance = 0.2 if edges.get("matte") else 0  # levels, on average
    assert np.abs(image(service, parent, "cutouts/5", object=1, **edges) - one).mean() <= tolerance
    assert np.abs(image(service, parent, "cutouts/5", **edges) - one - other).mean() <= tolerance


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"objects": [{"id": 9}]}, "no object 9; the objects are: 1, 2"),
        ({"objects": [{"id": 1}, {"id": 1}]}, "given 2 times"),
        ({"objects": []}, "objects"),
        ({"tracker": "best"}, "cannot change tracker"),
        ({"outputs": ["gif"]}, "no output 'gif'"),
        ({"grow": 100}, "grow"),
        ({"matte": None}, "matte"),
        ({"audio": [3]}, "audio"),
    ],
)
def test_a_wrong_export_is_refused(service, parent, changes, cause):
    assert_problem(service.client.post(parent["links"]["exports"], json=changes), 422, cause)


def test_a_wrong_preview_is_refused(service, parent):
    assert_problem(get(service, parent, "cutouts/8"), 404, "not among")
    assert_problem(get(service, parent, "cutouts/3", object=9), 422, "no object 9")
    assert_problem(get(service, parent, "cutouts/3", feather="nan"), 422, "feather")


def test_a_repeated_key_is_reported_in_that_jobs_manifest_only(service, video):
    text = json.dumps({"video_id": video["id"], "objects": [SQUARE], "tracker": "fast", "outputs": ["coco"], "end": 6})
    job = finished(service, service.client.post("/v1/jobs", content=text[:-1] + ', "end": 5}'))
    again = finished(service, service.client.post(job["links"]["exports"], content='{"quantiser": 2, "quantiser": 3}'))
    for one, key in ((job, "'end'"), (again, "'quantiser'")):
        (warning,) = get(service, one, "files/manifest.json").json()["warnings"]
        assert key in warning
    assert "repeated_keys" not in get(service, job, "spec").json()


def test_a_retry_gets_the_same_export(service, parent):
    def post(**changes):
        return service.client.post(parent["links"]["exports"], json=changes, headers={"Idempotency-Key": parent["id"]})

    assert post(grow=2).json()["id"] == finished(service, post(grow=2))["id"]
    assert_problem(post(grow=3), 422, "different request")


def test_a_job_whose_video_is_gone_is_refused(service, clip):
    video = service.ready_video(clip)
    job = run(service, video, objects=[SQUARE])
    service.client.delete(video["links"]["self"]).raise_for_status()
    assert_problem(service.client.post(job["links"]["exports"], json={}), 409, "video was deleted")
    assert_problem(get(service, job, "cutouts/4"), 409, "video was deleted")


@pytest.mark.embedded_only
def test_owners_states_and_the_queues_limit_hold(store, tmp_path, clip):
    """This API has no worker of its own, so the test runs each task itself."""
    with api(store, tmp_path, api_keys=KEYS, max_queued_jobs=1) as client:
        client.headers.update(ARCHIVE)
        video = client.post("/v1/videos", content=clip.read_bytes()).json()
        index_video(store, Broker(Settings(data_dir=tmp_path)))
        spec = {"video_id": video["id"], "objects": [SQUARE], "tracker": "fast", "outputs": ["alpha"], "end": 5}
        job = client.post("/v1/jobs", json=spec).json()
        assert_problem(client.post(job["links"]["exports"], json={}), 409, "queued")
        process_job(store)
        assert_problem(client.post(job["links"]["exports"], json={}, headers=NEWSROOM), 404)
        assert_problem(client.get(f"{job['links']['self']}/cutouts/4", headers=NEWSROOM), 404)
        queued = client.post(job["links"]["exports"]).json()
        assert_problem(client.post(job["links"]["exports"], json={}), 429, "limit")
        assert_problem(client.delete(job["links"]["self"]), 409, "unfinished export")
        process_job(store)
        assert store.records.find(JobRecord, queued["id"]).state == "succeeded"
        client.delete(job["links"]["self"]).raise_for_status()
