"""Two PostgreSQL transactions, really interleaved: one is held just before its commit while the other runs."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from sqlalchemy import event

from tests.harness.service import wait_until
from tests.workers.test_cleanup import add, folders, put
from vopkit.store.models import JobRecord, VideoRecord, new_id
from vopkit.store.records import ConflictError
from vopkit.workers.cleanup import delete_expired

pytestmark = pytest.mark.cluster_only

WAITING = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"


def interleaved(store, first, second):
    """Hold `first` uncommitted until `second` ends or waits for a lock. Return the class of what `second` raises."""
    held, released = threading.Event(), threading.Event()

    def hold(_connection):
        if not held.is_set():
            held.set()
            released.wait(60)

    def is_waiting():
        with store.engine.connect() as connection:
            return connection.exec_driver_sql(WAITING).scalar()

    event.listen(store.engine, "commit", hold)
    with ThreadPoolExecutor(2) as pool:
        earlier = pool.submit(first)
        assert held.wait(60)
        later = pool.submit(second)
        wait_until(lambda: later.done() or is_waiting(), 60)
        released.set()
    earlier.result()
    return later.exception() and type(later.exception())


def adding(store, video, **columns):
    job = JobRecord(id=new_id(), state="queued", spec="{}", video_id=video.id, **columns)
    return partial(store.records.add, job, most_queued=9)


def jobs(store):
    return [(job.state, job.video_id, job.parent_id) for job in store.records.page(JobRecord, 9)]


@pytest.fixture
def video(store):
    return add(store, VideoRecord, "ready", 9)


@pytest.fixture
def parent(store, video):
    return add(store, JobRecord, "succeeded", 9, video_id=video.id)


def test_a_video_is_not_deleted_under_a_job_that_is_being_added(store, video):
    assert interleaved(store, adding(store, video), partial(store.records.delete_video, video)) is ConflictError
    assert jobs(store) == [("queued", video.id, None)]


def test_no_job_is_added_to_a_video_that_is_being_deleted(store, video):
    assert interleaved(store, partial(store.records.delete_video, video), adding(store, video)) is ConflictError
    assert jobs(store) == []


def test_a_video_is_not_deleted_under_a_job_that_is_being_resumed(store, video):
    paused = add(store, JobRecord, "needs_input", 0, video_id=video.id)
    resume = partial(store.records.resume_job, paused, "{}")
    assert interleaved(store, resume, partial(store.records.delete_video, video)) is ConflictError
    assert jobs(store) == [("queued", video.id, None)]


def test_a_job_is_not_deleted_under_an_export_that_is_being_added(store, video, parent):
    export = adding(store, video, parent_id=parent.id, is_export=True)
    assert interleaved(store, export, partial(store.records.delete_job, parent)) is ConflictError
    assert jobs(store) == [("queued", video.id, parent.id), ("succeeded", video.id, None)]


def test_a_correction_that_is_being_added_outlasts_its_parent(store, video, parent):
    correction = adding(store, video, parent_id=parent.id)
    assert interleaved(store, correction, partial(store.records.delete_job, parent)) is None
    assert jobs(store) == [("queued", video.id, None)]


def test_nothing_is_added_to_a_job_that_is_being_deleted(store, video, parent):
    export = adding(store, video, parent_id=parent.id, is_export=True)
    assert interleaved(store, partial(store.records.delete_job, parent), export) is ConflictError
    assert jobs(store) == []


def test_retention_spares_a_job_whose_correction_is_being_added(store, video, parent):
    store.settings.retention_days = 7
    assert interleaved(store, adding(store, video, parent_id=parent.id), partial(delete_expired, store)) is None
    assert jobs(store) == [("queued", video.id, parent.id), ("succeeded", video.id, None)]


def test_retention_spares_a_video_whose_job_is_being_added(store, video):
    store.settings.retention_days = 7
    assert interleaved(store, adding(store, video), partial(delete_expired, store)) is None
    assert jobs(store) == [("queued", video.id, None)]


def test_the_files_of_a_video_whose_commit_is_on_its_way_are_no_leftover(store):
    video = VideoRecord(id=new_id(), state="indexing", source={})
    store.leftovers.expect(video.folder)
    put(store, video.source_key)
    assert interleaved(store, partial(store.records.add, video), partial(store.leftovers.remove, video.folder)) is None
    assert folders(store) == {video.folder}


@pytest.mark.parametrize("is_published_first", [True, False])
def test_an_upload_that_is_removed_as_it_ends_leaves_a_whole_video_or_nothing(store, tmp_path, is_published_first):
    upload, whole = store.uploads.create("default", 5, None, None), tmp_path / "whole"
    whole.write_text("video")

    def publish():
        with store.uploads.joining(upload):
            store.uploads.publish(upload, whole, VideoRecord(state="indexing", source={}))

    steps = [publish, partial(store.uploads.remove, upload)]
    assert interleaved(store, *steps[:: 1 if is_published_first else -1]) is None
    listed = {video.folder for video in store.records.page(VideoRecord, 9)}
    assert listed == folders(store) == ({f"videos/{upload.id}"} if is_published_first else set())
