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
END = 1000  # frames: a second or two of work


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


def test_an_upload_is_indexed_and_segmented_while_the_only_worker_is_busy(service, video, clip):
    job = service.submit(video)
    service.wait_until_tracking(job)
    prompt = {"box": [20, 24, 48, 48], "tracker": "paper"}
    assert service.client.post(service.upload(clip)["links"]["segment"], json=prompt).status_code == 200
    assert_problem(service.client.post(job["links"]["prompts"], json={"objects": []}), 409, "running")
    service.client.post(job["links"]["cancel"]).raise_for_status()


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
    assert service.stored(f"jobs/{job['id']}") == [*(f"2/package/{name}" for name in names), "2/planes.sqlite"]
    wait_until(lambda: not service.scratch_files(), 30)


def test_a_frame_past_the_end_of_a_large_video_not_yet_counted_fails_the_job(service, long_clip):
    files, fields = {"file": long_clip.read_bytes()}, {"box": BOX, "frame": "99999", "tracker": "paper"}
    job = service.client.post("/v1/jobs", files=files, data=fields).json()
    assert "frame 99999 is past the end" in service.wait(job, "failed")["error"]
    assert_problem(service.client.get(job["links"]["package"]), 409, "failed", "past the end")
    assert service.stored(f"jobs/{job['id']}") == []


def test_a_job_that_keeps_killing_its_worker_fails_alone(service, video):
    job = service.submit(video)
    for number in (1, 2):
        wait_until(lambda number=number: record(service, job).lease_number == number)
        alive(service.command.pool())[0].kill()
    assert "2 attempts" in service.wait(job, "failed")["error"]
    service.wait(service.submit(video, end=3), "succeeded")


def test_a_job_survives_sigterm_and_kill_9_of_the_service_which_leave_no_orphans(tmp_path, clip):
    long_clip = tmp_path / "long.m2v"
    long_clip.write_bytes(clip.read_bytes() * 200)
    with serving(tmp_path, lease_seconds=LEASE) as first:
        job = first.submit(first.upload(long_clip))
        first.wait_until_tracking(job)
        family = first.command.family()
        first.command.process.send_signal(signal.SIGTERM)
        assert (first.command.process.wait(30), alive(family)) == (0, [])
        assert (record(first, job).state, record(first, job).crashes) == ("queued", 0)
    with serving(tmp_path, lease_seconds=LEASE) as second:
        second.wait_until_tracking(job)
        family = second.command.family()
        assert len(family) >= 5
        second.command.process.kill()
        wait_until(lambda: not alive(family), 30)
        assert record(second, job).state == "queued"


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


def test_memory_and_open_files_stay_flat_over_many_jobs(service, video, clip):
    def run(rounds):
        for _ in range(rounds):
            stopped = service.submit(video, outputs="alpha,shapes,vectors")
            service.wait_until_tracking(stopped)
            service.client.post(stopped["links"]["cancel"])
            service.wait(service.submit(service.upload(clip)), "succeeded")
            last = service.submit(video, end=100, outputs="alpha,shapes,vectors")
            service.command.wait_for_line(f"{last['id']}: succeeded")
        [process] = alive(service.command.pool())
        return process.pid, process.num_fds(), process.num_threads(), process.memory_info().rss

    *before, threads_before, memory_before = run(2)
    *after, threads_after, memory_after = run(5)
    assert after == before
    assert threads_after < threads_before + 5  # libraries' pools come and go; a leak would add one each round
    assert memory_after < memory_before + 10 * 2**20
