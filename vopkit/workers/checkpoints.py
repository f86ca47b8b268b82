"""Saves a long job's tracking as it goes, so that the next attempt, on any machine, need not repeat it.

Each checkpoint holds the label maps tracked since the one before. A segment's key is a digest of its inputs, so
segments from any attempt are valid, and a missing or damaged checkpoint costs only time.
"""

import logging
import sqlite3
import time

from vopkit.errors import InputError
from vopkit.pipeline.propagation.mask_store import MaskStore
from vopkit.runtime.logs import first_line
from vopkit.runtime.transient_errors import transient_cause
from vopkit.store.models import JobRecord
from vopkit.store.storage.failures import StorageError
from vopkit.workers.attempt import Attempt

log = logging.getLogger(__name__)


class Checkpoints:
    """Restores the checkpoints of earlier attempts into a mask store, and saves new ones at intervals."""

    def __init__(self, current: Attempt[JobRecord], masks: MaskStore) -> None:
        self._current, self._masks = current, masks
        self._job, self._files = current.record, current.store.files
        self._seconds = current.store.settings.checkpoint_seconds
        self._path = current.work_dir / "checkpoint.sqlite"
        if self._job.lease_number > 1:
            self._restore()
        self._saved = masks.mark()
        self._due = time.monotonic() + self._seconds

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        """Save a checkpoint. If that fails, its label maps go into the next one."""
        try:
            mark = self._masks.mark()
            if count := self._masks.export_segments(self._path, self._saved):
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
                count += self._masks.import_segments(self._path)
            except (FileNotFoundError, sqlite3.DatabaseError, InputError) as error:
                if transient_cause(error):
                    raise
                log.warning("%s: a checkpoint cannot be read: %s", self._job, first_line(error))
            self._path.unlink(missing_ok=True)
        if count:
            log.info("%s: goes on from checkpoints of %d planes", self._job, count)
