"""Keeps large bodies and answers on disk while they travel, so that a slow client holds neither memory nor a turn."""

import threading
import weakref
from collections.abc import AsyncIterator, Generator, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from tempfile import SpooledTemporaryFile

from fastapi import Response
from fastapi.responses import StreamingResponse
from pydantic_core import to_json
from starlette.types import Receive, Scope, Send

from vopkit.app.thread_pools import TRANSFERS
from vopkit.store.storage.scratch import Scratch

CHUNK_BYTES = 2**19  # also the most that a spool keeps in memory


class Spool:
    """Bytes in memory while they are few, and then in a nameless file that goes with this object. It is thread-safe."""

    def __init__(self, scratch: Scratch) -> None:
        self.size = 0
        self._file = SpooledTemporaryFile(dir=str(scratch.root))  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def write(self, data: bytes) -> range:
        """Append bytes, and return where they lie."""
        with self._lock:
            if self.size + len(data) > CHUNK_BYTES:
                self._file.rollover()
            start = self._file.seek(self.size)
            self.size += self._file.write(data)
            return range(start, self.size)

    def read(self, span: range | None = None) -> bytes:
        span = range(self.size) if span is None else span
        with self._lock:
            self._file.seek(span.start)
            return self._file.read(len(span))

    def chunks(self, span: range | None = None) -> Generator[bytes]:
        span = range(self.size) if span is None else span
        return (self.read(span[start : start + CHUNK_BYTES]) for start in range(0, len(span), CHUNK_BYTES))


class ChunkedResponse(StreamingResponse):
    """Sends what a blocking generator yields, with a turn at a thread for each chunk, and always closes it."""

    def __init__(self, chunks: Generator[bytes], status: int, headers: Mapping[str, str], media_type: str) -> None:
        self._chunks = chunks
        super().__init__(self._in_turns(), status, headers, media_type)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            with suppress(ValueError):  # at a shutdown, a thread may still be running it
                self._chunks.close()

    async def _in_turns(self) -> AsyncIterator[bytes]:
        while (chunk := await TRANSFERS.run(next, self._chunks, None)) is not None:
            yield chunk


def spooled_response(
    scratch: Scratch, content: bytes | Iterable[bytes], media_type: str, headers: Mapping[str, str]
) -> Response:
    """Make an answer of bytes or of pieces. A large one is sent from disk."""
    spool = Spool(scratch)
    for piece in [content] if isinstance(content, bytes) else content:
        spool.write(piece)
    if spool.size <= CHUNK_BYTES:
        return Response(spool.read(), 200, headers, media_type)
    return ChunkedResponse(spool.chunks(), 200, {**headers, "Content-Length": str(spool.size)}, media_type)


def in_chunks(pieces: Iterable[bytes]) -> Generator[bytes]:
    """Join small pieces, since each chunk of an answer costs a turn at a thread."""
    pending, size = [], 0
    for piece in pieces:
        pending.append(piece)
        size += len(piece)
        if size >= CHUNK_BYTES:
            yield b"".join(pending)
            pending, size = [], 0
    yield b"".join(pending)


def json_array(
    items: Iterable[object], before: bytes = b"", after: bytes = b"", at_once: int = 1000
) -> Iterator[bytes]:
    """Yield a JSON array in pieces. One call for all of it would hold the interpreter's lock, and so the event loop."""
    yield before + b"["
    rest, comma = iter(items), b""
    while batch := list(islice(rest, at_once)):
        yield comma + to_json(batch)[1:-1]
        comma = b","
    yield b"]" + after
