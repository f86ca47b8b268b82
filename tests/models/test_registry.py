"""Finding and fetching models, from a stand-in for the hub on loopback that serves a small file."""

import hashlib
import os
import subprocess
import sys
import threading
import time
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import vopkit
from tests.models.stand_ins import CONTENT, OLD_CONTENT, SMALL, SMALL_DINOV2, fill_as_released, small_models
from vopkit.errors import ModelError
from vopkit.models import registry


class Hub(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.model = next((one for one in self.server.content if f"{one.repository}/resolve" in self.path), None)
        if self.model is None:
            return self.send_error(404)
        self.server.requests.append(self.command)
        self.send_response(self.server.status)
        self.send_header("X-Repo-Commit", self.model.revision)
        self.send_header("ETag", self.model.sha256)
        self.send_header("Content-Length", str(len(self.server.content[self.model])))
        return self.end_headers()

    def do_GET(self):
        self.do_HEAD()
        time.sleep(0.3)  # so that downloads overlap
        self.wfile.write(self.server.content[self.model])

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.requests, server.content, server.status = [], {SMALL: CONTENT, SMALL_DINOV2: OLD_CONTENT}, 200
        environment = {name: value for name, value in os.environ.items() if not name.startswith(("HF_", "VOPKIT_"))}
        environment |= {"HF_HOME": str(tmp_path / "cache"), "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}"}
        environment |= {"NO_PROXY": "127.0.0.1", "HF_HUB_DISABLE_TELEMETRY": "1"} | small_models(tmp_path)

        def start(*arguments, **variables):
            command = [sys.executable, "-m", "vopkit", *map(str, arguments)]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            return subprocess.Popen(command, env=environment | variables, text=True, **pipes)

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
    assert any(registry.STAGE in errors for _, errors in results)
    assert hub.requests.count("GET") == 2  # one for each model
    hub.requests.clear()
    finish(hub.start("fetch-model", "-o", tmp_path / "own"))
    assert ((tmp_path / "own" / SMALL.file_name).read_bytes(), hub.requests) == (CONTENT, [])
    assert (tmp_path / "own" / SMALL_DINOV2.file_name).read_bytes() == OLD_CONTENT


def test_a_hub_without_the_second_model_earns_a_warning(hub):
    del hub.content[SMALL_DINOV2]
    path, errors = finish(hub.start("fetch-model"))
    assert Path(path).read_bytes() == CONTENT
    assert "warning: across_cuts will go by colour alone" in errors


def test_a_damaged_download_is_refused_and_replaced_at_the_next_try(hub):
    hub.content[SMALL] = CONTENT[::-1]
    assert "SHA-256" in finish(hub.start("fetch-model"), 2)[1]
    hub.content[SMALL] = CONTENT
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


def test_fetching_into_a_released_folder_leaves_its_model(hub, tmp_path):
    old = fill_as_released(tmp_path / "models")
    path, _ = finish(hub.start("fetch-model", VOPKIT_MODEL_DIR=str(old.parent)))
    assert (Path(path).parent, Path(path).read_bytes(), old.read_bytes()) == (old.parent, CONTENT, OLD_CONTENT)


def test_each_model_has_its_own_place_in_a_folder(tmp_path, monkeypatch):
    monkeypatch.setenv(registry.FOLDER_VARIABLE, str(tmp_path))
    other = replace(SMALL, repository="another/network", sha256=hashlib.sha256(CONTENT[::-1]).hexdigest())
    (tmp_path / SMALL.file_name).write_bytes(CONTENT)
    assert (registry.model_is_here(SMALL), registry.model_is_here(other)) == (True, False)
    (tmp_path / other.file_name).write_bytes(CONTENT[::-1])
    assert [registry.find_model(model).read_bytes() for model in (SMALL, other)] == [CONTENT, CONTENT[::-1]]


def test_a_file_under_the_name_of_the_hub_counts_until_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv(registry.FOLDER_VARIABLE, str(tmp_path))
    path = tmp_path / "model.safetensors"
    path.write_bytes(CONTENT)
    assert registry.find_model(SMALL) == registry.fetch_model(SMALL, tmp_path) == path
    path.write_bytes(CONTENT[::-1])
    os.utime(path, (0, 0))  # both writes may fall in one tick of the file system's clock
    with pytest.raises(ModelError, match="fetch-model"):
        registry.find_model(SMALL)


@pytest.mark.parametrize(("tracker", "place"), [("balanced", "folder"), ("best", "cache"), ("balanced", "offline")])
def test_a_machine_with_the_released_model_gives_way_with_the_remedy(hub, crossing, tmp_path, tracker, place):
    hub.status = 503
    if place == "folder":
        variables = {"VOPKIT_MODEL_DIR": str(fill_as_released(tmp_path / "models").parent)}
    else:
        fill_as_released(tmp_path / "cache/hub/models--facebook--dinov2-small/snapshots" / registry.DINOV2.revision)
        variables = {"HF_HUB_OFFLINE": "1"} if place == "offline" else {}
    options = "--mask", crossing.mask, "--end", 2, "--outputs", "alpha", "--tracker", tracker
    _, errors = finish(hub.start("transcode", crossing.video, "-o", tmp_path / "out", *options, **variables))
    manifest = vopkit.open_package(tmp_path / "out").manifest
    [warning] = manifest["warnings"]
    assert (manifest["settings"]["tracker"], hub.requests) == ("fast", ["HEAD"] if place == "cache" else [])
    assert f"in place of {tracker}" in warning
    assert "vopkit fetch-model" in warning
    assert f"warning: {warning}" in errors


@pytest.mark.parametrize(("content", "cause"), [(None, "is missing"), (b"cut short", "is damaged")])
def test_a_named_tracker_fails_with_the_remedy(crossing, tmp_path, content, cause):
    (tmp_path / "model.safetensors").write_bytes(b"no release's model")
    if content:
        (tmp_path / SMALL.file_name).write_bytes(content)
    arguments = ["transcode", crossing.video, "-o", tmp_path / "out", "--mask", crossing.mask, "--tracker", "best"]
    environment = os.environ | {registry.FOLDER_VARIABLE: str(tmp_path)}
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
        "import sys, vopkit.pipeline.transcode, vopkit.pipeline.propagation.tracker_choice as t;"
        "t.choose_tracker('fast'), t.choose_tracker('paper');"
        "print({'onnx', 'onnxruntime', 'huggingface_hub', 'safetensors'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "set()\n"
