"""Keeps a lease alive while its work runs. It carries progress out, and a cancellation or the time limit in."""

import faulthandler
import logging
import threading
import time
from typing import Self

from sqlalchemy.exc import SQLAlchemyError

from vopkit.runtime.logs import first_line
from vopkit.store.leases import Leases
from vopkit.store.models import FAILED, Record

BEAT_SECONDS = 0.3  # much quicker than a lease needs, for those who watch
_STUCK_SECONDS = 120  # without a beat, or without stopping when asked, before the process is ended
_OVERTIME_SECONDS = 5
_STANDARD_ERROR = 2

log = logging.getLogger(__name__)


class LeaseLostError(Exception):
    """The record was cancelled, deleted, given to another worker or out of time."""


class Heartbeat:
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
        """Raises LeaseLostError when the work should stop."""
        if self._lost:
            raise LeaseLostError
        self._status = (stage, progress)

    def _run(self) -> None:
        while not self._lost:
            # A thread cannot be stopped inside a decoder. This timer ends the process, and needs no GIL to do so.
            patience = min(_STUCK_SECONDS, max(self._deadline - time.monotonic(), 0) + _OVERTIME_SECONDS)
            faulthandler.dump_traceback_later(patience, file=_STANDARD_ERROR, exit=True)
            if self._done.wait(BEAT_SECONDS):
                return
            try:
                self._lost, self._failing = not self._beat(), False
            except SQLAlchemyError as error:
                if not self._failing:
                    log.warning("%s: the lease cannot be renewed for now: %s", self._lease, first_line(error))
                self._failing = True

    def _beat(self) -> bool:
        if time.monotonic() < self._deadline:
            return self._leases.renew(self._lease, *self._status)
        error = f"the {self._lease.NOUN} took longer than {self._time_limit:g} seconds (VOPKIT_MAX_JOB_SECONDS)"
        if self._leases.finish(self._lease, state=FAILED, error=error):
            log.warning("%s: %s", self._lease, error)
        return False
