"""Two owners on one API over loopback. One's work is held up at a gate, and the other's must still be answered."""

import io
import json
import socket
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
import uvicorn
from PIL import Image

from tests.harness.in_process import ARCHIVE, KEYS, NEWSROOM, job_spec
from tests.harness.service import HEIGHT, WIDTH, assert_problem, wait_until
from tests.sources import members_of, pictures, write_title, zipped
from vopkit.app import intake
from vopkit.app.auth.keys import required_keys
from vopkit.app.main import create_app
from vopkit.app.previews import cutouts, prompts
from vopkit.app.previews.frames import FrameServer
from vopkit.app.thread_pools import PICTURES, PROMPTS, TRANSFERS
from vopkit.app.uploads import bodies, probing
from vopkit.media.video import video as videos
from vopkit.settings import Settings
from vopkit.store.database import migrate
from vopkit.store.storage.download import Download
from vopkit.store.store import Store
from vopkit.workers.broker import Broker
from vopkit.workers.tasks import index_video, process_job

PATIENCE = 120
PROMPT = {"box": [20, 24, 48, 48], "tracker": "paper"}
PADDING = b" " * 2**20


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    """It runs in this process, where gates can be put into it. The tests run the workers' tasks themselves."""
    settings = Settings(data_dir=tmp_path_factory.mktemp("fairness"), api_keys=KEYS)
    store, broker = Store(settings), Broker(settings)
    migrate(store.engine)
    app = create_app(settings, store, broker, required_keys(settings, store.engine, "127.0.0.1"))
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, timeout_graceful_shutdown=1))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=[[listener]])
        thread.start()
        yield SimpleNamespace(store=store, broker=broker, address=listener.getsockname(), server=server)
        server.should_exit = True
        thread.join()
    store.engine.dispose()


class Owner:
    def __init__(self, api, headers, clip):
        self._api, self._headers = api, headers
        url = "http://{}:{}".format(*api.address)
        self.client = httpx.Client(base_url=url, headers=headers, timeout=PATIENCE, trust_env=False)
        self.video = self.upload(clip.read_bytes())
        self.job = self.run(job_spec(self.video, end=3, outputs=["alpha", "shapes"]))

    def upload(self, content):
        video = self.client.post("/v1/videos", content=content).raise_for_status().json()
        index_video(self._api.store, self._api.broker)
        return video

    def run(self, spec):
        path = self.client.post("/v1/jobs", json=spec).raise_for_status().json()["links"]["self"]
        process_job(self._api.store)
        return path

    def send(self, method, path, body=b"", length=None):
        """Send a request, or with `length` its beginning, and return the connection with the answer unread."""
        connection = socket.create_connection(self._api.address, PATIENCE)
        headers = self._headers | {"Host": "localhost", "Content-Length": length or len(body)}
        head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        connection.sendall(f"{method} {path} HTTP/1.1\r\n{head}\r\n".encode() + body)
        return connection

    def looks_at_everything(self):
        video = self.video["links"]["self"]
        paths = [f"{video}/{path}" for path in ("frames/1", "frames/1/vectors", "shots")]
        paths += [f"{self.job}/{path}" for path in ("planes/1", "polygons/1", "cutouts/1", "timeline", "spec")]
        paths += [f"{self.job}/{path}" for path in ("files", "files/manifest.json", "package")]
        for path in (*paths, video, self.job, "/v1/jobs", "/metrics", "/"):
            assert self.client.get(path).status_code == 200, path
        assert self.client.post(f"{video}/segment", json=PROMPT).status_code == 200


@pytest.fixture(scope="module")
def greedy(api, clip):
    return Owner(api, ARCHIVE, clip)


@pytest.fixture(scope="module")
def other(api, clip):
    return Owner(api, NEWSROOM, clip)


@pytest.fixture
def gate(api, greedy, other, monkeypatch):
    """`close(holder, name, note)` holds up each call for which `note` returns something, and keeps that in `calls`."""
    opened, calls = threading.Event(), []

    def close(holder, name, note):
        real = getattr(holder, name)

        def gated(*args, **kwargs):
            if noted := note(*args):
                calls.append(noted)
                assert opened.wait(PATIENCE)
            return real(*args, **kwargs)

        monkeypatch.setattr(holder, name, gated)

    with ExitStack() as connections:
        yield SimpleNamespace(close=close, open=opened.set, calls=calls, keep=connections.enter_context)
        opened.set()
    wait_until(lambda: not api.server.server_state.tasks, PATIENCE)


def status_of(connection):
    return int(connection.recv(12, socket.MSG_WAITALL)[9:])


def test_prompts_keep_their_order_and_those_of_clients_that_have_gone_are_dropped(api, greedy, other, gate):
    gate.close(prompts, "apply_prompt", lambda _tracker, _info, frame, *_: frame.index)
    connections = []
    for frame in range(1, 7):
        body = json.dumps(PROMPT | {"frame": frame}).encode()
        connections.append(gate.keep(greedy.send("POST", greedy.video["links"]["segment"], body)))
        wait_until(lambda frame=frame: len(gate.calls) + PROMPTS.waiting == frame, PATIENCE)
    for gone in connections[1::2]:
        gone.close()
    other.looks_at_everything()
    assert gate.calls == [1]
    gate.open()
    assert [status_of(connection) for connection in connections[::2]] == [200] * 3
    wait_until(lambda: not api.server.server_state.tasks, PATIENCE)
    assert gate.calls == [1, 3, 5]


def test_owners_alternate_at_the_model(api, greedy, other, gate, monkeypatch):
    monkeypatch.setattr(prompts, "TRACKERS", {"paper": SimpleNamespace(needs_network=True)})
    gate.close(prompts, "apply_prompt", lambda _tracker, _info, frame, *_: frame.index)
    model, connections = api.server.config.app.state.context.segmenter._model, []
    for frame, owner in enumerate([greedy, greedy, greedy, other], 1):
        body = json.dumps(PROMPT | {"frame": frame}).encode()
        connections.append(gate.keep(owner.send("POST", owner.video["links"]["segment"], body)))
        wait_until(lambda frame=frame: len(gate.calls) + PROMPTS.waiting + model.waiting == frame, PATIENCE)
    gate.open()
    assert [status_of(connection) for connection in connections] == [200] * 4
    assert gate.calls == [1, 4, 2, 3]


def test_videos_that_are_slow_to_fetch_hold_up_nobody_else(greedy, other, gate, clip):
    slow = [greedy.upload(clip.read_bytes()) for _ in range(5)]
    gate.close(FrameServer, "local_path", lambda _, record, _folder: record.owner == "archive")
    connections = [gate.keep(greedy.send("GET", video["links"]["frames"].format(n=0))) for video in slow * 4]
    gate.keep(greedy.send("POST", slow[0]["links"]["segment"], json.dumps(PROMPT).encode()))
    wait_until(lambda: PICTURES.waiting == 16, PATIENCE)
    other.video = other.upload(clip.read_bytes())  # so that it needs a place in the cache
    other.looks_at_everything()
    gate.open()
    assert {status_of(connection) for connection in connections} == {200}


def test_downloads_from_a_slow_storage_hold_up_nobody_else(greedy, other, gate):
    gate.close(Download, "read", lambda _, key, *_span: greedy.job.removeprefix("/v1/") in key)
    for _ in range(50):  # more than the framework has threads
        gate.keep(greedy.send("GET", f"{greedy.job}/files/manifest.json"))
    wait_until(lambda: len(gate.calls) + TRANSFERS.waiting == 50, PATIENCE)
    other.looks_at_everything()


def test_probes_that_hang_leave_a_process_for_others(api, greedy, other, gate, clip):
    gate.close(probing._ProbeProcess, "_read_line", lambda _, seconds: seconds < 60 and len(gate.calls) < 3)
    connections = [gate.keep(greedy.send("POST", "/v1/videos", b"no video")) for _ in range(8)]
    turns = api.server.config.app.state.context.probes._turns
    wait_until(lambda: (len(gate.calls), turns.waiting) == (3, 5), PATIENCE)
    other.upload(clip.read_bytes())
    gate.open()
    assert {status_of(connection) for connection in connections} == {422}


def test_an_owners_large_bodies_are_worked_on_one_at_a_time_and_slow_ones_take_no_turn(greedy, other, gate):
    gate.close(intake, "accept_json_job", lambda context, body, _: context.owner == "archive" and len(body) > 2**20)
    for _ in range(5):
        gate.keep(greedy.send("POST", "/v1/jobs", PADDING, length=2 * len(PADDING)))
    connections = [gate.keep(greedy.send("POST", "/v1/jobs", b"{}" + PADDING)) for _ in range(6)]
    wait_until(lambda: (len(gate.calls), bodies._LARGE_DOCUMENTS.waiting) == (1, 5), PATIENCE)
    padded = json.dumps(PROMPT).encode() + PADDING
    assert other.client.post(other.video["links"]["segment"], content=padded).status_code == 200
    assert_problem(other.client.post("/v1/jobs", files={"spec": (None, b'{"odd": 1}' + PADDING)}), 422)
    assert_problem(greedy.client.post("/v1/jobs", content=b"{}"), 422)  # a small one need not wait
    assert len(gate.calls) == 1
    gate.open()
    assert {status_of(connection) for connection in connections} == {422}


def test_many_event_streams_hold_up_nobody_and_all_end(greedy, other):
    job = greedy.client.post("/v1/jobs", json=job_spec(greedy.video)).json()
    with ThreadPoolExecutor(50) as pool:
        streams = [pool.submit(greedy.client.get, job["links"]["events"]) for _ in range(50)]
        other.looks_at_everything()
        greedy.client.post(job["links"]["cancel"]).raise_for_status()
        assert all('"cancelled"' in stream.result().text for stream in streams)


def test_a_large_answer_comes_whole_from_disk(greedy):
    noise = np.random.default_rng(0).integers(0, 256, (600, 800, 3), np.uint8)
    Image.fromarray(noise).save(png := io.BytesIO(), "PNG")
    answer = greedy.client.get(greedy.upload(zipped({"0.png": png.getvalue()}))["links"]["frames"].format(n=0))
    assert int(answer.headers["content-length"]) == len(answer.content) > 2**20
    assert "immutable" in answer.headers["cache-control"]
    assert np.array(Image.open(io.BytesIO(answer.content))).shape == noise.shape


def test_another_title_is_indexed_once_and_not_by_the_api(greedy, tmp_path, monkeypatch):
    write_title(tmp_path / "VIDEO_TS", 1, pictures(6, (80, HEIGHT)), parts=1)
    write_title(tmp_path / "VIDEO_TS", 2, pictures(30, (WIDTH, HEIGHT)))
    job = greedy.run(job_spec(greedy.upload(zipped(members_of(tmp_path))), title=1))
    monkeypatch.setattr(videos, "build_index", None)
    assert Image.open(io.BytesIO(greedy.client.get(f"{job}/cutouts/5").content)).size == (80, HEIGHT)
    export = greedy.client.post(f"{job}/exports").json()
    process_job(greedy._api.store)
    with zipfile.ZipFile(io.BytesIO(greedy.client.get(export["links"]["package"]).content)) as package:
        assert json.loads(package.read("manifest.json"))["source"]["title"] == 1


@pytest.mark.parametrize("matte", [False, True])
def test_a_costly_cut_out_is_made_smaller_with_a_warning_or_refused(greedy, monkeypatch, matte):
    def ask():
        return greedy.client.get(f"{greedy.job}/cutouts/1", params={"grow": 4, "feather": 4, "matte": matte})

    exact = ask()
    assert "vopkit-warning" not in exact.headers
    for fixed in ("_OBJECT_COST", "_FRAME_COST", "_EDGE_COST"):
        monkeypatch.setattr(cutouts, fixed, 0)
    monkeypatch.setattr(cutouts, "_BUDGET", 3e6 if matte else 3e4)
    rough = ask()
    assert "of the size" in rough.headers["vopkit-warning"]
    one, another = (np.array(Image.open(io.BytesIO(answer.content)), int)[..., 3] for answer in (exact, rough))
    assert np.abs(one - another).sum() < 0.15 * one.sum()
    monkeypatch.setattr(cutouts, "_BUDGET", 1)
    assert_problem(ask(), 422, "too far for a preview")


def test_a_large_box_is_split_at_half_the_size_and_filled_exactly(greedy, monkeypatch):
    monkeypatch.setattr(prompts, "_MOST_REGION_PIXELS", 1000)
    answer = greedy.client.post(f"{greedy.video['links']['self']}/regions", json={"box": [11, 13, WIDTH - 11, 70]})
    numbers, inside = np.array(Image.open(io.BytesIO(answer.content)))[..., 0], np.zeros((HEIGHT, WIDTH), bool)
    inside[13:83, 11:] = True
    assert np.array_equal(numbers > 0, inside)
    assert numbers[48, 44] != numbers[48, 130]  # the square, and the background
