"""Bodies that would be costly, sent to a real service that takes large ones. `benchmarks.cost` measures them."""

import base64
import io
import json
import re
import socket

import numpy as np
import psutil
import pytest
from PIL import Image
from sqlalchemy import update

from tests.harness.in_process import api, job_spec
from tests.harness.service import BOX, HEIGHT, WIDTH, assert_problem, serving
from vopkit.app import intake
from vopkit.app.uploads import mask_reading
from vopkit.limits import MOST_CORNERS
from vopkit.media.masks.label_maps import encode_bilevel
from vopkit.media.masks.reading import decode_label_map
from vopkit.store.models import JobRecord

ZIGZAG = [[20 + number / 100, 1e6 if number % 2 else -1e6] for number in range(3000)]
SQUARE = np.pad(np.ones((40, 40), bool), ((28, HEIGHT - 68), (24, WIDTH - 64)))


@pytest.fixture(scope="module")
def roomy(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("roomy"), max_json_bytes=8_000_000) as running:
        yield running


@pytest.fixture(scope="module")
def stored(roomy, clip):
    return roomy.ready_video(clip)


@pytest.fixture(scope="module")
def finished(roomy, stored):
    return roomy.wait(roomy.submit(stored, end=2), "succeeded")


@pytest.fixture(scope="module")
def large_clip(clip):
    """Too large to be indexed while a client waits, though it has few frames."""
    return clip.read_bytes() + bytes(17 * 2**20)


def objects(*prompts):
    return {"objects": [{"id": 1, "prompts": list(prompts)}]}


def as_text(image):
    return base64.b64encode(image).decode()


def submitted(service, path="/v1/jobs", **request):
    answer = service.client.post(path, **request)
    assert answer.status_code == 202, answer.text
    return answer.json()


def cancelled(service, job):
    service.client.post(job["links"]["cancel"])
    return service.settled(job)


def in_red(mask):
    Image.fromarray((mask[..., None] * [200, 30, 30]).astype(np.uint8)).save(file := io.BytesIO(), "BMP")
    return file.getvalue()


@pytest.mark.parametrize(
    ("body", "cause"),
    [({"objects": [0] * 10**6}, "objects"), ({"objects": [0] * 3 * 10**6}, "limit"), ({"k" * 5 * 10**6: 0}, "unknown")],
    ids=["a million zeros", "three million", "a long key"],
)
def test_every_route_refuses_a_costly_body_briefly(roomy, stored, finished, body, cause):
    process, text = psutil.Process(roomy.command.process.pid), json.dumps(body, separators=(",", ":"))
    before = process.memory_info().rss
    paths = ["/v1/jobs", finished["links"]["prompts"], finished["links"]["exports"], stored["links"]["segment"]]
    answers = [roomy.client.post(path, content=text) for path in [*paths, f"{stored['links']['self']}/regions"]]
    answers.append(roomy.client.post("/v1/jobs", files={"spec": text, "video_id": stored["id"]}))
    for answer in answers:
        assert_problem(answer, 422, cause)
        assert len(answer.content) < 500
    assert process.memory_info().rss - before < 200e6


@pytest.mark.parametrize("name", ["box", "start", "outputs", "audio", "auto"])
def test_a_long_field_is_refused_briefly(roomy, stored, name):
    answer = roomy.client.post("/v1/jobs", files={"video_id": stored["id"], "box": BOX, name: "1," * 10**6})
    assert_problem(answer, 422, f"'{name}' is past the limit of 4,096")


def test_a_zigzag_is_previewed_and_tracked(roomy, stored):
    answer = roomy.client.post(stored["links"]["segment"], json={"polygon": ZIGZAG, "tracker": "paper"})
    previewed = decode_label_map(answer.content)
    assert np.flatnonzero(previewed.all(axis=0)).tolist() == list(range(20, 51))
    job = roomy.wait(submitted(roomy, json=job_spec(stored, end=1, **objects({"polygon": ZIGZAG}))), "succeeded")
    tracked = roomy.client.get(f"{job['links']['self']}/files/alpha/000000.png").content
    assert np.array_equal(decode_label_map(tracked), previewed)


def test_a_mask_that_is_not_plain_is_interpreted_or_refused(roomy, stored):
    preview = {"mask": as_text(in_red(SQUARE)), "tracker": "paper"}
    assert np.array_equal(decode_label_map(roomy.client.post(stored["links"]["segment"], json=preview).content), SQUARE)
    spec = job_spec(stored, **objects({"mask": preview["mask"]}, {"mask": as_text(in_red(SQUARE)[:200])}))
    assert_problem(roomy.client.post("/v1/jobs", json=spec), 422, "object 1: the mask is cut short")
    assert not [process for process in roomy.command.family() if mask_reading.__name__ in process.cmdline()]


def test_a_slow_mask_is_refused_where_a_client_waits_for_it(roomy, stored):
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (HEIGHT, WIDTH, 3), np.uint8)).save(
        slow := io.BytesIO(), "PNG"
    )
    with api(roomy.store, roomy.settings.data_dir, max_mask_seconds=1e-6) as hasty:
        preview = hasty.post(stored["links"]["segment"], json={"mask": as_text(slow.getvalue())})
        form = hasty.post("/v1/jobs", files={"video_id": stored["id"], "mask": slow.getvalue()})
    for answer in (preview, form):
        assert_problem(answer, 422, "VOPKIT_MAX_MASK_SECONDS")


def test_masks_that_a_request_has_no_time_for_are_checked_by_the_worker(roomy, stored, monkeypatch):
    monkeypatch.setattr(intake, "_MASK_CHECK_SECONDS", 0)
    junk, small = ({"mask": as_text(image)} for image in (b"junk", encode_bilevel(SQUARE[:9, :9])))
    with api(roomy.store, roomy.settings.data_dir) as hasty:
        job = hasty.post("/v1/jobs", json=job_spec(stored, **objects(junk))).json()
        assert_problem(hasty.post("/v1/jobs", json=job_spec(stored, **objects(junk, small))), 422, "9x9")
    assert "object 1: the mask is not a PNG" in roomy.wait(job, "failed")["error"]


def test_corrections_cannot_pile_up_past_the_limits(roomy, stored):
    polygons = objects(*[{"polygon": [[1, 2]] * MOST_CORNERS}] * 3)
    masks = objects({"mask": as_text(encode_bilevel(SQUARE)) + " " * 5_000_000})
    for prompts, cause in ((polygons, "600,000 corners and points"), (masks, "VOPKIT_MAX_JSON_BYTES")):
        job = cancelled(roomy, submitted(roomy, json=job_spec(stored, end=1, **prompts)))
        assert_problem(roomy.client.post(job["links"]["prompts"], json=prompts), 422, cause)


def test_a_job_that_was_stored_past_the_limits_is_read_corrected_and_exported(roomy, stored):
    job = roomy.wait(roomy.submit(stored, end=1), "succeeded")
    spec = job_spec(stored, end=1, video_id=None, **objects(*[{"polygon": [[1, 2]] * MOST_CORNERS}] * 7))
    with roomy.store.engine.begin() as connection:
        connection.execute(update(JobRecord).where(JobRecord.id == job["id"]).values(spec=json.dumps(spec)))
    assert roomy.client.get(f"{job['links']['self']}/spec").content.count(b"[1.0,2.0]") == 7 * MOST_CORNERS
    roomy.wait(submitted(roomy, job["links"]["exports"], json={"outputs": ["alpha"]}), "succeeded")
    roomy.wait(submitted(roomy, job["links"]["prompts"], json=objects({"polygon": ZIGZAG[:4]})), "succeeded")


def test_the_worker_looks_up_the_times_in_a_large_video(roomy, large_clip):
    fields = {"box": BOX, "start": "2", "frame": "0.12s", "end": "0:00.2", "tracker": "paper", "outputs": "alpha"}
    job = roomy.wait(submitted(roomy, data=fields, files={"file": large_clip}), "succeeded")
    spec = roomy.client.get(f"{job['links']['self']}/spec").json()
    assert (spec["start"], spec["objects"][0]["prompts"][0]["frame"], spec["end"], job["poster_frame"]) == (2, 3, 5, 3)

    job = roomy.wait(submitted(roomy, data=fields | {"end": "1:00"}, files={"file": large_clip}), "failed")
    assert "end 1:00 is past the end" in job["error"]
    spec = roomy.client.get(f"{job['links']['self']}/spec").json()
    assert (spec["objects"][0]["prompts"][0]["frame"], spec["end"]) == ("0.12s", "1:00")
    assert_problem(roomy.client.post(job["links"]["prompts"], json=objects({"include": [[1, 1]]})), 409, "its times")


def test_a_form_of_very_many_fields_or_long_headers_is_refused(roomy):
    assert_problem(roomy.client.post("/v1/jobs", files=[("box", BOX)] * 1001), 413, "1000 fields")
    assert_problem(roomy.client.post("/v1/jobs", files=[("box", (";" * 4000, BOX))] * 99), 413, "headers")


@pytest.mark.parametrize(("size", "answer"), [(1, b"400 .*tiny chunks"), (128, b"422 .*not valid JSON")])
def test_a_body_in_very_many_tiny_chunks_is_refused(roomy, size, answer):
    head = b"POST /v1/jobs HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n"
    chunks = b"%x\r\n%s\r\n" % (size, b" " * size) * 5100
    with socket.create_connection((roomy.client.base_url.host, roomy.client.base_url.port), timeout=60) as connection:
        connection.sendall(head + chunks + b"0\r\n\r\n")
        assert re.search(answer, connection.makefile("rb").read(), re.DOTALL)
