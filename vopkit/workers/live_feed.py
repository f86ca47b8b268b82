"""Sends a running job's label maps to the database in batches, so that the API can show them."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sqlalchemy.exc import SQLAlchemyError

from vopkit.errors import NeedsInputError
from vopkit.pipeline.propagation.mask_store import StoredLabelMap
from vopkit.store.live import LiveLabelMaps, Row
from vopkit.store.models import JobRecord

_PAUSE_SECONDS = 0.3
_LARGEST_BATCH = 256  # frames; tracking waits while one this large is sent

log = logging.getLogger(__name__)


@contextmanager
def live_feed(live: LiveLabelMaps, lease: JobRecord) -> Iterator[Callable[[StoredLabelMap], None]]:
    """Yield a function that takes each new label map. A thread sends them while the block runs."""
    feed, done = _Feed(live, lease), threading.Event()

    def keep_sending() -> None:
        while not done.wait(_PAUSE_SECONDS):
            feed.send()

    thread = threading.Thread(target=keep_sending, name="live-feed", daemon=True)
    thread.start()
    try:
        yield feed.add
    except NeedsInputError:  # the user is about to look at the last frames
        feed.send()
        raise
    finally:
        done.set()
        thread.join()
    feed.send()


class _Feed:
    def __init__(self, live: LiveLabelMaps, lease: JobRecord) -> None:
        self._live, self._lease = live, lease
        self._lock = threading.Lock()
        self._batch: dict[int, Row] = {}
        self._latest_frame: int | None = None
        self._failing = False

    def add(self, stored: StoredLabelMap) -> None:
        with self._lock:
            self._batch[stored.frame] = (stored.frame, stored.notes, stored.png)
            self._latest_frame = stored.frame
        if len(self._batch) >= _LARGEST_BATCH:
            self.send()

    def send(self) -> None:
        """Send the batch. After a failure it is kept for the next try, or dropped if full: the job must not fail."""
        with self._lock:
            if not self._batch:
                return
            try:
                self._live.put(self._lease, list(self._batch.values()), latest_frame=self._latest_frame)
                self._failing = False
            except SQLAlchemyError as error:
                if not self._failing:
                    log.warning("%s: its planes cannot be shown for now (%s)", self._lease, type(error).__name__)
                self._failing = True
                if len(self._batch) < _LARGEST_BATCH:
                    return
            self._batch.clear()
