"""One attempt at a video or a job: claim it, do the work, and publish the result or the error."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

from vopkit.cores import usable_cores
from vopkit.errors import VopkitError
from vopkit.runtime.logs import first_line, logging_about
from vopkit.runtime.transient_errors import OUTAGES, public_message, setback
from vopkit.store.models import FAILED, Record
from vopkit.store.store import Store
from vopkit.workers.heartbeat import BEAT_SECONDS, Heartbeat, LeaseLostError
from vopkit.workers.tidying import remove_unpublished, tidy_after

R = TypeVar("R", bound=Record)
T = TypeVar("T")

log = logging.getLogger(__name__)


class Attempt(Generic[R]):
    """What a piece of work is handed. It writes its files into `result_dir`, and may use `work_dir` as it likes."""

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


# It returns the columns to set when its result is published.
Work = Callable[[Attempt[R]], dict[str, Any]]


def attempt(store: Store, kind: type[R], record_id: str, work: Work[R]) -> None:
    """Does nothing unless the record is waiting, so a message may arrive any number of times."""
    with logging_about(**{f"{kind.NOUN}_id": record_id}):
        # Or an outage would use up the attempts of the whole queue.
        _patiently(store.check_storage)
        record = _patiently(lambda: store.leases.claim(kind, record_id))
        if record is None:
            return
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
            with suppress(*OUTAGES):  # the sweep then does it
                tidy_after(store, record)
        seconds = round(time.monotonic() - started, 1)
        fields = {"outcome": ending, "seconds": seconds}
        log.info("%s: %s after %s s", record, ending, seconds, extra={"fields": fields})


def _outcome(store: Store, record: R, work: Work[R]) -> dict[str, Any] | None:
    """None to try again later."""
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
        if cause := setback(error):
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
    if outcome is None:
        return "postponed"  # the lease is left to run out, which is the pause before the next attempt
    return outcome["state"] if _patiently(lambda: store.leases.finish(record, **outcome)) else "lost its lease"


def _patiently(action: Callable[[], T]) -> T:
    """Wait for as long as the database or the storage is away, or the disk is full."""
    complained = False
    while True:
        try:
            return action()
        except OUTAGES as error:
            if not (cause := setback(error)):
                raise
            if not complained:
                log.warning("the worker waits, since %s: %s", cause, first_line(error))
            complained = True
        time.sleep(BEAT_SECONDS)
