"""Resumable uploads by tus 1.0 (https://tus.io/protocols/resumable-upload).

This module reads and writes the protocol's headers, cuts request bodies into parts, and turns the complete parts into a
video. `vopkit.store.uploads` keeps the parts and settles races between requests.
"""

import asyncio
import base64
import re
import time
from email.utils import formatdate
from pathlib import Path

from fastapi import HTTPException, Request
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from vopkit.app.context import Context
from vopkit.app.root_path import route_path
from vopkit.app.thread_pools import STATUS, TRANSFERS, ThreadPool, poll
from vopkit.errors import InputError
from vopkit.store.models import UploadRecord, VideoRecord, VideoState

PATH = "/v1/uploads"
VERSION = "1.0.0"
EXTENSIONS = "creation,creation-with-upload,expiration,termination"
MEDIA_TYPE = "application/offset+octet-stream"
VIDEO_HEADER = "Vopkit-Video-Id"
_LONGEST_METADATA = 4096
PART_BYTES = 16 * 2**20  # the most that a crash can lose
_READ_TIMEOUT_SECONDS = 60  # a client that loses its network closes no connection
_JOIN_MARGIN_SECONDS = 5
_JOINING = ThreadPool(24, per_owner=12)  # takes minutes for a large video in a bucket


class TusMiddleware:
    """Applies the method override and adds the tus headers under PATH, whichever route or error handler answers."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_version(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update({"Tus-Resumable": VERSION, "Cache-Control": "no-store"})
            await send(message)

        if scope["type"] != "http" or not f"{route_path(scope)}/".startswith(f"{PATH}/"):
            return await self._app(scope, receive, send)
        if scope["method"] == "POST" and (method := Headers(scope=scope).get("x-http-method-override")):
            scope = {**scope, "method": method.upper()}  # a copy: the server frames its answer by the true method
        return await self._app(scope, receive, send_with_version)


def require_version(headers: Headers) -> None:
    if headers.get("tus-resumable") != VERSION:
        raise HTTPException(412, f"the request needs the header Tus-Resumable: {VERSION}", {"Tus-Version": VERSION})


def carries_bytes(headers: Headers) -> bool:
    return headers.get("content-type", "").partition(";")[0].strip().lower() == MEDIA_TYPE


def byte_count(headers: Headers, name: str) -> int:
    text = ",".join(headers.getlist(name))
    if not re.fullmatch(r"[0-9]{1,30}", text):
        raise HTTPException(400, f"the request needs the header {name}, with a whole number of bytes")
    return int(text)


def parse_metadata(header: str) -> dict[str, bytes]:
    if len(header) > _LONGEST_METADATA:
        raise HTTPException(400, f"Upload-Metadata is longer than {_LONGEST_METADATA} characters")
    values: dict[str, bytes] = {}
    for pair in header.split(",") if header else []:
        key, _, coded = pair.strip(" \t").partition(" ")
        if not re.fullmatch(r"[!-~]+", key) or key in values:
            raise HTTPException(400, "each key in Upload-Metadata must be an ASCII word, and be given once")
        try:
            values[key] = base64.b64decode(coded, validate=True)
        except ValueError:
            raise HTTPException(400, f"the value of {key[:64]!r} in Upload-Metadata is not base64") from None
    return values


def offset_of(upload: UploadRecord) -> int:
    """Return the offset to report to the client.

    A client that sees its whole length believes that it is done, so the last byte counts only once the video exists.
    """
    return upload.length if upload.video_id else min(upload.received, upload.length - 1)


def state_headers(upload: UploadRecord, expiry: float) -> dict[str, str]:
    outcome = (
        {VIDEO_HEADER: upload.video_id} if upload.video_id else {"Upload-Expires": formatdate(expiry, usegmt=True)}
    )
    return {"Upload-Offset": str(offset_of(upload)), **outcome}


async def receive(context: Context, request: Request, upload: UploadRecord) -> UploadRecord:
    """Append the request's body at the upload's offset. If the body breaks off, what has arrived is kept."""
    room = upload.length - offset_of(upload)
    _check_fits(int(request.headers.get("content-length", 0)), room, upload)
    with context.store.scratch.folder() as folder:
        writer = _PartWriter(context, upload, folder / "part")
        try:
            arrived, broken = await _copy_body(request, writer, room)
        finally:
            writer.close()
        if upload.received < upload.length:
            upload = await TRANSFERS.run(writer.store)
            if upload.received == upload.length:
                upload = await _JOINING.run(_make_video, context, upload)
        elif arrived:  # the last byte, which was held back but is stored already
            upload = await _await_video(context, upload)
    if broken:
        raise broken
    return upload


class _PartWriter:
    """Collects a body in a scratch file, and stores it in parts of at most PART_BYTES."""

    def __init__(self, context: Context, upload: UploadRecord, path: Path) -> None:
        self.upload, self._uploads, self._path = upload, context.store.uploads, path
        self._file = path.open("wb")

    def write(self, chunk: bytes) -> None:
        """Add a chunk. A full part is stored only when more follows, so an overlong body never completes an upload."""
        if self._file.tell() + len(chunk) > PART_BYTES:
            self.store()
            self._file = self._path.open("wb")
        self._file.write(chunk)

    def close(self) -> None:
        self._file.close()

    def store(self) -> UploadRecord:
        self.close()
        if self._path.stat().st_size:
            self.upload = self._uploads.append(self.upload, self._path)
        return self.upload


async def _copy_body(request: Request, writer: _PartWriter, room: int) -> tuple[int, Exception | None]:
    """Copy the body to `writer`. Return the number of bytes, and the error that ended the body early, if any."""
    chunks, arrived = request.stream(), 0
    while True:
        try:
            async with asyncio.timeout(_READ_TIMEOUT_SECONDS):
                chunk = await anext(chunks, b"")
        except ClientDisconnect as error:
            return arrived, error
        except TimeoutError:
            return arrived, HTTPException(
                408, f"nothing came for {_READ_TIMEOUT_SECONDS} seconds", {"Connection": "close"}
            )
        if not chunk:
            return arrived, None
        arrived += len(chunk)
        _check_fits(arrived, room, writer.upload)
        await TRANSFERS.run(writer.write, chunk)


def _check_fits(size: int, room: int, upload: UploadRecord) -> None:
    if size > room:
        raise HTTPException(413, f"the body runs past the upload's declared length of {upload.length:,} bytes")


async def _await_video(context: Context, upload: UploadRecord) -> UploadRecord:
    """Wait for the request that is joining the parts, and take over if its process has died."""
    uploads = context.store.uploads
    deadline = time.monotonic() + context.settings.lease_seconds + _JOIN_MARGIN_SECONDS
    while time.monotonic() < deadline:
        if await STATUS.run(uploads.claim_join, upload):
            return await _JOINING.run(_make_video, context, upload)
        upload = await poll(uploads.find, upload.owner, upload.id)
        if upload.video_id:
            return upload
    raise HTTPException(423, "the upload's parts are still being joined; ask again", {"Retry-After": "1"})


def _make_video(context: Context, upload: UploadRecord) -> UploadRecord:
    """Join the parts, probe the result, and publish it as a video. A file that is refused ends the upload."""
    uploads = context.store.uploads
    with uploads.joining(upload), context.store.scratch.folder() as scratch:
        try:
            whole = uploads.joined(upload, scratch)
            source = context.probes.probe(whole).model_dump(mode="json")
            uploads.publish(upload, whole, VideoRecord(state=VideoState.INDEXING, name=upload.name, source=source))
        except InputError:
            uploads.remove(upload)
            raise
        except FileNotFoundError:  # as when another request has ended the upload
            if not uploads.find(upload.owner, upload.id).video_id:
                raise
    finished = uploads.find(upload.owner, upload.id)
    context.broker.announce(VideoRecord, [upload.id])
    return finished
