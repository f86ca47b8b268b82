"""One long job lives through SIGTERM and `kill -9`, and ends as if nothing had happened."""

import io
import re
import signal
import subprocess
import zipfile

import psutil
import pytest

from tests.harness.service import BOX, alive, serving, wait_until
from vopkit import transcode
from vopkit.pipeline.propagation.segments import LONGEST_SEGMENT
from vopkit.runtime import embedded_broker
from vopkit.store.models import JobRecord

SETTINGS = {"lease_seconds": 2, "checkpoint_seconds": 0.1, "max_attempts": 4}
SEGMENTS = 3
OPTIONS = {"tracker": "fast", "outputs": "shapes", "max_error": 0, "end": SEGMENTS * LONGEST_SEGMENT}


@pytest.fixture(scope="module")
def video_file(clip):
    path = clip.with_name("restarts.m2v")
    path.write_bytes(clip.read_bytes() * 100)
    return path


@pytest.fixture(scope="module")
def undisturbed(video_file):
    folder = video_file.with_name("undisturbed")
    transcode(video_file, folder, box=BOX, **OPTIONS)
    return {name: (folder / name).read_bytes() for name in ("frames.jsonl", "shapes.vks")}


def record(service, job):
    return service.store.records.find(JobRecord, job["id"])


def wait_for_checkpoint_past(service, job, frame):
    def saved():
        return service.worker.output().count("saved a checkpoint")

    wait_until(lambda: (record(service, job).latest_frame or 0) > frame)
    before = saved()
    wait_until(lambda: saved() > before)


def planes_logged(pattern, service):
    return sum(map(int, re.findall(pattern + r" of (\d+) planes", service.worker.output())))


def test_a_job_goes_on_from_its_checkpoints_to_the_same_planes(stack, tmp_path, video_file, undisturbed):
    with stack.serving(tmp_path, **SETTINGS) as first:
        job = first.submit(first.upload(video_file), **OPTIONS)
        wait_for_checkpoint_past(first, job, LONGEST_SEGMENT + 50)
        family = first.worker.family()
        first.worker.process.send_signal(signal.SIGTERM)
        assert (first.worker.process.wait(30), alive(family)) == (0, [])
        assert (record(first, job).state, record(first, job).crashes) == ("queued", 0)
        saved = planes_logged("saved a checkpoint", first)

    with stack.serving(tmp_path, **SETTINGS) as second:
        wait_for_checkpoint_past(second, job, 2 * LONGEST_SEGMENT + 50)
        everything = {*second.command.family(), *second.worker.family()}
        for stop in (psutil.Process.suspend, psutil.Process.kill):  # so that none can react to another's end
            for process in alive(everything):
                stop(process)
        assert planes_logged("goes on from checkpoints", second) == saved > LONGEST_SEGMENT
        assert record(second, job).state == "running"

    with stack.serving(tmp_path, **SETTINGS) as third:
        package = zipfile.ZipFile(io.BytesIO(third.package(job)))
        assert {name: package.read(name) for name in undisturbed} == undisturbed
        restored = planes_logged("goes on from checkpoints", third)
        assert restored > 2 * LONGEST_SEGMENT
        assert restored + planes_logged("saved a checkpoint", third) < OPTIONS["end"]
        published = sorted([*(f"3/package/{name}" for name in package.namelist()), "3/planes.sqlite"])
        wait_until(lambda: third.stored(f"jobs/{job['id']}") == published and not third.scratch_files(), 30)


@pytest.mark.cluster_only
def test_a_job_does_not_need_the_api_that_took_it(stack, tmp_path, clip):
    with serving(tmp_path, "--workers", "0", **stack.settings(tmp_path)) as api:
        job = api.submit(api.upload(clip))
        api.command.process.kill()
        with stack.worker(tmp_path):
            wait_until(lambda: record(api, job).state == "succeeded")


def test_orphans_and_killed_supervisors_stop_nothing_and_kill_9_leaves_none(tmp_path, long_clip, clip):
    data_dir = tmp_path / "data"
    socket_path = embedded_broker._socket_path(data_dir)
    socket_path.parent.mkdir(0o700, parents=True, exist_ok=True)
    command = [embedded_broker._binary(), "--port", "0", "--unixsocket", socket_path, "--save", ""]
    orphan = subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL)
    try:
        wait_until(lambda: embedded_broker.is_running(data_dir))
        with serving(tmp_path, lease_seconds=2) as service:
            assert orphan.wait(10) == 0
            video = service.ready_video(clip)
            supervisors = [
                p for p in psutil.Process(service.command.process.pid).children() if "supervisor" in p.cmdline()[3]
            ]
            kept = [process for supervisor in supervisors for process in supervisor.children(recursive=True)]
            assert len(supervisors) == 3
            for supervisor in supervisors:
                supervisor.kill()
            wait_until(lambda: not alive(kept), 30)
            service.wait(service.submit(video), "succeeded")

            job = service.submit(service.upload(long_clip))
            service.wait_until_tracking(job)
            family = service.command.family()
            service.command.process.kill()
            wait_until(lambda: not alive(family), 30)
            assert record(service, job).state == "queued"
    finally:
        orphan.kill()
        orphan.wait()
