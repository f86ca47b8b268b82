"""What the API answers at its limits, and when the database or the storage is in trouble."""

import base64
import errno
import itertools
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import av
import numpy as np
import pytest
from sqlalchemy import event

from tests.harness.in_process import api, job_spec
from tests.harness.servers import aws_variables, free_port
from tests.harness.service import BOX, FRAMES, WIDTH, assert_problem, wait_until
from vopkit.app import intake
from vopkit.app.uploads.probing import ProbePool
from vopkit.settings import Settings
from vopkit.store.records import RecordStore
from vopkit.store.storage import files as storage
from vopkit.store.storage.files import Files


@pytest.fixture
def client(store, tmp_path):
    with api(store, tmp_path) as client:
        yield client


def upload(client, clip):
    return client.post("/v1/videos", content=clip.read_bytes())


@pytest.mark.embedded_only
def test_each_limit_is_named(client, clip, monkeypatch):
    for name, value in {"FRAMES": FRAMES - 1, "OBJECTS": 2, "PROMPTS": 3}.items():
        monkeypatch.setenv(f"VOPKIT_MAX_{name}", str(value))
    video, prompt = upload(client, clip).json(), {"include": [[1, 1]]}

    def submit(objects, prompts, **settings):
        objects = [{"id": number + 1, "prompts": [prompt] * prompts} for number in range(objects)]
        return client.post("/v1/jobs", json=job_spec(video, objects=objects, **settings))

    assert_problem(submit(3, 1), 422, "VOPKIT_MAX_OBJECTS")
    assert_problem(submit(2, 2), 422, "VOPKIT_MAX_PROMPTS")
    assert_problem(submit(1, 1, end=2), 422, "VOPKIT_MAX_FRAMES")
    job = client.post(submit(1, 3).json()["links"]["cancel"]).json()
    more = {"objects": [{"id": 1, "prompts": [prompt]}]}
    assert_problem(client.post(job["links"]["prompts"], json=more), 422, "VOPKIT_MAX_PROMPTS")
    for path in (job["links"]["prompts"], video["links"]["segment"], f"{video['links']['self']}/regions"):
        assert_problem(client.post(path, headers={"Content-Length": str(2**25 + 1)}), 413, "VOPKIT_MAX_JSON_BYTES")
    client.app.state.context.probes.close()  # the next one starts with the next limit
    monkeypatch.setenv("VOPKIT_MAX_FRAME_WIDTH", str(WIDTH - 1))
    monkeypatch.setenv("VOPKIT_MAX_FRAME_HEIGHT", str(WIDTH - 1))
    assert_problem(upload(client, clip), 422, "VOPKIT_MAX_FRAME_WIDTH")


def test_names_stay_text(client, clip):
    head = b'--cut\r\nContent-Disposition: form-data; name="file"; filename="../a\0\x1b\xed\xa0\x80\xc2\x85b"\r\n\r\n'
    form = {"Content-Type": "multipart/form-data; boundary=cut"}
    video = client.post("/v1/videos", content=head + clip.read_bytes() + b"\r\n--cut--\r\n", headers=form).json()
    assert client.get(video["links"]["self"]).json()["name"] == "../a\ufffd\ufffd\ufffdb"
    for text in ("\0", "\ud800"):
        prompts = [{"box": [1, 1, 9, 9]}]
        changes = [{"video_id": text}, {text: 1}, {"outputs": [text]}, {"alpha": text, "objects": []}]
        changes += [{"objects": [{"id": 1, "label": text, "prompts": prompts}]}]
        changes += [{"objects": [{"id": 1, "prompts": [{"mask": text}]}]}]
        for change in changes:
            assert_problem(client.post("/v1/jobs", content=json.dumps(job_spec(video) | change)), 422)
    assert_problem(client.post("/v1/jobs", files={"video_id": (None, b"\0"), "box": (None, BOX)}), 404)


@pytest.mark.embedded_only
def test_odd_text_before_a_mask_is_kept_or_refused(client, clip, mask):
    video = upload(client, clip).json()
    for text, status in (("\0", 202), ("\ud800", 422)):
        objects = [{"id": 1, "prompts": [{"mask": f"data:{text};base64,{base64.b64encode(mask).decode()}"}]}]
        assert client.post("/v1/jobs", content=json.dumps(job_spec(video, objects=objects))).status_code == status


@pytest.mark.embedded_only
def test_a_database_that_is_full(client, store, clip):
    video = upload(client, clip).json()
    event.listen(store.engine, "checkout", lambda connection, *_: connection.execute("PRAGMA max_page_count = 1"))
    large = [{"id": 1, "prompts": [{"polygon": [[n % 90, n % 70] for n in range(20_000)]}]}]
    assert_problem(client.post("/v1/jobs", json=job_spec(video, objects=large)), 507, "disk is full")
    assert client.get("/v1/jobs").json()["items"] == []


@pytest.mark.cluster_only
def test_a_database_that_is_busy(client, store):
    pool = store.engine.pool
    pool._timeout = 0.05
    held = [store.engine.connect() for _ in range(pool.size())]
    refusal = client.get("/v1/jobs")
    for connection in held:
        connection.close()
    assert_problem(refusal, 503, "database")
    assert refusal.headers["retry-after"]
    assert client.get("/v1/jobs").json()["items"] == []


@pytest.mark.embedded_only
def test_storage_that_is_full_or_away(client, store, clip, monkeypatch):
    def fill(path, key, move_in=store.files.move_in):
        move_in(path, key)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(store.files, "move_in", fill)
    assert_problem(upload(client, clip), 507, "disk is full")
    assert store.files.under("videos") == []
    monkeypatch.setattr(storage, "DEFAULT_POLICY", storage.DEFAULT_POLICY._replace(retries=0))
    with aws_variables(f"http://127.0.0.1:{free_port()}"):
        monkeypatch.setattr(store, "files", Files(Settings(storage_url="s3://bucket")))
    assert_problem(upload(client, clip), 503, "storage")
    assert client.get("/v1/videos").json()["items"] == []


@pytest.mark.embedded_only
def test_a_large_video_is_not_fetched_to_check_a_job(client, store, tmp_path, monkeypatch):
    path = tmp_path / "two.ts"
    with av.open(path, "w") as container:
        streams = [container.add_stream("mpeg2video", 25, width=width, height=96) for width in (160, 80)]
        for number, stream in itertools.product(range(100), streams):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.full((96, 160, 3), number, np.uint8))))
    video = upload(client, path).json()
    monkeypatch.setattr(intake, "_SMALL_VIDEO_BYTES", path.stat().st_size // 2)
    monkeypatch.setattr(store.files, "local_path", None)
    monkeypatch.setattr(Files, "is_bucket", True)
    assert client.post("/v1/jobs", json=job_spec(video, stream=0, end=9)).status_code == 202
    assert client.post("/v1/jobs", json=job_spec(video, stream=1)).status_code == 202
    wide = [{"id": 1, "prompts": [{"box": [0, 0, 99, 9]}]}]
    assert_problem(client.post("/v1/jobs", json=job_spec(video, stream=1, objects=wide)), 422, "80x96")
    assert_problem(client.post("/v1/jobs", json=job_spec(video, stream=2)), 422, "no video stream 2")
    monkeypatch.setattr(intake, "_SMALL_VIDEO_BYTES", 10)  # too few to describe the stream, so the worker must check
    other = 1 - video["stream"]
    assert client.post("/v1/jobs", json=job_spec(video, stream=other, objects=wide, end="0.2s")).status_code == 202


@pytest.mark.embedded_only
def test_requests_that_wait_leave_threads_for_status_requests(client, store, clip, monkeypatch):
    video = upload(client, clip).json()
    job = client.post("/v1/jobs", json=job_spec(video)).json()
    release, waiting = threading.Event(), []

    def wait(*_, **__):
        waiting.append(1)
        release.wait()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(ProbePool, "probe", wait)
    monkeypatch.setattr(RecordStore, "spec_of", wait)
    with ThreadPoolExecutor(100) as pool:
        try:
            for _ in range(45):  # more than the framework's forty threads
                pool.submit(upload, client, clip)
            wait_until(lambda: len(waiting) >= 12, 30)
            for _ in range(45):
                pool.submit(client.get, f"{job['links']['self']}/spec")
            wait_until(lambda: len(waiting) >= 14, 30)
            for path in (job["links"]["self"], video["links"]["self"], "/v1/jobs", "/v1/videos", "/healthz"):
                assert pool.submit(client.get, path).result(30).status_code == 200
        finally:
            release.set()


@pytest.mark.embedded_only
def test_an_event_stream_outlasts_a_database_outage(client, store, clip):
    job = client.post("/v1/jobs", json=job_spec(upload(client, clip).json())).json()
    looks, failures = [], []
    event.listen(store.engine, "after_cursor_execute", lambda *_: looks.append(1))
    event.listen(store.engine, "handle_error", failures.append)

    def rename(old, new):
        with store.engine.begin() as connection:
            connection.exec_driver_sql(f"ALTER TABLE {old} RENAME TO {new}")

    with ThreadPoolExecutor() as pool:
        stream = pool.submit(client.get, job["links"]["events"])
        wait_until(lambda: looks, 30)
        rename("jobs", "away")
        wait_until(lambda: failures, 30)
        rename("away", "jobs")
        client.post(job["links"]["cancel"])
        events = [json.loads(line[5:]) for line in stream.result(30).text.splitlines() if line.startswith("data:")]
    assert [job["state"] for job in events] == ["queued", "cancelled"]
