"""The service as macOS runs it, in the environment of some other Celery application."""

import json
import signal

import pytest

from tests.harness.servers import free_port
from tests.harness.service import ROOT, alive, names_in, serving, wait_until
from vopkit.store.models import JobRecord


@pytest.fixture
def foreign_environment(monkeypatch):
    nowhere = f"redis://127.0.0.1:{free_port()}/0"
    for name in ("BROKER_URL", "BROKER_READ_URL", "BROKER_WRITE_URL", "RESULT_BACKEND"):
        monkeypatch.setenv(f"CELERY_{name}", nowhere)
        monkeypatch.setenv(name, nowhere)
    for name in ("LOADER", "CONFIG_MODULE", "APP", "CUSTOM_WORKER_POOL", "WORKER_POOL", "LOG_LEVEL"):
        monkeypatch.setenv(f"CELERY_{name}", "another.project")
        monkeypatch.setenv(name, "another.project")
    monkeypatch.setenv("DJANGO_SETTINGS_MODULE", "another.settings")
    monkeypatch.setenv("REMAP_SIGTERM", "SIGQUIT")
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests/harness/like_macos"))


@pytest.mark.usefixtures("foreign_environment")
def test_a_spawned_pool_runs_jobs_is_replaced_and_hands_back(tmp_path, clip, long_clip):
    (tmp_path / "pickle.py").write_text("raise SystemExit('the current folder stood in for a module')")
    with serving(tmp_path, threads=3, lease_seconds=5) as service:
        job = service.submit(service.ready_video(clip))
        assert "manifest.json" in names_in(service.package(job))
        [first] = service.worker.pool()
        assert "--billiard-fork" in first.cmdline()
        lines = [json.loads(line) for line in service.worker.output().splitlines() if line.startswith("{")]
        [started] = [line for line in lines if line.get("job_id") == job["id"] and "threads" in line]
        assert (started["pid"], started["threads"]) == (first.pid, 3)
        assert [line for line in lines if line["level"] != "info"] == []

        first.kill()
        job = service.submit(service.upload(long_clip))
        service.wait_until_tracking(job)
        assert wait_until(lambda: alive(service.worker.pool())) != [first]

        family = service.command.family()
        service.command.process.send_signal(signal.SIGTERM)
        assert service.command.process.wait(30) == 0
        wait_until(lambda: not alive(family), 30)
        record = service.store.records.find(JobRecord, job["id"])
        assert (record.state, record.crashes) == ("queued", 0)
