"""Mends what faults leave behind: stale leases, lost messages, and abandoned planes and scratch folders."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from vopkit.store.store import Store
from vopkit.workers.broker import QUEUES, Broker

_LONGEST_PAUSE_SECONDS = 5

log = logging.getLogger(__name__)


def sweep(store: Store, broker: Broker) -> None:
    """Any number of processes may do this at once."""
    store.scratch.remove_abandoned()
    store.live.remove_stale()
    for kind in QUEUES:
        for record in store.leases.fail_exhausted(kind):
            log.error("%s %s: %s", kind.NOUN, record.id, record.error)
            store.files.delete_folder(record.result_folder())
        requeued = [record.id for record in store.leases.requeue_stale(kind)]
        for record_id in requeued:
            log.warning("%s %s: its worker went silent; queued again", kind.NOUN, record_id)
        broker.announce(kind, requeued)
    for kind in QUEUES:
        # Only into an empty queue, so that repeats cannot pile up while the workers are busy.
        waiting = store.leases.claimable_ids(kind)
        if waiting and broker.backlog(kind) == 0:
            broker.announce(kind, waiting)


@contextmanager
def sweeping(store: Store, broker: Broker) -> Iterator[None]:
    done = threading.Event()
    thread = threading.Thread(target=_sweep_until, args=[done, store, broker], name="sweeper", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(_LONGEST_PAUSE_SECONDS)


def _sweep_until(done: threading.Event, store: Store, broker: Broker) -> None:
    while not done.is_set():
        try:
            sweep(store, broker)
        except Exception as error:  # the database or the broker is away, and may be back by the next round
            log.warning("the sweep must wait: %s", error)
        done.wait(min(store.leases.seconds / 3, _LONGEST_PAUSE_SECONDS))
