"""Recovery and cleanup: the periodic sweep, the files of ended attempts, and the retention limit.

The sweep requeues work whose worker or message was lost, and deletes what is no longer wanted. Any number of processes
may sweep at once. Only the database says which attempt's files were published.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial

from sqlalchemy import exists

from vopkit.runtime.logs import first_line
from vopkit.store.database import clock
from vopkit.store.models import UNFINISHED, JobRecord, Record, VideoRecord, VideoState
from vopkit.store.presence import NO_WORKER
from vopkit.store.records import ConflictError, NotFoundError, has_unfinished_child
from vopkit.store.store import Store
from vopkit.workers.broker import QUEUES, Broker

_LONGEST_PAUSE_SECONDS = 5
_RECOVERY_SECONDS = 2  # in which every living worker renews its lease
_SHUTDOWN_TIMEOUT_SECONDS = 2
Step = Callable[[], None]
_RETENTION_BATCH = 200
_DAY_SECONDS = 24 * 3600

log = logging.getLogger(__name__)


@contextmanager
def sweeping(store: Store, broker: Broker) -> Iterator[None]:
    """Run the sweep in background threads for as long as the block runs."""
    pause = min(store.leases.seconds / 3, _LONGEST_PAUSE_SECONDS)
    recovery = [
        _LeaseMonitor(store, pause).expire_stale,
        _WorkerMonitor(store).mark_waiting,
        partial(_announce_missing, store, broker),
    ]
    cleanup = [
        store.scratch.remove_abandoned,
        store.live.remove_stale,
        partial(_clean_up_records, store),
        partial(delete_expired, store),
        store.uploads.remove_abandoned,
        store.leftovers.remove_due,
        store.files.remove_abandoned,
    ]
    done = threading.Event()
    # Recovery has its own thread, since a large folder can take minutes to delete.
    threads = [
        threading.Thread(target=_repeat, args=[steps, pause, done], name="sweeper", daemon=True)
        for steps in (recovery, cleanup)
    ]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        done.set()
        for thread in threads:
            thread.join(_SHUTDOWN_TIMEOUT_SECONDS)


def _repeat(steps: Sequence[Step], pause: float, done: threading.Event) -> None:
    failing = False
    while not done.is_set():
        errors = []
        for step in steps:
            try:
                step()
            except Exception as error:  # an outage may be over by the next round
                errors.append(first_line(error))
        if errors and not failing:
            log.warning("the sweep must wait: %s", errors[0])
        elif failing and not errors:
            log.info("the sweep goes on")
        failing = bool(errors)
        done.wait(pause)


class _LeaseMonitor:
    """Expires stale leases, but only after a period of steady contact with the database.

    Leases also run out while the database is unavailable or the machine sleeps, which is no worker's fault.
    """

    def __init__(self, store: Store, pause: float) -> None:
        self._leases = store.leases
        self._longest_gap = pause + store.leases.seconds / 2
        self._last_contact = self._steady_since = 0.0

    def expire_stale(self) -> None:
        self._leases.check_writable()
        now = time.time()
        if now - self._last_contact > self._longest_gap:
            self._steady_since = now
        self._last_contact = now
        if now - self._steady_since < _RECOVERY_SECONDS:
            return
        for kind in QUEUES:
            for record in self._leases.fail_exhausted(kind):
                log.error("%s: %s", record, record.error, extra={"fields": {f"{kind.NOUN}_id": record.id}})
            for record in self._leases.requeue_stale(kind):
                fields = {f"{kind.NOUN}_id": record.id}
                log.warning("%s: its lease ran out; queued again", record, extra={"fields": fields})


class _WorkerMonitor:
    """Tells the waiting records, and once the log, that no worker is alive."""

    def __init__(self, store: Store) -> None:
        self._presence, self._stranded = store.presence, False

    def mark_waiting(self) -> None:
        before, self._stranded = self._stranded, self._presence.mark_waiting()
        if self._stranded and not before:
            log.warning("work is %s; `vopkit worker` starts one", NO_WORKER)


def _announce_missing(store: Store, broker: Broker) -> None:
    """Queue as many messages as the queue is short of, so that repeats cannot pile up."""
    for kind in QUEUES:
        if waiting := store.leases.claimable_ids(kind):
            broker.announce(kind, waiting[: max(len(waiting) - broker.backlog(kind), 0)])


def _clean_up_records(store: Store) -> None:
    for kind in QUEUES:
        for record in store.leases.needing_cleanup(kind):
            _clean_up(store, record)


def clean_up_after(store: Store, lease: Record) -> None:
    """Remove a worker's own unpublished files, which it may have written after the sweep had cleaned up."""
    try:
        record = store.records.find(type(lease), lease.id)
    except NotFoundError:
        store.files.delete_folder(lease.folder)
        return
    if record.lease_number == lease.lease_number and record.lease_expires is not None:
        return  # an update that publishes its files may still be on its way
    if record.kept_lease != lease.lease_number:
        store.files.delete_folder(lease.result_folder())
    if record.untidy and record.state not in (record.WAITING, record.WORKING):
        _clean_up(store, record)


def _clean_up(store: Store, record: Record) -> None:
    """Remove the files that an idle record's attempts left. Those of a lease claimed meanwhile are not touched."""
    remove_unpublished(store, record, record.lease_number)
    if isinstance(record, JobRecord):
        store.files.delete_folder(record.checkpoint_folder)
    store.leases.mark_clean(record)


def remove_unpublished(store: Store, record: Record, last_lease: int) -> None:
    """Remove the result folders of all leases up to `last_lease`, except the published one."""
    for number in set(range(1, last_lease + 1)) - {record.kept_lease}:
        store.files.delete_folder(record.result_folder(number))


def delete_expired(store: Store) -> None:
    """Delete jobs that ended before the retention limit, and equally old videos that have no job left.

    Their folders become leftovers, which a later step of the sweep removes.
    """
    if store.settings.retention_days is None:
        return
    records, cutoff = store.records, clock(store.engine) - store.settings.retention_days * _DAY_SECONDS
    unneeded = JobRecord.state.not_in(UNFINISHED) & ~has_unfinished_child()
    for job in records.page(JobRecord, _RETENTION_BATCH, None, JobRecord.changed_at < cutoff, unneeded):
        with suppress(ConflictError):  # a correction or an export has just been added to it
            records.delete_job(job, unneeded)
            log.info("%s: deleted for its age", job, extra={"fields": {"job_id": job.id}})
    unused = (VideoRecord.state != VideoState.INDEXING) & ~exists().where(JobRecord.video_id == VideoRecord.id)
    for video in records.page(VideoRecord, _RETENTION_BATCH, None, VideoRecord.changed_at < cutoff, unused):
        with suppress(ConflictError):  # a job has just been added to it
            records.delete_video(video)
            log.info("%s: deleted for its age", video, extra={"fields": {"video_id": video.id}})
