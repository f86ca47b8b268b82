"""Let the stages of a run overlap on threads, with only a few items between them."""

import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

_END: Any = object()
_ABORT: Any = object()


class _AbortedError(Exception):
    """Unwinds a consumer whose producer has failed."""


def read_ahead(items: Iterable[T], depth: int = 3) -> Generator[T]:
    """Yield `items`, which a thread computes up to `depth` ahead. Closing the generator stops the thread."""
    ready: queue.Queue[T] = queue.Queue(depth)
    unwanted = threading.Event()

    def produce() -> None:
        try:
            for item in items:
                ready.put(item)
                if unwanted.is_set():
                    break
        finally:
            ready.put(_END)
            if isinstance(items, Generator):
                items.close()

    with ThreadPoolExecutor(1, "read-ahead") as pool:
        producer = pool.submit(produce)
        item = None
        try:
            while (item := ready.get()) is not _END:
                yield item
        finally:
            unwanted.set()
            while item is not _END:
                item = ready.get()
        producer.result()


def fan_out(items: Iterable[T], consumers: Sequence[Callable[[Iterator[T]], None]], depth: int = 3) -> None:
    """Give every item to every consumer, each on its own thread. The first failure stops them all and is raised."""
    inboxes: list[queue.Queue[T]] = [queue.Queue(depth) for _ in consumers]
    failed = threading.Event()
    with ThreadPoolExecutor(len(consumers), "consumer") as pool:
        results = [
            pool.submit(_consume, consumer, inbox, failed) for consumer, inbox in zip(consumers, inboxes, strict=True)
        ]
        last = _ABORT
        try:
            for item in items:
                if failed.is_set():
                    break
                for inbox in inboxes:
                    inbox.put(item)
            else:
                last = _END
        finally:
            for inbox in inboxes:
                inbox.put(last)
    for result in results:
        result.result()


def _consume(consumer: Callable[[Iterator[T]], None], inbox: queue.Queue[T], failed: threading.Event) -> None:
    item: Any = None

    def receive() -> Iterator[T]:
        nonlocal item
        while (item := inbox.get()) is not _END:
            if item is _ABORT:
                raise _AbortedError
            yield item

    try:
        consumer(receive())
    except _AbortedError:
        pass
    except BaseException:
        failed.set()
        raise
    finally:
        # The producer must never block on a consumer that has gone.
        while item is not _END and item is not _ABORT:
            item = inbox.get()
