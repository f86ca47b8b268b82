"""Resumes a download that is built while it streams, such as a package's zip, by building it again."""

import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.types import Receive, Scope, Send

from vopkit.app.spool import ChunkedResponse
from vopkit.app.thread_pools import TRANSFERS

_REST = re.compile(r"bytes=([1-9][0-9]{0,19})-")
_MOST_SIZES = 1000

_sizes: OrderedDict[str, int] = OrderedDict()  # by ETag, of the contents that this process has built to their end
_sizes_lock = threading.Lock()


class ResumableResponse(ChunkedResponse):
    """Streams what `build` yields, which must be the same bytes for the same `etag`, and honours `Range: bytes=N-`.

    A range costs building the bytes before it. Its answer must also state the whole size, which costs one more pass
    unless that is known. Other forms of range are ignored, as RFC 9110 allows, since they invite many such requests.
    """

    def __init__(
        self, build: Callable[[], Generator[bytes]], etag: str, headers: Mapping[str, str], media_type: str
    ) -> None:
        self._build, self._etag, self._media_type = build, f'"{etag}"', media_type
        headers = {**headers, "ETag": self._etag, "Accept-Ranges": "bytes"}
        super().__init__(_measured(build, self._etag), 200, headers, media_type)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        rest = _REST.fullmatch(request.headers.get("range", ""))
        if not rest or request.headers.get("if-range", self._etag) != self._etag:
            return await super().__call__(scope, receive, send)
        start, size = int(rest[1]), await self._size(request)
        if start >= size:
            detail = f"the range starts at byte {start}, but the download has {size} bytes"
            raise HTTPException(416, detail, {"Content-Range": f"bytes */{size}"})
        span = {"Content-Range": f"bytes {start}-{size - 1}/{size}", "Content-Length": str(size - start)}
        with closing(self._build()) as chunks:
            _, first = await _skip(chunks, start, request)
            answer = ChunkedResponse(_joined(first, chunks), 206, {**self.headers, **span}, self._media_type)
            return await answer(scope, receive, send)

    async def _size(self, request: Request) -> int:
        if size := _sizes.get(self._etag):
            return size
        with closing(_measured(self._build, self._etag)) as chunks:
            return (await _skip(chunks, None, request))[0]


def _measured(build: Callable[[], Generator[bytes]], etag: str) -> Generator[bytes]:
    """Yield the content, and note its size at the end."""
    size = 0
    with closing(build()) as chunks:
        for chunk in chunks:
            size += len(chunk)
            yield chunk
    with _sizes_lock:
        _sizes[etag] = size
        if len(_sizes) > _MOST_SIZES:
            _sizes.popitem(last=False)


async def _skip(chunks: Iterator[bytes], count: int | None, request: Request) -> tuple[int, bytes]:
    """Drop `count` bytes, or all for None. Return how many were dropped, and the rest of the chunk that was cut."""
    dropped = 0
    while (chunk := await TRANSFERS.run(next, chunks, None)) is not None:
        if count is not None and dropped + len(chunk) > count:
            return count, chunk[count - dropped :]
        if await request.is_disconnected():
            raise ClientDisconnect
        dropped += len(chunk)
    return dropped, b""


def _joined(first: bytes, rest: Iterator[bytes]) -> Generator[bytes]:
    yield first
    yield from rest
