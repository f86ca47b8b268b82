"""Reads stored files, and resumes where a connection breaks.

obstore resumes too, but counts its retries and their time from the start of the request, however much has arrived.
"""

import time
from collections.abc import Iterator
from typing import Any

from obstore.store import LocalStore, ObjectStore

from vopkit.store.storage.failures import OUTAGE, StorageError, StorageSetupError, translating_errors

_LOCAL_CHUNK_BYTES = 2**20
_PATIENCE_SECONDS = 30  # for which a download that has begun is tried again without getting a byte
_PAUSE_SECONDS = 0.5


class _ChangedError(StorageError):
    """The file was replaced, so its earlier bytes and its later ones do not belong together."""


class Download:
    """Any number of reads, from any threads, that see one version of each file.

    Until the storage has answered once, a failure is raised at once. With `begun`, it is taken to have answered.
    """

    def __init__(self, store: ObjectStore, *, begun: bool = False) -> None:
        self._store, self._begun, self._is_local = store, begun, isinstance(store, LocalStore)
        self._versions: dict[str, object] = {}

    def read(self, key: str, span: range | None = None) -> bytes:
        return b"".join(self.chunks(key, span))

    def chunks(self, key: str, span: range | None = None) -> Iterator[bytes]:
        """Yield the file, or its bytes in `span`, a chunk at a time."""
        left, stalled_since = span, None
        while left is None or left:
            try:
                with translating_errors():
                    answer = self._get(key, left)
                    left = range(*answer.range)
                    # What obstore has gathered for a larger chunk is lost with the connection.
                    for chunk in answer.stream(min_chunk_size=_LOCAL_CHUNK_BYTES if self._is_local else 1):
                        if len(chunk) > len(left):
                            raise _ChangedError("the storage sent more of a file than was asked for")
                        left = left[len(chunk) :]
                        stalled_since = None if len(chunk) else stalled_since
                        yield bytes(chunk)
                if left:
                    raise StorageError(OUTAGE)
            except StorageError as error:
                if self._is_local or not self._begun or isinstance(error, StorageSetupError | _ChangedError):
                    raise
                if stalled_since is None:
                    stalled_since = time.monotonic()
                elif time.monotonic() - stalled_since < _PATIENCE_SECONDS:
                    time.sleep(_PAUSE_SECONDS)
                else:
                    raise

    def _get(self, key: str, span: range | None) -> Any:
        answer = self._store.get(key, options={"range": (span.start, span.stop)} if span else None)
        version = answer.meta["e_tag"] or answer.meta["last_modified"], answer.meta["size"]
        if self._versions.setdefault(key, version) != version:
            raise _ChangedError("a stored file was replaced while it was being read")
        self._begun = True
        return answer
