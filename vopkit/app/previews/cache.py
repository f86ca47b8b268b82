"""A least-recently-used cache of stored files that stay open between requests."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Generic, TypeVar

from vopkit.store.storage.scratch import Scratch

T = TypeVar("T")

_MOST_OPEN = 4


class _Entry(Generic[T]):
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.cleanup = ExitStack()
        self.value: T | None = None
        self.closed = False

    def close(self) -> None:
        with self.lock:
            self.closed = True
            self.cleanup.close()


class OpenFileCache(Generic[T]):
    """Keeps a few readers open, each used by one thread at a time and with a scratch folder for a bucket's copy."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._lock = threading.Lock()
        self._entries: OrderedDict[str, _Entry[T]] = OrderedDict()

    @contextmanager
    def use(self, key: str, open_in: Callable[[Path, ExitStack], T]) -> Iterator[T]:
        """Lend the reader for `key`. If none is open, `open_in` gets a scratch folder and a stack for what to close."""
        while True:
            entry = self._entry(key)
            with entry.lock:
                if entry.closed:  # another request evicted it in the meantime
                    continue
                if entry.value is None:
                    entry.cleanup.close()  # close what a failed attempt left open
                    entry.value = open_in(entry.cleanup.enter_context(self._scratch.folder()), entry.cleanup)
                yield entry.value
                return

    def forget(self, prefix: str = "") -> None:
        """Close the readers whose keys start with `prefix`."""
        with self._lock:
            entries = [self._entries.pop(key) for key in list(self._entries) if key.startswith(prefix)]
        for entry in entries:
            entry.close()

    def _entry(self, key: str) -> _Entry[T]:
        with self._lock:
            entry = self._entries.setdefault(key, _Entry())
            self._entries.move_to_end(key)
            surplus = [self._entries.pop(oldest) for oldest in list(self._entries)[:-_MOST_OPEN]]
        for oldest in surplus:
            oldest.close()
        return entry
