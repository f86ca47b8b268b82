import errno
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import update
from sqlalchemy.exc import OperationalError

from vopkit.errors import InputError
from vopkit.store.models import JobRecord, VideoRecord
from vopkit.workers.attempt import attempt


def add_job(store, video_state="ready", owner="default"):
    video, records = VideoRecord(state=video_state, source={}), store.records.owned_by(owner)
    records.add(video)
    job = JobRecord(state="queued", video_id=video.id, spec="{}")
    records.add(job)
    return job


def expire(store):
    with store.engine.begin() as connection:
        connection.execute(update(JobRecord).values(lease_expires=0))


def writing(name):
    def work(current):
        (current.result_dir / name).write_text(name)
        return {"state": "succeeded"}

    return work


def stored(store, job):
    return [file.key.removeprefix(f"{job.folder}/") for file in store.files.under(job.folder)]


def test_one_of_many_claims_wins(store):
    job = add_job(store)
    with ThreadPoolExecutor(8) as pool:
        claims = list(pool.map(lambda _: store.leases.claim(JobRecord, job.id), range(8)))
    assert sum(claim is not None for claim in claims) == 1


def test_a_job_waits_for_its_video(store):
    job = add_job(store, "indexing")
    assert store.leases.claim(JobRecord, job.id) is None
    store.leases.finish(store.leases.claim(VideoRecord, job.video_id), state="ready")
    assert store.leases.claimable_ids(JobRecord) == [job.id]


def test_the_heartbeat_keeps_a_lease_that_would_run_out(store):
    silent, beating = add_job(store), add_job(store)
    store.leases.claim(JobRecord, silent.id)
    requeued = []

    def work(current):
        time.sleep(2 * store.leases.seconds)
        requeued.extend(job.id for job in store.leases.requeue_stale(JobRecord))
        return writing("result")(current)

    attempt(store, JobRecord, work)
    assert requeued == [silent.id]
    assert store.records.find(JobRecord, beating.id).state == "succeeded"


def test_a_worker_that_lost_its_lease_cannot_publish_or_harm_its_successor(store):
    job = add_job(store)

    def overtaken(current):
        while not store.leases.requeue_stale(JobRecord):
            expire(store)
        attempt(store, JobRecord, writing("second"))
        return writing("first")(current)

    attempt(store, JobRecord, overtaken)
    assert store.records.find(JobRecord, job.id).result_folder() == f"{job.folder}/2"
    assert stored(store, job) == ["2/second"]


def test_a_retry_removes_what_a_crash_left_in_the_storage(store, tmp_path):
    job = add_job(store)
    (tmp_path / "half").write_text("half")
    store.files.move_in(tmp_path / "half", f"{store.leases.claim(JobRecord, job.id).result_folder()}/half")
    expire(store)
    store.leases.requeue_stale(JobRecord)
    attempt(store, JobRecord, writing("whole"))
    assert stored(store, job) == ["2/whole"]


def test_a_cancellation_at_the_last_moment_publishes_nothing(store):
    job = add_job(store)

    def work(current):
        store.records.cancel_job(job.id)
        return writing("late")(current)

    attempt(store, JobRecord, work)
    assert (store.records.find(JobRecord, job.id).state, stored(store, job)) == ("cancelled", [])


@pytest.mark.parametrize(
    ("error", "shown"),
    [
        (InputError("the mask is too small"), "the mask is too small"),
        (RuntimeError("/srv/private/file"), "internal error (RuntimeError)"),
    ],
)
def test_a_failure_shows_no_path_and_leaves_no_files(store, tmp_path, error, shown):
    job = add_job(store)

    def work(current):
        writing("half")(current)
        raise error

    attempt(store, JobRecord, work)
    failed = store.records.find(JobRecord, job.id)
    assert failed.state == "failed"
    assert shown in failed.error
    assert "private" not in failed.error
    assert (stored(store, job), list((tmp_path / "scratch").iterdir())) == ([], [])


def test_a_full_disk_is_tried_again_and_named_in_the_end(store):
    job = add_job(store)

    def work(current):
        raise OSError(errno.ENOSPC, "No space left", "/srv/private/file")

    attempt(store, JobRecord, work)
    assert store.records.find(JobRecord, job.id).stage == "waiting to try again, since the disk is full"
    expire(store)
    store.leases.requeue_stale(JobRecord)
    attempt(store, JobRecord, work)
    assert store.records.find(JobRecord, job.id).error == "the disk is full, and this was the last of 2 attempts"


def test_a_result_stays_if_the_answer_to_its_publication_is_lost(store, monkeypatch):
    job, finish = add_job(store), store.leases.finish

    def finish_unheard(lease, **values):
        monkeypatch.setattr(store.leases, "finish", finish)
        finish(lease, **values)
        raise OperationalError("COMMIT", None, ConnectionResetError())

    monkeypatch.setattr(store.leases, "finish", finish_unheard)
    attempt(store, JobRecord, writing("result"))
    assert (store.records.find(JobRecord, job.id).state, stored(store, job)) == ("succeeded", ["1/result"])
