"""A least-recently-used cache of things that stay open between requests, in which owners have equal shares."""

import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Generic, TypeVar

T = TypeVar("T")

_MOST_PER_OWNER = 4
_MOST_IN_ALL = 8


class _Entry(Generic[T]):
    def __init__(self, owner: str) -> None:
        self.owner = owner
        self.users = 0
        self.lock = threading.Lock()
        self.cleanup = ExitStack()
        self.value: T | None = None


class FairCache(Generic[T]):
    """Keeps a few values. When it is full, the owner who has the most gives one up.

    A thread waits only for those that want the same key. What is in use stays open until its last user has left.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: OrderedDict[str, _Entry[T]] = OrderedDict()

    @contextmanager
    def use(self, owner: str, key: str, make: Callable[[ExitStack], T]) -> Iterator[T]:
        """Lend the value for `key` to one thread at a time. If there is none, `make` gets a stack for what to close."""
        with self._pinned(owner, key) as entry, entry.lock:
            yield _value_of(entry, make)

    @contextmanager
    def share(self, owner: str, key: str, make: Callable[[ExitStack], T]) -> Iterator[T]:
        """Lend the value as `use` does, but to any number of threads at once."""
        with self._pinned(owner, key) as entry:
            with entry.lock:
                value = _value_of(entry, make)
            yield value

    def get(self, owner: str, key: str, make: Callable[[], T]) -> T:
        """Return a value that needs no closing."""
        with self.share(owner, key, lambda _: make()) as value:
            return value

    def forget(self, prefix: str = "") -> None:
        """Drop the values whose keys start with `prefix`."""
        with self._lock:
            dropped = [self._entries.pop(key) for key in list(self._entries) if key.startswith(prefix)]
            idle = [entry for entry in dropped if not entry.users]
        for entry in idle:
            entry.cleanup.close()

    @contextmanager
    def _pinned(self, owner: str, key: str) -> Iterator[_Entry[T]]:
        with self._lock:
            entry = self._entries.setdefault(key, _Entry(owner))
            self._entries.move_to_end(key)
            entry.users += 1
        try:
            self._trim()
            yield entry
        finally:
            with self._lock:
                entry.users -= 1
                is_dropped = not entry.users and self._entries.get(key) is not entry
            if is_dropped:
                entry.cleanup.close()
            self._trim()

    def _trim(self) -> None:
        while entry := self._take_surplus():
            entry.cleanup.close()

    def _take_surplus(self) -> _Entry[T] | None:
        with self._lock:
            counts = Counter(entry.owner for entry in self._entries.values())
            most = max(counts.values(), default=0)
            if most > _MOST_PER_OWNER or len(self._entries) > _MOST_IN_ALL:
                for key, entry in self._entries.items():
                    if counts[entry.owner] == most and not entry.users:
                        return self._entries.pop(key)
        return None


def _value_of(entry: _Entry[T], make: Callable[[ExitStack], T]) -> T:
    if entry.value is None:
        with ExitStack() as cleanup:
            entry.value = make(cleanup)
            entry.cleanup = cleanup.pop_all()
    return entry.value
