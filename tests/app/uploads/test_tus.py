"""Resumable uploads, through the real service."""

import base64
import random
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from email.utils import parsedate_to_datetime

import pytest
from sqlalchemy import select, update
from tusclient.client import TusClient

from tests.harness.service import FRAMES, assert_problem, serving, wait_until
from vopkit.app.uploads.tus import PART_BYTES
from vopkit.store.database import transaction
from vopkit.store.models import UploadRecord

TUS = {"Tus-Resumable": "1.0.0"}
BYTES = TUS | {"Content-Type": "application/offset+octet-stream"}


def create(service, length, **headers):
    answer = service.client.post("/v1/uploads", headers=TUS | {"Upload-Length": str(length)} | headers)
    assert answer.status_code == 201, answer.text
    return answer.headers["location"]


def patch(service, address, offset, content):
    return service.client.patch(address, headers=BYTES | {"Upload-Offset": str(offset)}, content=content)


def head(service, address):
    return service.client.head(address, headers=TUS)


def offset_of(service, address):
    return int(head(service, address).headers["upload-offset"])


def id_of(address):
    return address.rpartition("/")[2]


def traces(service):
    """Without the worker's folders, in which an earlier test's video may still be being indexed."""
    scratch = [path for path in service.scratch_files() if path.name not in ("work", "result")]
    with transaction(service.store.engine) as session:
        return set(session.scalars(select(UploadRecord.id))), service.stored("uploads"), scratch


def assert_is_video(service, address, content):
    answer = head(service, address)
    assert (answer.headers["upload-offset"], answer.headers["vopkit-video-id"]) == (str(len(content)), id_of(address))
    assert service.client.get(f"/v1/videos/{id_of(address)}").json()["size_bytes"] == len(content)
    assert service.store.files.read(f"videos/{id_of(address)}/source") == content
    wait_until(lambda: service.stored(f"uploads/{id_of(address)}") == [], 30)


@contextmanager
def unfinished_patch(service, address, length, content):
    with socket.create_connection(("127.0.0.1", service.client.base_url.port)) as connection:
        headers = {"Host": "127.0.0.1", "Upload-Offset": 0, "Content-Length": length, **BYTES}
        if key := service.client.headers.get("authorization"):
            headers["Authorization"] = key
        lines = [f"PATCH {address} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items()), "", ""]
        connection.sendall("\r\n".join(lines).encode() + content)
        yield connection


@pytest.fixture
def content(clip):
    return clip.read_bytes()


@pytest.fixture(autouse=True)
def _no_upload_stays(service):
    yield
    for upload_id in traces(service)[0]:
        service.client.delete(f"/v1/uploads/{upload_id}", headers=TUS)


def test_tuspy_stops_and_goes_on(service, clip, content):
    key = {name: value for name, value in service.client.headers.items() if name == "authorization"}
    client = TusClient(str(service.client.base_url.join("/v1/uploads")), key)
    with clip.open("rb") as file:
        first = client.uploader(file_stream=file, chunk_size=5000, metadata={"filename": "<é>\r\n夏.m2v"})
        first.upload(stop_at=10_000)
        second = client.uploader(file_stream=file, url=first.url, chunk_size=len(content) // 3)
        assert second.offset == 10_000
        second.upload()
    assert_is_video(service, first.url, content)
    video = service.wait({"links": {"self": f"/v1/videos/{id_of(first.url)}"}}, "ready")
    assert (video["name"], video["frames"]) == ("<é>夏.m2v", FRAMES)


def test_the_service_describes_itself_and_an_upload(service):
    offer = service.client.options("/v1/uploads").headers
    assert (offer["tus-version"], offer["tus-max-size"]) == ("1.0.0", str(service.settings.max_upload_bytes))
    assert "termination" in offer["tus-extension"].split(",")
    metadata = f"filename {base64.b64encode(b'a.mpg').decode()},flag"
    state = head(service, create(service, 77, **{"Upload-Metadata": metadata})).headers
    assert (state["upload-offset"], state["upload-length"], state["upload-metadata"]) == ("0", "77", metadata)
    assert "no-store" in state["cache-control"]
    assert parsedate_to_datetime(state["upload-expires"]).timestamp() == pytest.approx(time.time() + 86400, abs=600)
    paths = service.client.get("/openapi.json").json()["paths"]
    assert {*paths["/v1/uploads"], *paths["/v1/uploads/{upload_id}"]} == {"options", "post", "head", "patch", "delete"}


def test_a_client_with_only_post_can_do_it_all(service, content):
    def post(method, content=b"", **headers):
        headers = BYTES | headers | {"X-HTTP-Method-Override": method}
        return service.client.post(address, headers=headers, content=content)

    length = {"Upload-Length": str(len(content))}
    address = service.client.post("/v1/uploads", headers=BYTES | length, content=content[:99]).headers["location"]
    assert post("HEAD").headers["upload-offset"] == "99"
    assert post("PATCH", content[99:], **{"Upload-Offset": "99"}).headers["vopkit-video-id"] == id_of(address)
    assert_is_video(service, address, content)
    assert (post("DELETE").status_code, post("HEAD").status_code) == (204, 404)
    assert service.store.files.read(f"videos/{id_of(address)}/source") == content


@pytest.mark.parametrize(
    ("headers", "body", "status", "cause"),
    [
        ({"Tus-Resumable": "0.2.2", "Upload-Length": "9"}, b"", 412, "Tus-Resumable: 1.0.0"),
        (TUS | {"Upload-Defer-Length": "1"}, b"", 400, "Upload-Length"),
        (TUS | {"Upload-Length": "-1"}, b"", 400, "Upload-Length"),
        (TUS | {"Upload-Length": "0"}, b"", 422, "empty"),
        (TUS | {"Upload-Length": "9" * 25}, b"", 413, "VOPKIT_MAX_UPLOAD_BYTES"),
        (TUS | {"Upload-Length": "9", "Upload-Metadata": "filename a.mpg"}, b"", 400, "base64"),
        (TUS | {"Upload-Length": "9"}, b"abc", 415, "application/offset+octet-stream"),
        (BYTES | {"Upload-Length": "2"}, b"abc", 413, "declared length of 2"),
        (BYTES | {"Upload-Length": "10"}, b"only words", 422, "video"),
    ],
)
def test_a_refused_creation_leaves_nothing(service, headers, body, status, cause):
    before = traces(service)
    answer = service.client.post("/v1/uploads", headers=headers, content=body)
    assert_problem(answer, status, cause)
    assert answer.headers["tus-resumable"] == "1.0.0"
    assert traces(service) == before


def test_a_refused_patch_changes_nothing(service, content):
    address = create(service, len(content))
    patch(service, address, 0, content[:100])
    before = traces(service)
    assert_problem(patch(service, address, 0, content), 409, "100")
    assert_problem(patch(service, address, "x", content), 400, "Upload-Offset")
    assert_problem(patch(service, address, 100, content[100:] + b"!"), 413, "declared length")
    assert_problem(patch(service, address, 100, iter([content[100:], b"!"])), 413, "declared length")
    assert_problem(service.client.patch(address, headers=TUS | {"Upload-Offset": "100"}, content=b"a"), 415)
    assert traces(service) == before
    assert patch(service, address, 100, iter([content[100:]])).status_code == 204
    assert_is_video(service, address, content)


def test_what_is_no_video_or_is_given_up_leaves_nothing(service):
    before = traces(service)
    words, given_up = create(service, 10), create(service, 10)
    for address in (words, given_up):
        assert patch(service, address, 0, b"only ").status_code == 204
    assert_problem(patch(service, words, 5, b"words"), 422, "video")
    assert service.client.delete(given_up, headers=TUS).status_code == 204
    assert [head(service, address).status_code for address in (words, given_up)] == [404, 404]
    assert traces(service) == before
    assert service.stored(f"videos/{id_of(words)}") == []


def test_another_owners_upload_is_as_if_it_were_not_there(service):
    uploads = service.store.uploads
    theirs = uploads.create("archive", 10, None, None)
    address = f"/v1/uploads/{theirs.id}"

    def answers():
        made = head(service, address), patch(service, address, 0, b"a"), service.client.delete(address, headers=TUS)
        return [(answer.status_code, answer.text) for answer in made]

    hidden = answers()
    assert uploads.find("archive", theirs.id).received == 0
    uploads.remove(theirs)
    assert hidden == answers()
    assert [status for status, _ in hidden] == [404] * 3


def test_a_broken_patch_keeps_what_arrived(service, content):
    address = create(service, len(content))
    with unfinished_patch(service, address, len(content), content[:-100]):
        wait_until(lambda: any(path.stat().st_size for path in service.scratch_files()), 30)
    offset = wait_until(lambda: offset_of(service, address), 30)
    assert offset <= len(content) - 100
    assert patch(service, address, offset, content[offset:]).status_code == 204
    assert_is_video(service, address, content)


def test_of_racing_last_requests_one_makes_the_video(service, content):
    address = create(service, len(content) + 8)
    patch(service, address, 0, content)
    endings = [bytes([number]) * 8 for number in range(6)]
    with ThreadPoolExecutor(len(endings)) as pool:
        statuses = list(pool.map(lambda ending: patch(service, address, len(content), ending).status_code, endings))
    assert sorted(statuses) == [204] + [409] * 5
    winner = endings[statuses.index(204)]
    repeated = patch(service, address, len(content), winner)
    assert (repeated.status_code, repeated.headers["vopkit-video-id"]) == (409, id_of(address))
    assert_is_video(service, address, content + winner)
    service.client.delete(f"/v1/videos/{id_of(address)}").raise_for_status()
    assert head(service, address).status_code == 404


@pytest.mark.parametrize("steps_done", ["none", "joined", "moved"])
def test_a_crash_while_joining_holds_back_the_last_byte(service, content, tmp_path, steps_done):
    address, store = create(service, len(content)), service.store
    with transaction(store.engine) as session:
        upload = session.get(UploadRecord, id_of(address))
    for piece in (content[:1000], content[1000:3000], content[3000:]):
        (tmp_path / "part").write_bytes(piece)
        upload = store.uploads.append(upload, tmp_path / "part")
    if steps_done != "none":
        whole = store.uploads.joined(upload, tmp_path)
        assert sum(file.size for file in store.files.under(upload.folder)) == len(content)  # never twice
    if steps_done == "moved":
        store.files.move_in(whole, f"videos/{upload.id}/source")
    assert offset_of(service, address) == len(content) - 1
    assert "vopkit-video-id" not in head(service, address).headers
    assert not store.uploads.claim_join(upload)
    age(store, upload, service.settings.lease_seconds)
    assert patch(service, address, len(content) - 1, content[-1:]).headers["vopkit-video-id"] == upload.id
    assert_is_video(service, address, content)


def age(store, upload, seconds):
    older = update(UploadRecord).values(changed_at=UploadRecord.changed_at - seconds)
    with transaction(store.engine) as session:
        session.execute(older.where(UploadRecord.id == upload.id))


def test_only_untouched_uploads_expire_and_their_videos_stay(service, content):
    addresses = old, recent, finished = [create(service, len(content)) for _ in range(3)]
    for address, size, hours in zip(addresses, (50, 50, len(content)), (25, 23, 25), strict=True):
        patch(service, address, 0, content[:size]).raise_for_status()
        age(service.store, UploadRecord(id=id_of(address)), hours * 3600)
    service.store.uploads.remove_abandoned()
    assert [head(service, address).status_code for address in addresses] == [404, 200, 404]
    wait_until(lambda: service.stored(f"uploads/{id_of(old)}") == [], 30)  # the service's sweep may be first
    assert len(service.stored(f"uploads/{id_of(recent)}")) == 1
    assert service.store.files.read(f"videos/{id_of(finished)}/source") == content


def test_another_api_goes_on_after_kill_9(service, content, tmp_path):
    content += random.Random(0).randbytes(PART_BYTES + 2**20)
    shared = {
        "database_url": service.store.engine.url.render_as_string(hide_password=False),
        "storage_url": service.settings.storage_url or (service.settings.data_dir / "files").as_uri(),
        "broker_url": service.settings.broker_url or "",
    }
    with serving(tmp_path, "--workers", "0", **shared) as doomed:
        address = create(doomed, len(content))
        with unfinished_patch(doomed, address, len(content), content[:-1]):
            offset = wait_until(lambda: offset_of(service, address), 60)
            for process in doomed.command.family():
                process.kill()
    assert len(content) - PART_BYTES < offset == offset_of(service, address)
    assert patch(service, address, offset, content[offset:]).status_code == 204
    assert_is_video(service, address, content)
    service.client.delete(f"/v1/videos/{id_of(address)}").raise_for_status()
