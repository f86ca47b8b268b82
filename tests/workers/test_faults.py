import time

import pytest

from tests.harness.service import BOX, alive, assert_problem, names_in, wait_until
from vopkit.store.models import JobRecord
from vopkit.workers.broker import Broker

LEASE = 2
END = 1000  # frames: a second or two of work


@pytest.fixture(scope="module")
def folder(tmp_path_factory, stack):
    return tmp_path_factory.mktemp("faults")


@pytest.fixture(scope="module")
def service(stack, folder):
    with stack.serving(folder, lease_seconds=LEASE) as running:
        yield running


@pytest.fixture(scope="module")
def video(service, long_clip):
    return service.ready_video(long_clip)


def record(service, job):
    return service.store.records.find(JobRecord, job["id"])


def test_a_job_longer_than_its_lease_runs_once_beside_an_idle_worker(stack, folder, service, video):
    job = service.submit(video)
    service.wait_until_tracking(job)
    with stack.worker(folder, "idle", lease_seconds=LEASE):
        Broker(service.settings).announce(JobRecord, [job["id"]] * 3)  # as sweepers may, side by side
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


@pytest.mark.embedded_only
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
    service.worker.wait_for_line(f"{job['id']}: lost its lease")
    assert (service.stored(f"jobs/{job['id']}"), list(service.data_dirs[-1].glob("scratch/*/work"))) == ([], [])


def test_after_kill_9_of_the_worker_the_job_runs_again_and_leaves_one_package(service, video):
    job = service.submit(video, end=END, outputs="shapes")
    service.wait_until_tracking(job)
    [victim] = service.worker.pool()
    victim.parent().kill()
    victim.kill()
    names = names_in(service.package(job))
    assert service.client.get(job["links"]["manifest"]).json()["objects"][0]["frames"] == END
    assert service.stored(f"jobs/{job['id']}") == [*(f"2/package/{name}" for name in names), "2/planes.sqlite"]
    wait_until(lambda: not list(service.data_dirs[-1].glob("scratch/*/work")), 30)


@pytest.mark.embedded_only
def test_a_frame_past_the_end_of_a_large_video_not_yet_counted_fails_the_job(service, long_clip):
    files, fields = {"file": long_clip.read_bytes()}, {"box": BOX, "frame": "99999", "tracker": "paper"}
    job = service.client.post("/v1/jobs", files=files, data=fields).json()
    assert "frame 99999 is past the end" in service.wait(job, "failed")["error"]
    assert_problem(service.client.get(job["links"]["package"]), 409, "failed", "past the end")
    assert service.stored(f"jobs/{job['id']}") == []


@pytest.mark.embedded_only
def test_memory_and_open_files_stay_flat_over_many_jobs(service, video, clip):
    def run(rounds):
        for _ in range(rounds):
            stopped = service.submit(video, outputs="alpha,shapes,vectors")
            service.wait_until_tracking(stopped)
            service.client.post(stopped["links"]["cancel"])
            service.wait(service.submit(service.upload(clip)), "succeeded")
            last = service.submit(video, end=100, outputs="alpha,shapes,vectors")
            service.worker.wait_for_line(f"{last['id']}: succeeded")
        [process] = alive(service.worker.pool())
        return process.pid, process.num_fds(), process.num_threads(), process.memory_info().rss

    *before, threads_before, memory_before = run(2)
    *after, threads_after, memory_after = run(5)
    assert after == before
    assert threads_after < threads_before + 5  # libraries' pools come and go; a leak would add one each round
    assert memory_after < memory_before + 10 * 2**20
