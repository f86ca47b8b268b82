"""Fetching the model, from a stand-in for the hub on loopback that serves a small file."""

import hashlib
import os
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import vopkit
from vopkit.pipeline import model

CONTENT = b"weights" * 1000
DIGEST = hashlib.sha256(CONTENT).hexdigest()
MAIN = f"import vopkit.pipeline.model as m; m.SHA256 = {DIGEST!r}; import vopkit.cli.main as c; c.main()"


class Hub(BaseHTTPRequestHandler):
    def do_HEAD(self):
        if model.FILE_NAME not in self.path:
            return self.send_error(404)
        self.server.requests.append(self.command)
        self.send_response(self.server.status)
        self.send_header("X-Repo-Commit", model.REVISION)
        self.send_header("ETag", DIGEST)
        self.send_header("Content-Length", str(len(self.server.content)))
        return self.end_headers()

    def do_GET(self):
        self.do_HEAD()
        time.sleep(0.3)  # so that downloads overlap
        self.wfile.write(self.server.content)

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.requests, server.content, server.status = [], CONTENT, 200
        environment = {name: value for name, value in os.environ.items() if not name.startswith(("HF_", "VOPKIT_"))}
        environment |= {"HF_HOME": str(tmp_path / "cache"), "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}"}
        environment |= {"NO_PROXY": "127.0.0.1", "HF_HUB_DISABLE_TELEMETRY": "1"}

        def start(*arguments):
            command = [sys.executable, "-c", MAIN, *map(str, arguments)]
            return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

        server.start = start
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        yield server
        server.shutdown()


def finish(process, status=0):
    output, errors = process.communicate(timeout=120)
    assert process.returncode == status, errors
    return output.strip(), errors


def test_several_processes_fill_the_cache_with_one_download_and_then_ask_nothing(hub, tmp_path):
    results = [finish(process) for process in [hub.start("fetch-model") for _ in range(3)]]
    assert [Path(path).read_bytes() for path, _ in results] == [CONTENT] * 3
    assert any(model.STAGE in errors for _, errors in results)
    assert hub.requests.count("GET") == 1
    hub.requests.clear()
    finish(hub.start("fetch-model", "-o", tmp_path / "own"))
    assert ((tmp_path / "own" / model.FILE_NAME).read_bytes(), hub.requests) == (CONTENT, [])


def test_a_damaged_download_is_refused_and_replaced_at_the_next_try(hub):
    hub.content = CONTENT[::-1]
    assert "SHA-256" in finish(hub.start("fetch-model"), 2)[1]
    hub.content = CONTENT
    assert Path(finish(hub.start("fetch-model"))[0]).read_bytes() == CONTENT


def test_without_the_hub_the_default_gives_way_after_one_request(hub, crossing, tmp_path):
    hub.status = 503
    _, errors = finish(
        hub.start("transcode", crossing.video, "-o", tmp_path / "out", "--mask", crossing.mask, "--end", 2)
    )
    manifest = vopkit.open_package(tmp_path / "out").manifest
    assert (manifest["settings"]["tracker"], hub.requests) == ("fast", ["HEAD"])
    assert "fetch-model" in manifest["warnings"][0]
    assert f"warning: {manifest['warnings'][0]}" in errors


@pytest.mark.parametrize(("content", "cause"), [(None, "is missing"), (b"cut short", "is damaged")])
def test_a_named_tracker_fails_with_the_remedy(crossing, tmp_path, content, cause):
    if content:
        (tmp_path / model.FILE_NAME).write_bytes(content)
    arguments = ["transcode", crossing.video, "-o", tmp_path / "out", "--mask", crossing.mask, "--tracker", "best"]
    environment = os.environ | {model.FOLDER_VARIABLE: str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-m", "vopkit", *arguments], env=environment, capture_output=True, text=True
    )
    [sentence] = result.stderr.splitlines()
    assert (result.returncode, (tmp_path / "out").exists()) == (2, False)
    assert cause in sentence
    assert "vopkit fetch-model" in sentence
    assert str(tmp_path) not in sentence


def test_trackers_without_a_network_do_not_load_its_libraries():
    check = (
        "import sys, vopkit.pipeline.transcode, vopkit.pipeline.trackers as t;"
        "t.choose_tracker('fast'), t.choose_tracker('paper');"
        "print({'onnx', 'onnxruntime', 'huggingface_hub', 'safetensors'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "set()\n"
