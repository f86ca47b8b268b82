"""The state files in the output folder, from which the next run resumes each video."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from pydantic import BaseModel

from vopkit.client.folders import folder_version
from vopkit.errors import VopkitError

STATE_FOLDER = ".vopkit-submit"


class SavedJob(BaseModel):
    """How far the job for one specification has come."""

    request_key: str  # saved before the job is requested, so a lost response cannot lead to a second job
    job_id: str | None = None
    package: str | None = None
    package_bytes: int | None = None


class SavedVideo(BaseModel):
    """The contents of a state file."""

    upload_id: str | None = None
    partial_etag: str | None = None  # of the package that is partly downloaded
    jobs: dict[str, SavedJob] = {}  # by the digest of the specification


class StateFile:
    """The saved state of one video on one server."""

    def __init__(self, video: Path, server: str, output: Path) -> None:
        self._path = path = _path_for(video, server, output)
        self.partial_package = path.with_suffix(".partial")
        self.folder_zip = path.with_suffix(".upload")
        self.video = SavedVideo()
        with suppress(FileNotFoundError, ValueError):  # without a usable file, the work is simply done again
            self.video = SavedVideo.model_validate(json.loads(path.read_bytes()))

    def save(self) -> None:
        stage = self._path.with_suffix(".new")
        stage.write_text(json.dumps(self.video.model_dump()))  # Pydantic cannot write a name that is not Unicode
        stage.replace(self._path)

    def save_partial_etag(self, etag: str | None) -> None:
        self.video.partial_etag = etag
        self.save()


@contextmanager
def locked_state(video: Path, server: str, output: Path) -> Iterator[StateFile]:
    """Yield a video's state under a lock that keeps other runs out, and afterwards remove what cannot be resumed."""
    try:
        held = FileLock(_path_for(video, server, output).with_suffix(".lock"), timeout=0).acquire()
    except Timeout:
        raise VopkitError("another vopkit submit is at work on this file") from None
    with held:
        state = StateFile(video, server, output)
        try:
            yield state
        finally:
            if state.video.partial_etag is None:
                state.partial_package.unlink(missing_ok=True)
            state.folder_zip.unlink(missing_ok=True)


def _path_for(video: Path, server: str, output: Path) -> Path:
    """Return the state file's path. A changed video, or another server, gets a new file and so starts afresh."""
    version = folder_version(video) if video.is_dir() else version_of(video.stat())
    return output / STATE_FOLDER / f"{digest([server, str(video.resolve()), *version])}.json"


def version_of(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]
