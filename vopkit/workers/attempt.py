"""One attempt at a video or a job: claim it, keep the lease alive, and publish the result or the error."""

import errno
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Generic, TypeVar

from sqlalchemy.exc import SQLAlchemyError

from vopkit.errors import VopkitError
from vopkit.store.models import FAILED, Record
from vopkit.store.store import Store

R = TypeVar("R", bound=Record)

# The heartbeat also carries progress out and a cancellation in, so it is much quicker than a lease needs.
_HEARTBEAT_SECONDS = 0.3

log = logging.getLogger(__name__)


class LeaseLostError(Exception):
    """The record was cancelled, deleted or given to another worker."""


class Attempt(Generic[R]):
    """What a piece of work is handed. It writes its files into `result_dir`, and may use `work_dir` as it likes."""

    def __init__(self, store: Store, record: R, scratch: Path) -> None:
        self.store = store
        self.record = record
        self.work_dir = scratch / "work"
        self.result_dir = scratch / "result"
        self.work_dir.mkdir()
        self.result_dir.mkdir()
        self._status = ("starting", 0.0)
        self._lost = False

    @property
    def progress(self) -> float:
        return self._status[1]

    def report(self, stage: str, progress: float) -> None:
        """Raises LeaseLostError when the work should stop."""
        if self._lost:
            raise LeaseLostError
        self._status = (stage, progress)

    @contextmanager
    def heartbeat(self) -> Iterator[None]:
        done = threading.Event()
        thread = threading.Thread(target=self._beat, args=[done], name="heartbeat", daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def store_result(self) -> None:
        for path in [path for path in self.result_dir.rglob("*") if path.is_file()]:
            self.report("storing", self.progress)
            name = path.relative_to(self.result_dir).as_posix()
            self.store.files.move_in(path, f"{self.record.result_folder()}/{name}")

    def _beat(self, done: threading.Event) -> None:
        while not self._lost and not done.wait(_HEARTBEAT_SECONDS):
            try:
                self._lost = not self.store.leases.renew(self.record, *self._status)
            except SQLAlchemyError as error:
                log.warning("%s %s: the lease could not be renewed: %s", self.record.NOUN, self.record.id, error)


# It returns the columns to set when its result is published.
Work = Callable[[Attempt[R]], dict[str, Any]]


def attempt(store: Store, kind: type[R], record_id: str, work: Work[R]) -> None:
    """Does nothing unless the record is waiting, so a message may arrive any number of times."""
    record = store.leases.claim(kind, record_id)
    if record is None:
        return
    log.info("%s %s: started", kind.NOUN, record_id)
    started = time.monotonic()
    try:
        outcome = _outcome(store, record, work)
    except (SystemExit, KeyboardInterrupt):
        store.leases.hand_back(record)
        store.files.delete_folder(record.result_folder())
        log.info("%s %s: handed back", kind.NOUN, record_id)
        raise
    recorded = store.leases.finish(record, **outcome)
    if not recorded or outcome["state"] == FAILED:
        store.files.delete_folder(record.result_folder())
    elif record.kept_lease is not None:
        store.files.delete_folder(record.result_folder(record.kept_lease))
    ending = outcome["state"] if recorded else "lost its lease"
    log.info("%s %s: %s after %.1f s", kind.NOUN, record_id, ending, time.monotonic() - started)


def _outcome(store: Store, record: R, work: Work[R]) -> dict[str, Any]:
    try:
        with store.scratch.folder() as scratch:
            current = Attempt(store, record, scratch)
            with current.heartbeat():
                # Only earlier leases: a worker that was frozen must not remove what a later one has published.
                for earlier in set(range(1, record.lease_number)) - {record.kept_lease}:
                    store.files.delete_folder(record.result_folder(earlier))
                columns = work(current)
                current.store_result()
        return {"progress": 1.0, "kept_lease": record.lease_number, **columns}
    except Exception as error:
        if not isinstance(error, VopkitError | LeaseLostError):
            log.exception("%s %s: unexpected error", record.NOUN, record.id)
        return {"state": FAILED, "error": _public_message(error)}


def _public_message(error: Exception) -> str:
    if isinstance(error, VopkitError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the worker ran out of memory"
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "the worker's disk is full"
    return f"an internal error ({type(error).__name__}) stopped the work; the worker's log has the details"
