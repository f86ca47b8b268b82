"""From the body of a tus request to stored parts, and from all the parts to a video."""

import asyncio
import time
from pathlib import Path

from fastapi import HTTPException, Request
from starlette.requests import ClientDisconnect

from vopkit.app.context import POLL_SECONDS, Context
from vopkit.app.thread_pools import INTAKE, STATUS, Lane
from vopkit.app.uploads import tus
from vopkit.errors import InputError
from vopkit.store.models import UploadRecord, VideoRecord, VideoState

PART_BYTES = 16 * 2**20  # the most that a crash can lose
_SILENCE_SECONDS = 60  # a client that loses its network closes no connection
_TURN_MARGIN_SECONDS = 5
_JOINING = Lane(16)  # takes minutes for a large video in a bucket


async def receive(context: Context, request: Request, upload: UploadRecord) -> UploadRecord:
    """Add the body at the upload's offset. If it breaks off, what has arrived is kept."""
    room = upload.length - tus.offset_of(upload)
    _check_fits(int(request.headers.get("content-length", 0)), room, upload)
    with context.store.scratch.folder() as folder:
        writer = _PartWriter(context, upload, folder / "part")
        try:
            arrived, broken = await _pass_on(request, writer, room)
        finally:
            writer.close()
        if upload.received < upload.length:
            upload = await INTAKE.run(writer.store)
            if upload.received == upload.length:
                upload = await _JOINING.run(_make_video, context, upload)
        elif arrived:  # the last byte, which was held back but is stored already
            upload = await _await_video(context, upload)
    if broken:
        raise broken
    return upload


class _PartWriter:
    def __init__(self, context: Context, upload: UploadRecord, path: Path) -> None:
        self.upload, self._uploads, self._path = upload, context.store.uploads, path
        self._file = path.open("wb")

    def write(self, chunk: bytes) -> None:
        """A full part is stored only when more follows, so the last is not stored before the body proves to fit."""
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


async def _pass_on(request: Request, writer: _PartWriter, room: int) -> tuple[int, Exception | None]:
    """How many bytes came, and why the body ended early if it did."""
    chunks, arrived = request.stream(), 0
    while True:
        try:
            async with asyncio.timeout(_SILENCE_SECONDS):
                chunk = await anext(chunks, b"")
        except ClientDisconnect as error:
            return arrived, error
        except TimeoutError:
            return arrived, HTTPException(408, f"nothing came for {_SILENCE_SECONDS} seconds", {"Connection": "close"})
        if not chunk:
            return arrived, None
        arrived += len(chunk)
        _check_fits(arrived, room, writer.upload)
        await INTAKE.run(writer.write, chunk)


def _check_fits(size: int, room: int, upload: UploadRecord) -> None:
    if size > room:
        raise HTTPException(413, f"the body runs past the upload's declared length of {upload.length:,} bytes")


async def _await_video(context: Context, upload: UploadRecord) -> UploadRecord:
    """Wait for the request that is joining the parts, and take over if its process has died."""
    uploads = context.store.uploads
    deadline = time.monotonic() + context.settings.lease_seconds + _TURN_MARGIN_SECONDS
    while time.monotonic() < deadline:
        if await STATUS.run(uploads.take_turn, upload):
            return await _JOINING.run(_make_video, context, upload)
        upload = await STATUS.run(uploads.find, upload.owner, upload.id)
        if upload.video_id:
            return upload
        await asyncio.sleep(POLL_SECONDS)
    raise HTTPException(423, "the upload's parts are still being joined; ask again", {"Retry-After": "1"})


def _make_video(context: Context, upload: UploadRecord) -> UploadRecord:
    uploads = context.store.uploads
    with uploads.turn(upload), context.store.scratch.folder() as scratch:
        try:
            whole = uploads.joined(upload, scratch)
            source = context.decoders.probe(whole).model_dump(mode="json")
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
