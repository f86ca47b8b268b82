import time

from sqlalchemy import update

from tests.harness.service import wait_until
from vopkit.store.models import JobRecord, VideoRecord, new_id
from vopkit.workers.broker import Broker
from vopkit.workers.cleanup import delete_expired, sweeping

DAY = 24 * 3600


def put(store, key):
    with store.scratch.folder() as folder:
        (folder / "file").write_text(key)
        store.files.move_in(folder / "file", key)


def add(store, kind, state, days, **columns):
    columns |= {"source": {}} if kind is VideoRecord else {"spec": "{}"}
    record = kind(id=new_id(), state=state, changed_at=time.time() - days * DAY, **columns)
    store.records.add(record)
    put(store, f"{record.folder}/file")
    return record


def folders(store):
    return {file.key.rpartition("/")[0] for top in ("videos", "jobs") for file in store.files.under(top)}


def test_retention_is_off_until_set_and_spares_what_is_recent_or_needed(store):
    done, of_recent, of_paused = (add(store, VideoRecord, "ready", 9) for _ in range(3))
    expired = [done, *(add(store, JobRecord, state, 8, video_id=done.id) for state in ("succeeded", "failed"))]
    kept = [of_recent, of_paused, add(store, VideoRecord, "ready", 6), add(store, VideoRecord, "indexing", 9)]
    kept.append(add(store, JobRecord, "succeeded", 6, video_id=of_recent.id))
    kept += [add(store, JobRecord, state, 9, video_id=of_paused.id) for state in ("needs_input", "queued")]
    for days, wanted in ((None, kept + expired), (7, kept)):
        store.settings.retention_days = days
        delete_expired(store)
        store.leftovers.remove_due()
        listed = {record.folder for kind in (VideoRecord, JobRecord) for record in store.records.page(kind, 99)}
        assert listed == folders(store) == {record.folder for record in wanted}


def test_the_sweep_removes_what_a_crash_left_and_not_what_was_published(store):
    video = add(store, VideoRecord, "ready", 0)
    published, cancelled, deleted = (add(store, JobRecord, "queued", 0, video_id=video.id) for _ in range(3))
    for job in (published, cancelled):
        for key in ("1/result", "2/result", "checkpoints/1-1"):
            put(store, f"{job.folder}/{key}")
    with store.engine.begin() as connection:
        connection.execute(update(JobRecord).values(lease_number=1))
    store.leases.finish(store.leases.claim(JobRecord, published.id), state="succeeded", kept_lease=2)
    store.leases.hand_back(store.leases.claim(JobRecord, cancelled.id))
    store.records.cancel_job(cancelled.id)
    store.records.delete_job(deleted)
    store.leftovers.expect("videos/arriving")
    put(store, "videos/arriving/source")
    wanted = {video.folder, published.folder, f"{published.folder}/2", cancelled.folder, "videos/arriving"}
    with sweeping(store, Broker(store.settings)):
        wait_until(lambda: folders(store) == wanted, 30)
