import signal
import time

import pytest

from tests.service.harness import (
    BOX,
    Command,
    alive,
    assert_problem,
    free_port,
    names_in,
    redis_server,
    serving,
    wait_until,
)
from vopkit.store.models import JobRecord
from vopkit.workers.broker import Broker

LEASE = 2
END = 1500  # frames: a few seconds of work


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("faults"), lease_seconds=LEASE, max_attempts=2) as running:
        yield running


@pytest.fixture(scope="module")
def video(service, long_clip):
    return service.ready_video(long_clip)


def record(service, job):
    return service.store.records.find(JobRecord, job["id"])


def test_a_job_longer_than_its_lease_runs_once_beside_an_idle_worker(service, video, tmp_path):
    job = service.submit(video)
    service.wait_until_tracking(job)
    with Command(["worker"], tmp_path / "worker.log", data_dir=service.settings.data_dir, lease_seconds=LEASE):
        Broker(service.settings).announce(JobRecord, [job["id"]] * 3)  # as Redis does after its visibility timeout
        service.wait(service.submit(video, end=3), "succeeded")
        time.sleep(1.5 * LEASE)
        assert record(service, job).lease_number == 1
    service.client.post(job["links"]["cancel"])


def test_cancelling_stops_running_and_queued_jobs(service, video):
    running = service.submit(video)
    service.wait_until_tracking(running)
    queued = service.submit(video)
    assert_problem(service.client.get(running["links"]["package"]), 409, "running")
    assert_problem(service.client.delete(video["links"]["self"]), 409, "unfinished job")
    for job in (queued, running, running):
        assert service.client.post(job["links"]["cancel"]).json()["state"] == "cancelled"
    service.wait(service.submit(video, end=3), "succeeded")
    assert record(service, queued).lease_number == 0
    assert (service.read(running)["state"], service.stored(f"jobs/{running['id']}")) == ("cancelled", [])


def test_deleting_a_running_job_stops_it(service, video):
    job = service.submit(video)
    service.wait_until_tracking(job)
    assert service.client.delete(job["links"]["self"]).status_code == 204
    service.command.wait_for_line(f"{job['id']}: lost its lease")
    assert (service.stored(f"jobs/{job['id']}"), service.scratch_files()) == ([], [])


def test_after_kill_9_of_the_worker_the_job_runs_again_and_leaves_one_package(service, video):
    job = service.submit(video, end=END)
    service.wait_until_tracking(job)
    [victim] = service.command.pool()
    victim.parent().kill()
    victim.kill()
    names = names_in(service.package(job))
    assert len(names) == END + 2
    assert service.stored(f"jobs/{job['id']}") == [f"2/{name}" for name in names]
    wait_until(lambda: not service.scratch_files(), 30)


def test_a_job_that_keeps_killing_its_worker_fails_alone(service, video):
    job = service.submit(video)
    for number in (1, 2):
        wait_until(lambda number=number: record(service, job).lease_number == number)
        alive(service.command.pool())[0].kill()
    assert "2 attempts" in service.wait(job, "failed")["error"]
    service.wait(service.submit(video, end=3), "succeeded")


def test_a_job_survives_sigterm_and_kill_9_of_the_whole_service(tmp_path, long_clip):
    with serving(tmp_path, lease_seconds=LEASE) as first:
        job = first.submit(first.upload(long_clip), end=END)
        first.wait_until_tracking(job)
        family = first.command.family()
        first.command.process.send_signal(signal.SIGTERM)
        assert (first.command.process.wait(30), alive(family)) == (0, [])
        assert (record(first, job).state, record(first, job).crashes) == ("queued", 0)
    with serving(tmp_path, lease_seconds=LEASE) as second:
        second.wait_until_tracking(job)
        for process in second.command.family():
            process.kill()
    with serving(tmp_path, lease_seconds=LEASE) as third:
        assert len(names_in(third.package(job))) == END + 2


def test_a_job_accepted_while_redis_is_away_runs_when_it_is_back_empty(tmp_path, clip, system_program):
    program, port = system_program("redis-server"), free_port()
    with serving(tmp_path, broker_url=f"redis://127.0.0.1:{port}/0", lease_seconds=LEASE) as service:
        with redis_server(program, port, tmp_path):
            video = service.ready_video(clip)
        assert_problem(service.client.get("/readyz"), 503, "broker")
        job = service.submit(video)
        with redis_server(program, port, tmp_path):
            service.wait(job, "succeeded")
            assert service.client.get("/readyz").status_code == 200


def test_a_video_that_cannot_be_indexed_fails_its_jobs(tmp_path, clip):
    with serving(tmp_path, max_frames=5) as service:
        job = service.client.post("/v1/jobs", files={"file": clip.read_bytes()}, data={"box": BOX}).json()
        assert "VOPKIT_MAX_FRAMES" in service.wait(job, "failed")["error"]
        video = service.client.get(f"/v1/videos/{job['video_id']}").json()
        assert video["state"] == "failed"
        assert_problem(service.client.get(video["links"]["frames"].format(n=0)), 409, "VOPKIT_MAX_FRAMES")


def test_memory_and_open_files_stay_flat_over_twenty_jobs(service, video, clip):
    def run(rounds):
        for _ in range(rounds):
            stopped = service.submit(video, outputs="alpha,shapes,vectors")
            service.wait_until_tracking(stopped)
            service.client.post(stopped["links"]["cancel"])
            service.wait(service.submit(service.upload(clip)), "succeeded")
            files, fields = {"file": clip.read_bytes()}, {"box": BOX, "frame": "99"}
            service.wait(service.client.post("/v1/jobs", files=files, data=fields).json(), "failed")
            last = service.submit(video, end=100, outputs="alpha,shapes,vectors")
            service.command.wait_for_line(f"{last['id']}: succeeded")
        [process] = alive(service.command.pool())
        return process.pid, process.num_threads(), process.num_fds(), process.memory_info().rss

    *before, memory_before = run(2)
    *after, memory_after = run(5)
    assert after == before
    assert memory_after < memory_before + 10 * 2**20
