"""Uploads one video by tus, resuming from what the service already has."""

import base64
import os
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

import httpx

from vopkit.client.connection import Connection, ProgressReporter, RefusalError
from vopkit.client.folders import write_zip
from vopkit.client.state import StateFile, version_of
from vopkit.errors import InputError, VopkitError

_REQUEST_BYTES = 32 * 2**20
_READ_BYTES = 2**18
_TUS = {"Tus-Resumable": "1.0.0"}
_MOST_CONFLICTS = 20


async def upload(connection: Connection, path: Path, state: StateFile, progress: ProgressReporter) -> str:
    """Send what the service does not have yet, and return the video's id. A folder is sent as a zip."""
    if not path.is_dir():
        return await _upload_file(connection, path, path.name, state, progress)
    if video_id := await connection.with_retries(partial(_uploaded_before, connection, state), progress.show):
        return video_id
    await write_zip(path, state.folder_zip, progress)
    video_id = await _upload_file(connection, state.folder_zip, f"{path.resolve().name}.zip", state, progress)
    state.folder_zip.unlink()
    return video_id


async def _upload_file(
    connection: Connection, path: Path, name: str, state: StateFile, progress: ProgressReporter
) -> str:
    with path.open("rb") as file:
        transfer = _Transfer(connection, name, file, state, progress)
        while not (video_id := await connection.with_retries(transfer.step, progress.show)):
            pass
    return video_id


async def _uploaded_before(connection: Connection, state: StateFile) -> str | None:
    """Return the video's id if an earlier run finished the upload, which saves zipping the folder again."""
    if state.video.upload_id is None:
        return None
    try:
        return _offset_and_video(
            await connection.request("HEAD", f"/v1/uploads/{state.video.upload_id}", headers=_TUS)
        )[1]
    except RefusalError as refusal:
        if refusal.status != 404:
            raise
        return None


class _Transfer:
    def __init__(
        self, connection: Connection, name: str, file: BinaryIO, state: StateFile, progress: ProgressReporter
    ) -> None:
        self._request, self._name, self._file, self._notes, self._progress = (
            connection.request,
            name,
            file,
            state,
            progress,
        )
        self._version = version_of(os.fstat(file.fileno()))
        self._length = self._version[0]
        self._offset: int | None = None  # unknown, at first and after any failure
        self._furthest = self._conflicts = 0

    async def step(self) -> str | None:
        """Advance the upload by one step, and return the video's id once there is one."""
        upload_id, offset, self._offset = self._notes.video.upload_id, self._offset, None
        if upload_id is None:
            await self._create()
            return None
        address = f"/v1/uploads/{upload_id}"
        if offset is None:
            try:
                offset, video_id = _offset_and_video(await self._request("HEAD", address, headers=_TUS))
            except RefusalError as refusal:
                if refusal.status != 404:
                    raise
                self._notes.video.upload_id = None  # it has expired, or its video was deleted
                return None
            if video_id:
                return video_id
            if offset > self._furthest:  # a request that broke off got further, so the service is not down
                self._offset = self._furthest = offset
                return None
        # In the same step as the HEAD, whose success must not hide that no PATCH ever gets through.
        return await self._send(address, offset)

    async def _create(self) -> None:
        metadata = f"filename {base64.b64encode(os.fsencode(self._name)).decode()}"
        headers = {**_TUS, "Upload-Length": str(self._length), "Upload-Metadata": metadata}
        answer = await self._request("POST", "/v1/uploads", headers=headers)
        self._notes.video.upload_id, self._offset = answer.headers["location"].rpartition("/")[2], 0
        self._notes.save()

    async def _send(self, address: str, offset: int) -> str | None:
        span = range(offset, min(offset + _REQUEST_BYTES, self._length))
        headers = {**_TUS, "Upload-Offset": str(offset), "Content-Length": str(len(span))}
        headers["Content-Type"] = "application/offset+octet-stream"
        try:
            answer = await self._request("PATCH", address, headers=headers, content=self._read(span))
        except RefusalError as refusal:
            if refusal.status != 409:
                raise
            self._conflicts += 1  # a request that broke off was stored after all
            if self._conflicts > _MOST_CONFLICTS:
                raise VopkitError("another program is sending to the same upload") from None
            return None
        (self._offset, video_id), self._conflicts = _offset_and_video(answer), 0
        return video_id

    async def _read(self, span: range) -> AsyncIterator[bytes]:
        self._file.seek(span.start)
        for position in span[::_READ_BYTES]:
            chunk = self._file.read(min(_READ_BYTES, span.stop - position))
            if version_of(os.fstat(self._file.fileno())) != self._version:
                raise InputError("the file changed while it was being sent")
            self._progress.show("uploading", (position + len(chunk)) / self._length)
            yield chunk


def _offset_and_video(answer: httpx.Response) -> tuple[int, str | None]:
    return int(answer.headers["upload-offset"]), answer.headers.get("vopkit-video-id")
