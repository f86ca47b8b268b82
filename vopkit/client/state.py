"""What a run remembers about a video, in the output folder, so that the next run goes on where it stopped."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from pydantic import BaseModel

from vopkit.errors import VopkitError

FOLDER = ".vopkit-submit"


class JobNote(BaseModel):
    request_key: str  # noted before the job is asked for, so a lost answer cannot lead to a second job
    job_id: str | None = None
    package: str | None = None
    package_bytes: int | None = None


class VideoNote(BaseModel):
    upload_id: str | None = None
    jobs: dict[str, JobNote] = {}  # by the digest of the specification


class Notes:
    def __init__(self, video: Path, server: str, output: Path) -> None:
        self._path = path = _path_for(video, server, output)
        self.partial_package = path.with_suffix(".partial")
        self.video = VideoNote()
        with suppress(FileNotFoundError, ValueError):  # without notes, the work is only done again
            self.video = VideoNote.model_validate(json.loads(path.read_bytes()))

    def save(self) -> None:
        stage = self._path.with_suffix(".new")
        stage.write_text(json.dumps(self.video.model_dump()))  # Pydantic cannot write a name that is not Unicode
        stage.replace(self._path)


@contextmanager
def notes_on(video: Path, server: str, output: Path) -> Iterator[Notes]:
    try:
        held = FileLock(_path_for(video, server, output).with_suffix(".lock"), timeout=0).acquire()
    except Timeout:
        raise VopkitError("another vopkit submit is at work on this file") from None
    with held:
        notes = Notes(video, server, output)
        try:
            yield notes
        finally:
            notes.partial_package.unlink(missing_ok=True)


def _path_for(video: Path, server: str, output: Path) -> Path:
    """A file that has changed, or another server, starts afresh."""
    return output / FOLDER / f"{digest([server, str(video.resolve()), *version_of(video.stat())])}.json"


def version_of(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]
