"""One attempt at a video or a job: claim its lease, do the work, and publish the result or the error.

While the work runs, a heartbeat thread renews the lease. It also writes the progress to the database, and notices a
cancellation or the time limit.
"""

import faulthandler
import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

from sqlalchemy.exc import SQLAlchemyError

from vopkit.cores import usable_cores
from vopkit.errors import VopkitError
from vopkit.runtime.logs import first_line, logging_about
from vopkit.runtime.transient_errors import OUTAGES, public_message, transient_cause
from vopkit.store.leases import Leases
from vopkit.store.models import FAILED, Record
from vopkit.store.store import Store
from vopkit.workers.cleanup import clean_up_after, remove_unpublished

R = TypeVar("R", bound=Record)
T = TypeVar("T")

BEAT_SECONDS = 0.3  # far more often than a lease needs, so that progress is shown promptly
_STUCK_SECONDS = 120  # without a beat, or without stopping when asked, before the process is ended
_OVERTIME_SECONDS = 5
_STANDARD_ERROR = 2

log = logging.getLogger(__name__)


class LeaseLostError(Exception):
    """The record was cancelled, deleted or given to another worker, or its time limit has passed."""


class Heartbeat:
    """A context manager that renews a lease from a thread, and ends the process if the work is stuck."""

    def __init__(self, leases: Leases, lease: Record, time_limit: float) -> None:
        self._leases, self._lease, self._time_limit = leases, lease, time_limit
        self._deadline = time.monotonic() + time_limit
        self._status = ("starting", 0.0)
        self._lost = self._failing = False
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._run, name="heartbeat", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()
        faulthandler.cancel_dump_traceback_later()

    @property
    def progress(self) -> float:
        return self._status[1]

    def report(self, stage: str, progress: float) -> None:
        """Set the progress that the next beat writes. Raise LeaseLostError if the work should stop."""
        if self._lost:
            raise LeaseLostError
        self._status = (stage, progress)

    def _run(self) -> None:
        while not self._lost:
            # A thread cannot be stopped inside a decoder. This timer ends the process, and needs no GIL to do so.
            timeout = min(_STUCK_SECONDS, max(self._deadline - time.monotonic(), 0) + _OVERTIME_SECONDS)
            faulthandler.dump_traceback_later(timeout, file=_STANDARD_ERROR, exit=True)
            if self._done.wait(BEAT_SECONDS):
                return
            try:
                self._lost, self._failing = not self._beat(), False
            except SQLAlchemyError as error:
                if not self._failing:
                    log.warning("%s: the lease cannot be renewed for now: %s", self._lease, first_line(error))
                self._failing = True

    def _beat(self) -> bool:
        """Renew the lease, or fail the record if it is out of time. Return whether the lease is still held."""
        if time.monotonic() < self._deadline:
            return self._leases.renew(self._lease, *self._status)
        error = f"the {self._lease.NOUN} took longer than {self._time_limit:g} seconds (VOPKIT_MAX_JOB_SECONDS)"
        if self._leases.finish(self._lease, state=FAILED, error=error):
            log.warning("%s: %s", self._lease, error)
        return False


class Attempt(Generic[R]):
    """The context of one attempt. The work writes its files into `result_dir`, and may use `work_dir` freely."""

    def __init__(self, store: Store, record: R, scratch: Path, heartbeat: Heartbeat) -> None:
        self.store = store
        self.record = record
        self.work_dir = scratch / "work"
        self.result_dir = scratch / "result"
        self.work_dir.mkdir()
        self.result_dir.mkdir()
        self.report = heartbeat.report
        self._heartbeat = heartbeat

    @property
    def progress(self) -> float:
        return self._heartbeat.progress


# A piece of work returns the columns to set when its result is published.
Work = Callable[[Attempt[R]], dict[str, Any]]


def attempt(store: Store, kind: type[R], work: Work[R]) -> R | None:
    """Run `work` on the record whose turn it is, and return its lease. If none waits, a message was a repeat."""
    # Check before claiming. Otherwise an outage would use up the attempts of every queued record.
    _retry_during_outage(store.check_storage)
    record = _retry_during_outage(lambda: store.leases.claim_next(kind))
    if record is None:
        return None
    with logging_about(**{f"{kind.NOUN}_id": record.id}):
        log.info("%s: started", record, extra={"fields": {"attempt": record.lease_number, "threads": usable_cores()}})
        started = time.monotonic()
        try:
            ending = _record_outcome(store, record, _outcome(store, record, work))
        except (SystemExit, KeyboardInterrupt):
            with suppress(*OUTAGES):  # the lease then runs out
                if store.leases.hand_back(record):
                    log.info("%s: handed back", record)
            raise
        finally:
            with suppress(*OUTAGES):  # the sweep then cleans up
                clean_up_after(store, record)
        seconds = round(time.monotonic() - started, 1)
        fields = {"outcome": ending, "seconds": seconds}
        log.info("%s: %s after %s s", record, ending, seconds, extra={"fields": fields})
    return record


def _outcome(store: Store, record: R, work: Work[R]) -> dict[str, Any] | None:
    """Do the work and store its files. Return the columns to set, or None to retry after a transient error."""
    try:
        with (
            Heartbeat(store.leases, record, store.settings.max_job_seconds) as heartbeat,
            store.scratch.folder() as scratch,
        ):
            remove_unpublished(store, record, record.lease_number - 1)
            current = Attempt(store, record, scratch, heartbeat)
            columns = work(current)
            store.files.move_folder_in(
                current.result_dir, record.result_folder(), lambda: current.report("storing", current.progress)
            )
        return {"progress": 1.0, "kept_lease": record.lease_number, **columns}
    except Exception as error:
        if cause := transient_cause(error):
            log.warning("%s: %s: %s", record, cause, first_line(error))
            if store.leases.has_attempts_left(record):
                with suppress(*OUTAGES):
                    store.files.delete_folder(record.result_folder())
                with suppress(*OUTAGES):
                    store.leases.renew(record, f"waiting to try again, since {cause}", 0.0)
                return None
            attempts = store.settings.max_attempts
            return {"state": FAILED, "error": f"{cause}, and this was the last of {attempts} attempts"}
        if not isinstance(error, VopkitError | LeaseLostError):
            log.exception("%s: unexpected error", record)
        return {"state": FAILED, "error": public_message(error)}


def _record_outcome(store: Store, record: Record, outcome: dict[str, Any] | None) -> str:
    """Write the outcome to the database, and return its name for the log."""
    if outcome is None:
        return "postponed"  # the lease is left to run out, which is the pause before the next attempt
    return (
        outcome["state"] if _retry_during_outage(lambda: store.leases.finish(record, **outcome)) else "lost its lease"
    )


def _retry_during_outage(action: Callable[[], T]) -> T:
    """Repeat `action` for as long as the database or the storage is unavailable, or the disk is full."""
    logged = False
    while True:
        try:
            return action()
        except OUTAGES as error:
            if not (cause := transient_cause(error)):
                raise
            if not logged:
                log.warning("the worker waits, since %s: %s", cause, first_line(error))
            logged = True
        time.sleep(BEAT_SECONDS)
