"""Mends what faults leave behind, and clears away what is no longer wanted. Many processes may do so at once."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from vopkit.runtime.logs import first_line
from vopkit.store.store import Store
from vopkit.workers.broker import QUEUES, Broker
from vopkit.workers.retention import delete_expired
from vopkit.workers.tidying import tidy

_LONGEST_PAUSE_SECONDS = 5
_RECOVERY_SECONDS = 2  # in which every living worker renews its lease
_CLOSING_PATIENCE_SECONDS = 2

Chore = Callable[[], None]

log = logging.getLogger(__name__)


@contextmanager
def sweeping(store: Store, broker: Broker) -> Iterator[None]:
    pause = min(store.leases.seconds / 3, _LONGEST_PAUSE_SECONDS)
    mending = [_LeaseWatch(store, pause).expire_stale, partial(_announce_missing, store, broker)]
    clearing = [
        store.scratch.remove_abandoned,
        store.live.remove_stale,
        partial(_tidy_records, store),
        partial(delete_expired, store),
        store.uploads.remove_abandoned,
        store.leftovers.remove_due,
    ]
    done = threading.Event()
    # Apart, since a large folder can take minutes to delete.
    threads = [
        threading.Thread(target=_repeat, args=[chores, pause, done], name="sweeper", daemon=True)
        for chores in (mending, clearing)
    ]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        done.set()
        for thread in threads:
            thread.join(_CLOSING_PATIENCE_SECONDS)


def _repeat(chores: Sequence[Chore], pause: float, done: threading.Event) -> None:
    failing = False
    while not done.is_set():
        errors = []
        for chore in chores:
            try:
                chore()
            except Exception as error:  # something is away, and may be back by the next round
                errors.append(first_line(error))
        if errors and not failing:
            log.warning("the sweep must wait: %s", errors[0])
        elif failing and not errors:
            log.info("the sweep goes on")
        failing = bool(errors)
        done.wait(pause)


class _LeaseWatch:
    """Leases also run out while the database is away or the machine sleeps, and that is no worker's fault."""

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


def _announce_missing(store: Store, broker: Broker) -> None:
    """Only as many as the queue is short of, so that repeats cannot pile up. One whose message is lost gets oldest."""
    for kind in QUEUES:
        if waiting := store.leases.claimable_ids(kind):
            broker.announce(kind, waiting[: max(len(waiting) - broker.backlog(kind), 0)])


def _tidy_records(store: Store) -> None:
    for kind in QUEUES:
        for record in store.leases.untidy(kind):
            tidy(store, record)
