"""A long job's tracking, saved as it goes, so that the next attempt need not do it again on whichever machine.

Each checkpoint holds the planes tracked since the one before. Legs are named by all that decides them, so those of
any attempt are good, and a missing or damaged checkpoint costs only time.
"""

import logging
import sqlite3
import time

from vopkit.pipeline.propagation.mask_store import MaskStore
from vopkit.runtime.logs import first_line
from vopkit.runtime.transient_errors import setback
from vopkit.store.files import StorageError
from vopkit.store.models import JobRecord
from vopkit.workers.attempt import Attempt

log = logging.getLogger(__name__)


class Checkpoints:
    def __init__(self, current: Attempt[JobRecord], planes: MaskStore) -> None:
        self._current, self._planes = current, planes
        self._job, self._files = current.record, current.store.files
        self._seconds = current.store.settings.checkpoint_seconds
        self._path = current.work_dir / "checkpoint.sqlite"
        if self._job.lease_number > 1:
            self._restore()
        self._saved = planes.mark()
        self._due = time.monotonic() + self._seconds

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        """What cannot be saved now goes into the next one."""
        try:
            mark = self._planes.mark()
            if count := self._planes.export_segments(self._path, self._saved):
                self._files.move_in(self._path, f"{self._job.checkpoint_folder}/{self._job.lease_number}-{mark}")
                log.info("%s: saved a checkpoint of %d planes", self._job, count)
            self._saved = mark
        except (StorageError, OSError, sqlite3.Error) as error:
            log.warning("%s: no checkpoint was saved: %s", self._job, first_line(error))
        self._path.unlink(missing_ok=True)
        self._due = time.monotonic() + self._seconds

    def _restore(self) -> None:
        count = 0
        for stored in self._files.under(self._job.checkpoint_folder):
            self._current.report("reading checkpoints", 0.0)
            try:
                self._files.copy_out(stored.key, self._path)
                count += self._planes.import_segments(self._path)
            except (FileNotFoundError, sqlite3.DatabaseError) as error:
                if setback(error):
                    raise
                log.warning("%s: a checkpoint cannot be read: %s", self._job, first_line(error))
            self._path.unlink(missing_ok=True)
        if count:
            log.info("%s: goes on from checkpoints of %d planes", self._job, count)
