"""One key cannot read, list, change or detect what is another's. A real service, with keys."""

import socket

import httpx
import pytest

from tests.harness.in_process import ARCHIVE, KEYS, NEWSROOM, bearer, job_spec
from tests.harness.service import BOX, serving, wait_until

TUS = {"Tus-Resumable": "1.0.0"}
NEVER = "0" * 32
# A path parameter that is in neither these nor `things` fails the walk, until it is given a value that exists.
PARAMETERS = {"n": 0, "path": "manifest.json"}
BODIES = {
    "split_box": {"json": {"box": [20, 24, 48, 48]}},
    "segment_frame": {"json": {"box": [20, 24, 48, 48], "tracker": "paper"}},
    "add_prompts": {"json": {"objects": [{"id": 1, "prompts": [{"frame": 1, "include": [[40, 40]]}]}]}},
    "extend_upload": {"content": b"x"},
}
HEADERS = TUS | {"Upload-Offset": "0", "Content-Type": "application/offset+octet-stream"}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """Its client is the archive's. The demo's job is cancelled as soon as it shows that the demo got in."""
    with serving(tmp_path_factory.mktemp("owners"), "--demo", api_keys=KEYS) as running:
        running.client.headers.update(ARCHIVE)
        [demo] = wait_until(lambda: running.client.get("/v1/jobs").json()["items"], 60)
        running.client.post(demo["links"]["cancel"])
        running.command.wait_for_line("its job was cancelled|package is")
        yield running


@pytest.fixture(scope="module")
def things(service, clip):
    video = service.ready_video(clip)
    job = service.wait(service.submit(video, outputs="alpha,shapes", end=2), "succeeded")
    upload = service.client.post("/v1/uploads", headers=TUS | {"Upload-Length": "9"}).headers["location"]
    return {"video_id": video["id"], "job_id": job["id"], "upload_id": upload.rpartition("/")[2]}


def as_newsroom(service, method, path, ids, **request):
    """All that can be seen of the answer, apart from the ids that the request itself gave."""
    answer = service.client.request(method, path, headers=NEWSROOM | request.pop("headers", {}), **request)
    seen = f"{answer.status_code} {[pair for pair in answer.headers.items() if pair[0] != 'date']} {answer.text}"
    for known in ids:
        seen = seen.replace(known, "ID")
    return seen


def test_on_every_route_anothers_id_is_like_one_that_never_existed(service, things):
    paths = service.client.get("/openapi.json").json()["paths"]
    routes = [(method, path, route) for path in paths if "{" in path for method, route in paths[path].items()]
    assert len(routes) >= 21
    for method, template, route in sorted(routes, key=lambda route: route[0] == "delete"):
        request = {"headers": HEADERS, **BODIES.get(route["operationId"], {})}
        real, unreal = (template.format(**PARAMETERS, **ids) for ids in (things, dict.fromkeys(things, NEVER)))
        expected = as_newsroom(service, method, unreal, [NEVER], **request)
        assert expected.startswith("404"), template
        assert as_newsroom(service, method, real, things.values(), **request) == expected, template
        if method == "delete":
            continue
        own = service.client.request(method, real, **request)  # which also fills the caches
        assert own.is_success or route["operationId"] == "cancel_job", (template, own.text)
        assert own.headers["cache-control"].startswith(("no-store", "private"))
        assert "Authorization, Cookie" in own.headers["vary"]
        assert as_newsroom(service, method, real, things.values(), **request) == expected, template


def test_lists_filters_and_cursors_show_nothing_of_anothers(service, things):
    for path, methods in service.client.get("/openapi.json").json()["paths"].items():
        if "{" in path or "get" not in methods or not path.startswith("/v1"):
            continue
        plain = as_newsroom(service, "GET", path, [])
        assert not any(known in plain for known in things.values())
        for name in {parameter["name"] for parameter in methods["get"].get("parameters", [])} - {"limit"}:
            for known in [*things.values(), NEVER]:
                assert as_newsroom(service, "GET", path, [], params={name: known}) == plain
    same_owner = service.client.get("/v1/jobs", headers=bearer("second-key"))
    assert things["job_id"] in same_owner.text


def test_a_job_cannot_name_anothers_video(service, things):
    def answers(video_id):
        forms = {"video_id": video_id, "box": BOX}, {"spec": f'{{"video_id": "{video_id}", "auto": true}}'}
        requests = [{"files": {name: (None, value) for name, value in form.items()}} for form in forms]
        requests.append({"json": job_spec({"id": video_id}, stream=3)})
        return [as_newsroom(service, "POST", "/v1/jobs", [video_id], **request) for request in requests]

    assert answers(things["video_id"]) == answers(NEVER)
    assert {answer[:3] for answer in answers(NEVER)} == {"404"}


def test_a_request_without_a_key_is_refused_before_its_body_and_no_key_is_logged(service):
    url = httpx.URL(service.client.base_url)
    with socket.create_connection((url.host, url.port), timeout=30) as connection:
        connection.sendall(b"POST /v1/videos HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\nExpect: 100-continue\r\n\r\n")
        assert connection.recv(100).startswith(b"HTTP/1.1 401")
    assert "first-key" not in service.command.output()
