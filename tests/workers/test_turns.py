"""Owners take turns at the workers, and work that has no worker says so."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import update

from tests.app.test_monitoring import metrics
from tests.harness.in_process import ARCHIVE, KEYS, NEWSROOM, job_spec
from tests.harness.service import serving, wait_until
from tests.workers.test_leases import add_job
from vopkit.store.database import transaction
from vopkit.store.models import JobRecord, VideoRecord
from vopkit.store.presence import NO_WORKER
from vopkit.store.statistics import Statistics


def run_next(store):
    lease = store.leases.claim_next(JobRecord)
    store.leases.finish(lease, state="succeeded")
    return lease


def test_owners_alternate_and_each_keeps_its_order(store):
    a, b, c = ([add_job(store, owner=name).id for _ in range(count)] for name, count in [("a", 4), ("b", 2), ("c", 1)])
    assert [run_next(store).id for _ in range(7)] == [a[0], b[0], c[0], a[1], b[1], a[2], a[3]]
    assert store.leases.claim_next(JobRecord) is None


def test_deleting_a_finished_job_does_not_win_another_turn(store):
    _, _, other = (add_job(store, owner=name) for name in "aab")
    store.records.delete_job(run_next(store))
    assert run_next(store).id == other.id


def test_an_owner_with_a_long_job_running_does_not_get_the_other_worker_too(store):
    long, _, *short = (add_job(store, owner=name).id for name in "aabb")
    assert store.leases.claim_next(JobRecord).id == long
    assert [run_next(store).id for _ in short] == short


def test_videos_take_turns_too(store):
    first, second, other = (add_job(store, "indexing", name).video_id for name in "aab")
    assert [store.leases.claim_next(VideoRecord).id for _ in range(3)] == [first, other, second]


def test_workers_that_ask_at_once_each_get_another_job(store):
    jobs = {add_job(store, owner=name).id for name in "aaaabbcc"}
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: store.leases.claim_next(JobRecord).id, range(8))) == jobs


def test_a_pause_does_not_count_as_waiting_for_a_worker(store):
    job = add_job(store)
    store.leases.finish(store.leases.claim_next(JobRecord), state="needs_input", question={"frame": 1, "objects": [1]})
    with transaction(store.engine) as session:
        session.execute(update(JobRecord).values(changed_at=time.time() - 86400))
    assert store.records.resume_job(store.records.find(JobRecord, job.id), "{}").stage == NO_WORKER
    assert Statistics(store.engine, None).longest_wait() < 3600


def test_a_worker_that_falls_silent_counts_as_dead(store):
    store.presence.expect_worker()
    job = add_job(store)
    assert (job.stage, store.presence.mark_waiting(), store.presence.count()) == (None, False, 0)
    store.presence.report("killed", 0.2)
    wait_until(store.presence.mark_waiting, 20)
    assert store.records.find(JobRecord, job.id).stage == NO_WORKER
    store.presence.report("busy", 60)
    assert not store.presence.mark_waiting()
    assert store.records.find(JobRecord, job.id).stage is None


@pytest.mark.embedded_only
def test_a_job_passes_a_backlog_of_100_and_says_when_it_has_no_worker(stack, tmp_path, clip, long_clip):
    settings = stack.settings(tmp_path) | {"api_keys": KEYS, "lease_seconds": 3}
    with serving(tmp_path, "--workers", "0", **settings) as service:
        client = service.client
        client.headers.update(ARCHIVE)
        video = service.upload(long_clip)
        backlog = [client.post("/v1/jobs", json=job_spec(video)).json() for _ in range(100)]
        assert (video["stage"], backlog[0]["state"], backlog[0]["stage"]) == (NO_WORKER, "queued", NO_WORKER)
        assert metrics(client)["vopkit_workers",] == 0
        service.command.wait_for_line("no worker is alive")

        with stack.worker(tmp_path):
            service.wait_until_tracking(backlog[0])
            wait_until(lambda: service.read(backlog[1])["stage"] is None)
            assert metrics(client)["vopkit_workers",] == 1
            client.headers.update(NEWSROOM)
            urgent = service.submit(service.ready_video(clip), end=3)
            assert urgent["stage"] is None
            client.post(backlog[0]["links"]["cancel"], headers=ARCHIVE).raise_for_status()
            urgent = service.wait(urgent, "succeeded")
            client.headers.update(ARCHIVE)
            service.wait_until_tracking(backlog[1])
            assert service.read(backlog[1])["started_at"] > urgent["started_at"]
        wait_until(lambda: service.read(backlog[2])["stage"] == NO_WORKER)
        assert service.read(backlog[2])["started_at"] is None
