import io
import random
import socket
import wave

import numpy as np
import pytest

from tests.harness.service import BOX, FRAMES, HEIGHT, WIDTH, assert_problem, wait_until
from vopkit.media.masks.label_maps import encode_label_map

FORM = {"Content-Type": "multipart/form-data; boundary=cut"}
FILE_PART = b'--cut\r\nContent-Disposition: form-data; name="file"; filename="a.mpg"\r\n\r\n'
OBJECTS = [{"id": 1, "prompts": [{"box": [20, 24, 48, 48]}]}]


def sound():
    data = io.BytesIO()
    with wave.open(data, "wb") as output:
        output.setparams((1, 2, 8000, 0, "NONE", ""))
        output.writeframes(bytes(16000))
    return data.getvalue()


def uploads_in_progress(service):
    return [path for path in service.scratch_files() if path.name == "upload"]


@pytest.fixture
def leaves_nothing(service, video):
    def holdings():
        lists = [service.client.get(f"/v1/{kind}?limit=200").json()["items"] for kind in ("videos", "jobs")]
        sources = [key for key in service.stored("videos") if key.endswith("source")]
        return [item["id"] for items in lists for item in items], sources

    before = holdings()
    yield
    assert holdings() == before
    assert uploads_in_progress(service) == []


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"", "empty"),
        (b"only words\n" * 99, "video"),
        (random.Random(0).randbytes(50_000), "video"),
        (sound(), "video"),
    ],
    ids=["empty", "text", "junk", "sound"],
)
def test_what_is_not_a_video(service, leaves_nothing, body, cause):
    assert_problem(service.client.post("/v1/videos", content=body), 422, cause)
    assert_problem(service.client.post("/v1/jobs", files={"file": body}, data={"box": BOX}), 422, cause)


@pytest.mark.parametrize(
    ("fields", "causes"),
    [
        ({}, ["mask, box, point, auto, alpha or spec"]),
        ({"box": "150,10,40,40"}, ["outside", f"{WIDTH}x{HEIGHT}"]),
        ({"box": "1,2,3"}, ["four numbers"]),
        ({"mask": encode_label_map(np.ones((10, 12), np.uint8))}, ["12x10", f"{WIDTH}x{HEIGHT}"]),
        ({"mask": encode_label_map(np.zeros((HEIGHT, WIDTH), np.uint8))}, ["nothing"]),
        ({"mask": "first.png"}, ["image"]),
        ({"spec": "{"}, ["JSON"]),
        ({"box": BOX, "size": "3"}, ["unknown field 'size'"]),
        ({"box": BOX, "outputs": "alpha,gif"}, ["'gif'"]),
        ({"box": BOX, "frame": "first"}, ["frame"]),
        ({"box": BOX, "frame": "99"}, ["frame 99 is past the end"]),
        ({"box": BOX, "end": "99"}, ["end 99 is past the end"]),
        ({"box": BOX, "stream": "x"}, ["stream"]),
        ({"box": BOX, "stream": "4"}, ["stream 4"]),
        ({"box": BOX, "video_id": "0" * 32}, ["not both"]),
    ],
)
def test_a_bad_form(service, leaves_nothing, clip, fields, causes):
    files = {"file": clip.read_bytes()} | {name: (None, value) for name, value in fields.items()}
    assert_problem(service.client.post("/v1/jobs", files=files), 422, *causes)


@pytest.mark.parametrize(
    ("change", "status", "cause"),
    [
        ({"video_id": None}, 422, "names no video"),
        ({"video_id": "0" * 32}, 404, "no video"),
        ({"colour": "red"}, 422, "'colour'"),
        ({"objects": []}, 422, "objects"),
        ({"objects": [{"id": 1, "prompts": [{"frame": FRAMES, "box": [1, 1, 9, 9]}]}]}, 422, "past the end"),
        ({"objects": [{"id": 1, "prompts": [{"mask": "A" * 300_000}]}]}, 413, "VOPKIT_MAX_JSON_BYTES"),
    ],
)
def test_a_bad_specification(service, leaves_nothing, video, change, status, cause):
    spec = {"video_id": video["id"], "objects": OBJECTS} | change
    assert_problem(service.client.post("/v1/jobs", json=spec), status, cause)


@pytest.mark.parametrize(
    ("headers", "start", "variable"),
    [({}, b"", "UPLOAD"), (FORM, FILE_PART, "UPLOAD"), (FORM, FILE_PART.replace(b'"file"', b'"mask"'), "JSON")],
    ids=["raw", "file", "field"],
)
def test_a_body_of_unknown_length_is_cut_off_at_the_limit(service, leaves_nothing, headers, start, variable):
    response = service.client.post("/v1/videos", headers=headers, content=iter([start, *[bytes(100_000)] * 25]))
    assert_problem(response, 413, f"VOPKIT_MAX_{variable}_BYTES")


def test_a_video_that_cannot_be_indexed_fails_its_jobs(service, clip):
    job = service.client.post("/v1/jobs", files={"file": clip.read_bytes() * 3}, data={"box": BOX}).json()
    assert "VOPKIT_MAX_FRAMES" in service.wait(job, "failed")["error"]
    video = service.client.get(f"/v1/videos/{job['video_id']}").json()
    assert video["state"] == "failed"
    assert_problem(service.client.get(video["links"]["frames"].format(n=0)), 409, "VOPKIT_MAX_FRAMES")


def begin_upload(service, length):
    connection = socket.create_connection((service.client.base_url.host, service.client.base_url.port), timeout=30)
    connection.sendall(f"POST /v1/videos HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\nabc".encode())
    return connection


def test_a_declared_size_past_the_limit_is_refused_before_the_body(service, leaves_nothing):
    with begin_upload(service, 10**10) as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_an_upload_that_breaks_off_is_removed(service, leaves_nothing):
    with begin_upload(service, 1000):
        wait_until(lambda: uploads_in_progress(service), 30)
    wait_until(lambda: not uploads_in_progress(service), 30)


def test_cut_and_scrambled_forms_get_a_4xx(service, leaves_nothing):
    whole = FILE_PART + b"not a video\r\n--cut--\r\n"
    for end in range(0, len(whole) - 4, 3):
        assert_problem(service.client.post("/v1/videos", headers=FORM, content=whole[:end]), 400, "multipart")
    chance = random.Random(1)
    for _ in range(60):
        body = bytearray(whole)
        body[chance.randrange(len(body))] = chance.randrange(256)
        assert service.client.post("/v1/jobs", headers=FORM, content=bytes(body)).status_code in (400, 422)


def test_forms_without_exactly_one_video(service, leaves_nothing):
    assert_problem(service.client.post("/v1/videos", files={"video": b"x"}), 422, "no field 'file'")
    assert_problem(service.client.post("/v1/videos", files=[("file", b"x")] * 2), 422, "two fields")
    assert_problem(service.client.post("/v1/videos", headers={"Content-Type": "multipart/form-data"}), 400, "boundary")


@pytest.mark.parametrize(
    ("method", "path", "status", "cause"),
    [
        ("GET", "/v2", 404, "/v2"),
        ("PUT", "/v1/jobs", 405, "PUT"),
        ("GET", "/v1/jobs?limit=0", 422, "'limit'"),
        ("GET", "/v1/jobs?after=x", 422, "'after'"),
        ("GET", "/v1/jobs/%00/events", 404, "no job"),
        ("POST", "/v1/jobs/x/cancel", 404, "no job"),
        ("POST", "/v1/jobs", 422, "JSON"),
        ("GET", "/v1/videos/x/frames/-1", 422, "'n'"),
    ],
)
def test_every_error_is_a_problem_document(service, method, path, status, cause):
    assert_problem(service.client.request(method, path), status, cause)
