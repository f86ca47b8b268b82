"""The broker, the database, the storage or the disk goes away while jobs run and wait, and comes back."""

import os
import sqlite3
import subprocess
import time
from contextlib import closing, contextmanager, suppress

import pytest

from tests.harness.service import BOX, FRAMES, assert_problem, names_in, serving, wait_until
from vopkit.store.models import JobRecord

LEASE = 2


@pytest.fixture(scope="module")
def service(stack, tmp_path_factory):
    with stack.serving(tmp_path_factory.mktemp("outages"), lease_seconds=LEASE) as running:
        yield running


@pytest.fixture(scope="module")
def video_file(clip):
    """A few seconds of work."""
    path = clip.with_name("outages.m2v")
    path.write_bytes(clip.read_bytes() * 75)
    return path


@pytest.fixture(scope="module")
def video(service, video_file):
    return service.ready_video(video_file)


@contextmanager
def one_running_and_one_queued(service, video):
    """Afterwards each must have succeeded, with one package and nothing else."""
    jobs = [service.submit(video, outputs="shapes"), service.submit(video, outputs="shapes", end=3)]
    service.wait_until_tracking(jobs[0])
    yield jobs
    for job in jobs:
        files = [*(f"package/{name}" for name in names_in(service.package(job))), "planes.sqlite"]
        wanted = [f"{record(service, job).kept_lease}/{name}" for name in files]
        wait_until(lambda job=job, wanted=wanted: service.stored(f"jobs/{job['id']}") == wanted, 30)
    wait_until(lambda: service.client.get("/readyz").status_code == 200, 30)


def record(service, job):
    return service.store.records.find(JobRecord, job["id"])


@pytest.mark.cluster_only
def test_the_broker_comes_back_empty(stack, service, video):
    with one_running_and_one_queued(service, video) as jobs, stack.servers.redis.away():
        assert_problem(service.client.get("/readyz"), 503, "broker")
        jobs.append(service.submit(video, outputs="shapes", end=3))
        service.worker.wait_for_line(f"{jobs[0]['id']}: succeeded")  # with no broker to tell
        time.sleep(0.5)
    assert [record(service, job).lease_number for job in jobs] == [1, 1, 1]


@pytest.mark.cluster_only
def test_postgresql_is_away_for_longer_than_a_lease(stack, service, video):
    with one_running_and_one_queued(service, video) as jobs, stack.servers.postgres.away():
        assert_problem(service.client.get("/readyz"), 503, "database")
        assert_problem(service.client.get(jobs[0]["links"]["self"]), 503, "database")
        assert service.client.get("/healthz").status_code == 200
        service.worker.wait_for_line("the worker waits, since the database cannot be used")
        time.sleep(LEASE)
    assert [record(service, job).lease_number for job in jobs] == [1, 1]


@pytest.mark.embedded_only
def test_sqlite_is_locked_for_longer_than_a_lease(service, video):
    with (
        one_running_and_one_queued(service, video) as jobs,
        closing(sqlite3.connect(service.settings.data_dir / "vopkit.sqlite", timeout=30)) as intruder,
    ):
        intruder.execute("BEGIN IMMEDIATE")
        time.sleep(2 * LEASE)
    assert [record(service, job).lease_number for job in jobs] == [1, 1]


@pytest.mark.cluster_only
def test_the_storage_is_away_when_a_package_is_ready(stack, service, video):
    with one_running_and_one_queued(service, video) as jobs, stack.servers.s3.away():
        assert_problem(service.client.get("/readyz"), 503, "storage")
        service.worker.wait_for_line(f"{jobs[0]['id']}: the storage cannot be used")
    assert [record(service, job).lease_number for job in jobs] == [2, 1]


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", disk], capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@contextmanager
def full(disk):
    with (disk / "filler").open("wb", buffering=0) as filler, suppress(OSError):
        while True:
            filler.write(bytes(2**16))
    assert os.statvfs(disk).f_bavail < 64
    yield
    (disk / "filler").unlink()


def test_the_disk_is_full_for_a_while(tmp_path, small_disk, video_file, clip):
    with serving(tmp_path, data_dir=small_disk / "data", lease_seconds=LEASE) as service:
        with one_running_and_one_queued(service, service.ready_video(video_file)) as jobs, full(small_disk):
            assert_problem(service.client.get("/readyz"), 503, "disk is full")
            service.worker.wait_for_line(f"{jobs[0]['id']}: the disk is full")
            large = clip.read_bytes() * (2**23 // clip.stat().st_size)
            assert_problem(service.client.post("/v1/jobs", files={"file": large}, data={"box": BOX}), 507, "full")
            time.sleep(2 * LEASE)
            assert service.read(jobs[1])["state"] == "queued"
        assert len(service.client.get("/v1/jobs").json()["items"]) == len(jobs)
        assert service.ready_video(clip)["frames"] == FRAMES
