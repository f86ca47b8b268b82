"""Resumable uploads: their bytes as parts in the storage, and how far each has come in the database.

A part counts once a conditional update has listed it, so of two requests for one offset only one has any effect.
When the last part is listed the bytes are settled, and `changed_at` becomes the heartbeat of whoever joins them.
"""

import re
import secrets
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from sqlalchemy import ColumnElement, Engine, delete, insert, select, update
from sqlalchemy.exc import OperationalError

from vopkit.errors import InputError
from vopkit.settings import Settings
from vopkit.store.database import clock, transaction
from vopkit.store.leftovers import Leftovers
from vopkit.store.models import ID_PATTERN, LeftoverRecord, UploadRecord, VideoRecord
from vopkit.store.records import ConflictError, NotFoundError
from vopkit.store.storage.files import Files

_COPY_BYTES = 2**20
_UNFINISHED = UploadRecord.video_id.is_(None)


class Uploads:
    """The resumable uploads in the database and the storage. The records that it returns are snapshots."""

    def __init__(self, engine: Engine, files: Files, leftovers: Leftovers, settings: Settings) -> None:
        self._files, self._leftovers, self._now = files, leftovers, clock(engine)
        self._transaction = partial(transaction, engine)
        self._expiry_seconds = settings.upload_expiry_hours * 3600
        self._lease_seconds = settings.lease_seconds

    def create(self, owner: str, length: int, name: str | None, metadata_header: str | None) -> UploadRecord:
        new = insert(UploadRecord).values(
            owner=owner, length=length, name=name, metadata_header=metadata_header, changed_at=self._now
        )
        with self._transaction() as session:
            return session.scalars(new.returning(UploadRecord)).one()

    def find(self, owner: str, upload_id: str) -> UploadRecord:
        """Return an owner's upload. A finished upload can be found only while its video exists."""
        with self._transaction() as session:
            upload = session.get(UploadRecord, upload_id) if re.fullmatch(ID_PATTERN, upload_id) else None
            if upload and upload.owner == owner and (not upload.video_id or session.get(VideoRecord, upload.video_id)):
                return upload
        raise NotFoundError(f"there is no upload with the id {upload_id[:64]!r}; it may have expired")

    def expiry_of(self, upload: UploadRecord) -> float:
        return upload.changed_at + self._expiry_seconds

    def append(self, upload: UploadRecord, part: Path) -> UploadRecord:
        """Store the part that follows the snapshot's bytes. The caller that adds the last part must join them all."""
        end = upload.received + part.stat().st_size
        name = f"{end}-{secrets.token_hex(4)}"
        self._files.move_in(part, f"{upload.folder}/{name}")
        longer = self._change(
            upload, UploadRecord.received == upload.received, received=end, parts=[*upload.parts, name]
        )
        if longer is None:
            self._clear_after(upload)
            self.find(upload.owner, upload.id)
            raise ConflictError("another request has added to the upload meanwhile; ask for its offset with HEAD")
        return longer

    def claim_join(self, upload: UploadRecord) -> bool:
        """Take over joining the parts if the request that was doing so has gone silent. Return whether it had."""
        return self._change(upload, UploadRecord.changed_at <= self._now - self._lease_seconds) is not None

    @contextmanager
    def joining(self, upload: UploadRecord) -> Iterator[None]:
        """Hold the right to join the parts while the block runs, and release it at once if the block fails."""
        done = threading.Event()

        def beat() -> None:
            while not done.wait(self._lease_seconds / 3):
                with suppress(OperationalError):
                    self._change(upload)

        heartbeat = threading.Thread(target=beat, name="upload-heartbeat", daemon=True)
        heartbeat.start()
        try:
            yield
        finally:
            done.set()
            heartbeat.join()
            self._change(upload, changed_at=self._now - self._lease_seconds)
            self._clear_after(upload)

    def joined(self, upload: UploadRecord, scratch: Path) -> Path:
        """Join the parts into one file, and return its path. This can be repeated after a crash at any point.

        In a local folder the first part grows as the others are removed, so the disk never holds the video twice. From
        a bucket the parts are copied, and the originals stay.
        """
        (first, *others), start = upload.parts, _end_of(upload.parts[0])
        whole = self._files.local_path(f"{upload.folder}/{first}", scratch)
        if not whole.exists():  # it was moved into place, but never recorded
            whole = self._files.local_path(_video_of(upload).source_key, scratch)
        with whole.open("r+b") as output:
            for name in others:
                _require_size(whole, start)
                part = self._files.local_path(f"{upload.folder}/{name}", scratch)
                with suppress(FileNotFoundError), part.open("rb") as piece:  # or an earlier join has added it
                    output.seek(start)
                    shutil.copyfileobj(piece, output, _COPY_BYTES)
                    output.flush()
                part.unlink(missing_ok=True)
                start = _end_of(name)
        _require_size(whole, upload.length)
        return whole

    def publish(self, upload: UploadRecord, whole: Path, video: VideoRecord) -> None:
        """Add the video and finish the upload in one step, unless it was finished or removed meanwhile."""
        video.id, video.owner = upload.id, upload.owner
        self._files.move_in(whole, video.source_key)
        finish = update(UploadRecord).where(UploadRecord.id == upload.id, _UNFINISHED)
        with self._transaction() as session:
            if session.scalar(
                finish.values(video_id=video.id, parts=[], changed_at=self._now).returning(UploadRecord.id)
            ):
                session.add(video)

    def remove(self, upload: UploadRecord, *conditions: ColumnElement[bool]) -> None:
        """Remove an upload and its parts. The video of a finished upload stays."""
        removal = delete(UploadRecord).where(UploadRecord.id == upload.id, *conditions)
        with self._transaction() as session:
            removed = session.scalar(removal.returning(UploadRecord))
            if removed is None:
                return
            folders = [upload.folder] if removed.video_id else [upload.folder, _video_of(upload).folder]
            session.add_all(
                LeftoverRecord(folder=folder, due=0) for folder in folders if not session.get(LeftoverRecord, folder)
            )
        for folder in folders:
            self._leftovers.remove(folder)

    def remove_abandoned(self) -> None:
        """Remove the uploads that have expired. Any number of processes may do this at once."""
        expired = UploadRecord.changed_at <= self._now - self._expiry_seconds
        with self._transaction() as session:
            found = session.scalars(select(UploadRecord).where(expired)).all()
        for upload in found:
            self.remove(upload, expired)

    def _change(self, upload: UploadRecord, *conditions: ColumnElement[bool], **values: Any) -> UploadRecord | None:
        change = update(UploadRecord).where(UploadRecord.id == upload.id, _UNFINISHED, *conditions)
        with self._transaction() as session:
            return session.scalar(change.values({"changed_at": self._now} | values).returning(UploadRecord))

    def _clear_after(self, upload: UploadRecord) -> None:
        """If the upload has ended, remove its parts and whatever a late request has stored for it."""
        with self._transaction() as session:
            now = session.get(UploadRecord, upload.id)  # read first: once it has ended, no video can appear
            video = session.get(VideoRecord, upload.id)
        if now is None or now.video_id:
            self._files.delete_folder(upload.folder)
            if video is None:
                self._files.delete_folder(_video_of(upload).folder)


def _video_of(upload: UploadRecord) -> VideoRecord:
    """Return the upload's future video. It shares the upload's id, so its keys are known before it exists."""
    return VideoRecord(id=upload.id)


def _end_of(part_name: str) -> int:
    return int(part_name.partition("-")[0])


def _require_size(whole: Path, size: int) -> None:
    if whole.stat().st_size < size:
        raise InputError("the storage has lost a part of the upload; send the file again")
