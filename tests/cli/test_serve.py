"""`vopkit serve` and `vopkit worker`: starting, stopping, and refusing to start."""

import os
import signal
import socket
from pathlib import Path

import pytest

from tests.harness.service import Command, alive, names_in, run_vopkit
from vopkit.errors import InputError
from vopkit.media.sample import SAMPLE_FRAMES
from vopkit.settings import load_settings
from vopkit.store.store import Store
from vopkit.workers.broker import Broker


def assert_refused(result, cause):
    assert result.returncode == 2
    [sentence] = result.stderr.splitlines()
    assert cause in sentence


def test_the_demo_saves_a_package_and_ctrl_c_stops_everything(tmp_path):
    with Command(["serve", "--demo", "--port", "0"], tmp_path / "log", root_path="/vopkit") as command:
        package = Path(command.wait_for_line(r"package is (.+)\nThe service is at http|did not finish")[1])
        assert package.parent == tmp_path.resolve() / "vopkit-data"
        assert {f"alpha/{SAMPLE_FRAMES - 1:06d}.png", "objects/1.m4v"} <= set(names_in(package.read_bytes()))
        family = command.family()
        listening = [c.laddr.ip for process in family for c in process.net_connections() if c.status == "LISTEN"]
        assert listening == ["127.0.0.1"]
        os.killpg(command.process.pid, signal.SIGINT)
        assert (command.process.wait(30), alive(family)) == (0, [])
        assert "Traceback" not in command.output()


def test_a_busy_port(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert_refused(run_vopkit("serve", "--port", port, "--data-dir", tmp_path / "data"), f"port {port}")
    assert list(tmp_path.iterdir()) == []


def test_a_worker_without_a_service(tmp_path):
    assert_refused(run_vopkit("worker", data_dir=tmp_path), "VOPKIT_BROKER_URL")


@pytest.mark.parametrize("name", ["lease_seconds", "max_frames", "broker_url", "database_url", "storage_url"])
def test_a_bad_setting_is_named(tmp_path, monkeypatch, name):
    variable = f"VOPKIT_{name.upper()}"
    monkeypatch.setenv(variable, "nonsense")
    with pytest.raises(InputError, match=variable):
        settings = load_settings(data_dir=tmp_path)
        Store(settings)
        Broker(settings)
