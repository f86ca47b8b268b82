import base64
import io
import json
import re
import zipfile

import numpy as np
import pytest
from PIL import Image

from tests.harness.service import BOX, FRAMES, HEIGHT, WIDTH, assert_problem, names_in
from vopkit.media.colour import to_rgb
from vopkit.media.video.video import Video


def pixels(image):
    return np.asarray(Image.open(io.BytesIO(image)))


@pytest.fixture(scope="module")
def job(service, clip, mask):
    files = {"file": ("square.m2v", clip.read_bytes()), "mask": ("mask.png", mask)}
    response = service.client.post(
        "/v1/jobs", files=files, data={"outputs": "alpha,shapes", "start": "", "tracker": "paper"}
    )
    assert response.status_code == 202, response.text
    assert response.headers["location"] == response.json()["links"]["self"]
    return service.wait(response.json(), "succeeded")


def test_one_request_gives_a_package_that_follows_the_object(service, job):
    package = service.package(job)
    planes = [f"alpha/{number:06d}.png" for number in range(FRAMES)]
    assert names_in(package) == [*planes, "frames.jsonl", "manifest.json", "shapes.vks"]
    truth = np.zeros((HEIGHT, WIDTH), bool)
    truth[28:68, 44:84] = True
    found = pixels(zipfile.ZipFile(io.BytesIO(package)).read(planes[10])) == 1
    assert (found & truth).sum() / (found | truth).sum() > 0.8
    assert (job["progress"], job["stage"], job["error"]) == (1, None, None)


def test_upload_is_answered_with_the_probe_and_indexed_later(service, clip):
    name = "<b>Größe';--.m2v"
    response = service.client.post("/v1/videos", files={"file": (name, clip.read_bytes())})
    uploaded = response.json()
    assert (response.status_code, response.headers["location"]) == (201, uploaded["links"]["self"])
    assert (uploaded["state"], uploaded["frames"], uploaded["width"]) == ("indexing", None, WIDTH)
    ready = service.wait(uploaded, "ready")
    assert (ready["frames"], ready["name"], ready["size_bytes"]) == (FRAMES, name, clip.stat().st_size)
    assert ready["created_at"] == uploaded["created_at"]


def test_frames_wait_for_the_index_and_equal_a_decode_from_the_start(service, clip):
    link = service.upload(clip)["links"]["frames"]
    local = Video.open(clip)
    decoded = [to_rgb(frame, local.info) for frame in local.frames()]
    for number in (13, 0, FRAMES - 1):
        assert np.array_equal(pixels(service.client.get(link.format(n=number)).content), decoded[number])
    assert_problem(service.client.get(link.format(n=FRAMES)), 404, f"0 to {FRAMES - 1}")


def test_json_job_reports_itself_as_events_until_it_ends(service, clip, mask):
    objects = [{"id": 7, "prompts": [{"frame": 0, "mask": base64.b64encode(mask).decode()}]}]
    job = service.client.post(
        "/v1/jobs", json={"video_id": service.upload(clip)["id"], "objects": objects, "tracker": "paper"}
    ).json()
    response = service.client.get(job["links"]["events"])
    assert response.headers["content-type"].startswith("text/event-stream")
    events = [json.loads(line[5:]) for line in response.text.splitlines() if line.startswith("data:")]
    assert events[-1] == service.wait(job, "succeeded")
    assert [item["id"] for item in service.client.get(job["links"]["manifest"]).json()["objects"]] == [7]


def test_form_takes_a_specification_file_and_fields_outrank_it(service, clip):
    spec = {"objects": [{"id": 1, "prompts": [{"box": [20, 24, 48, 48]}]}], "outputs": ["shapes"], "stream": 0}
    files = {"spec": ("job.json", json.dumps(spec).encode("utf-16")), "file": ("clip", clip.read_bytes())}
    job = service.client.post("/v1/jobs", files=files, data={"outputs": "alpha", "end": "1", "tracker": "paper"}).json()
    assert names_in(service.package(job)) == ["alpha/000000.png", "frames.jsonl", "manifest.json"]


def test_a_second_job_holds_nothing_of_the_first(service, video):
    fields = [("video_id", video["id"]), ("box", BOX), ("box", "100,20,40,40"), ("tracker", "paper")]
    first = service.client.post("/v1/jobs", files=[(name, (None, value)) for name, value in fields]).json()
    for job, objects in ((first, 2), (service.submit(video), 1)):
        assert len(service.client.get(service.wait(job, "succeeded")["links"]["manifest"]).json()["objects"]) == objects
    assert "shapes.vks" not in names_in(service.package(job))


@pytest.mark.parametrize(
    ("header", "part"),
    [
        ("bytes=0-9", slice(10)),
        ("bytes=10-", slice(10, None)),
        ("bytes=-7", slice(-7, None)),
        ("bytes=5-99999", slice(5, None)),
    ],
)
def test_a_range_of_a_file(service, job, header, part):
    whole = service.client.get(job["links"]["manifest"]).content
    response = service.client.get(job["links"]["manifest"], headers={"Range": header})
    span = range(len(whole))[part]
    assert (response.status_code, response.content) == (206, whole[part])
    assert response.headers["content-range"] == f"bytes {span[0]}-{span[-1]}/{len(whole)}"


def test_ranges_that_cannot_be_served(service, job):
    link = job["links"]["manifest"]
    assert_problem(service.client.get(link, headers={"Range": "bytes=99999-"}), 416, "outside the file")
    for ignored in ("bytes=9-3", "bytes=0-1,4-5", "lines=1-2", "bytes=-"):
        assert service.client.get(link, headers={"Range": ignored}).status_code == 200


@pytest.mark.parametrize("path", ["nothing.png", "alpha", "manifest.json/x", "..%2F1%2Fmanifest.json", "a%00.png", ""])
def test_only_files_of_the_package_are_served(service, job, path):
    assert_problem(service.client.get(f"{job['links']['self']}/files/{path}"), 404, "no file")


def test_lists_are_paged_newest_first(service, clip):
    newest_first = [service.upload(clip)["id"] for _ in range(3)][::-1]
    seen, link = [], "/v1/videos?limit=2"
    while link:
        page = service.client.get(link).json()
        assert 1 <= len(page["items"]) <= 2
        seen += [item["id"] for item in page["items"]]
        link = page["next"]
    assert seen[:3] == newest_first
    assert seen == [item["id"] for item in service.client.get("/v1/videos?limit=200").json()["items"]]


def test_a_package_outlives_its_video_and_deleting_removes_the_files(service, clip):
    video = service.ready_video(clip)
    job = service.wait(service.submit(video), "succeeded")
    assert service.client.get("/v1/jobs").json()["items"][0] == job
    assert_problem(service.client.post(job["links"]["cancel"]), 409, "already succeeded")
    assert service.client.delete(video["links"]["self"]).status_code == 204
    assert service.read(job)["video_id"] is None
    assert "manifest.json" in names_in(service.package(job))
    assert service.client.delete(job["links"]["self"]).status_code == 204
    for item, folder in ((video, "videos"), (job, "jobs")):
        assert_problem(service.client.get(item["links"]["self"]), 404, item["id"])
        assert service.stored(f"{folder}/{item['id']}") == []


def test_docs_load_only_from_the_service(service):
    page = service.client.get("/docs").text
    assets = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert len(assets) >= 2
    assert "//" not in "".join(assets)
    assert all(service.client.get(asset).status_code == 200 for asset in assets)


def test_every_reference_in_the_openapi_document_resolves(service):
    response = service.client.get("/openapi.json")
    referenced = set(re.findall(r"#/components/schemas/(\w+)", response.text))
    assert {"JobSpec", "Problem", "Job"} <= referenced <= set(response.json()["components"]["schemas"])


def test_probes(service):
    assert [service.client.get(path).json() for path in ("/healthz", "/readyz")] == [{"status": "ok"}] * 2
    assert [service.client.head(path).status_code for path in ("/healthz", "/readyz")] == [200] * 2
