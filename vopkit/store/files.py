"""Videos, indexes and packages, by key, in a local folder or a bucket."""

import errno
import logging
import os
import re
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from obstore.exceptions import BaseError, PermissionDeniedError, UnauthenticatedError
from obstore.store import LocalStore, ObjectStore

from vopkit.errors import InputError, VopkitError
from vopkit.settings import Settings
from vopkit.store import buckets

_CHUNK_BYTES = 2**20
_PARTS_AT_ONCE = 4
_FILES_AT_ONCE = 8
_STEP_SECONDS = 0.3
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)

log = logging.getLogger(__name__)


class StorageError(VopkitError):
    """The storage is away, or refuses."""


class StoredFile(NamedTuple):
    key: str
    size: int


class Files:
    """A missing key raises FileNotFoundError, a full local disk OSError, and any other failure StorageError.

    In a local folder, `move_in` and `local_path` spare the copy that a bucket needs: a video may be 20 GiB.
    """

    def __init__(self, settings: Settings) -> None:
        self._store = self._large_uploads = self._probe = _open_store(settings, buckets.USUAL)
        self._root = self._store.prefix if isinstance(self._store, LocalStore) else None
        if self.is_bucket:
            self._large_uploads = _open_store(settings, buckets.LARGE_UPLOAD)
            self._probe = _open_store(settings, buckets.PROBE)

    @property
    def is_bucket(self) -> bool:
        return self._root is None

    def move_in(self, path: Path, key: str) -> None:
        """If it fails, the file is still at `path`."""
        size = path.stat().st_size
        with _failures_named(missing_is_failure=True):
            if self._root is None:
                store = self._large_uploads if size > _CHUNK_BYTES else self._store
                store.put(key, path, chunk_size=buckets.part_bytes(size), max_concurrency=_PARTS_AT_ONCE)
                path.unlink()
            else:
                (self._root / key).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(path, self._root / key)

    def move_folder_in(self, folder: Path, prefix: str, step: Callable[[], object]) -> None:
        """Move all files below `folder`, calling `step` now and then, which may raise.

        However it ends, nothing is still being written afterwards.
        """
        paths = [path for path in folder.rglob("*") if path.is_file()]
        moves = ((path, f"{prefix}/{path.relative_to(folder).as_posix()}") for path in paths)
        if self._root is not None:
            for move in moves:
                step()
                self.move_in(*move)
            return
        running: set[Future[None]] = set()
        with ThreadPoolExecutor(_FILES_AT_ONCE) as pool:
            while True:
                step()
                running |= {pool.submit(self.move_in, *move) for move in islice(moves, _FILES_AT_ONCE - len(running))}
                if not running:
                    return
                done, running = wait(running, _STEP_SECONDS, FIRST_COMPLETED)
                for future in done:
                    future.result()

    def local_path(self, key: str, scratch: Path) -> Path:
        """A path from which the file can be read for as long as the folder `scratch` exists."""
        if self._root is not None:
            return self._root / key
        copy = scratch / key.replace("/", "-")
        self.copy_out(key, copy)
        return copy

    def copy_out(self, key: str, path: Path) -> None:
        """The copy is whole or absent."""
        try:
            with path.open("wb") as output:
                output.writelines(self.chunks(key))
        except BaseException:
            path.unlink(missing_ok=True)
            raise

    def size(self, key: str) -> int:
        with _failures_named():
            return self._store.head(key)["size"]

    def read(self, key: str, span: range | None = None) -> bytes:
        return b"".join(self.chunks(key, span))

    def chunks(self, key: str, span: range | None = None) -> Iterator[bytes]:
        """The file, or the bytes of it in `span`, a piece at a time."""
        with _failures_named():
            answer = self._store.get(key, options={"range": (span.start, span.stop)} if span else None)
            for chunk in answer.stream(min_chunk_size=_CHUNK_BYTES):
                yield bytes(chunk)

    def under(self, folder: str) -> list[StoredFile]:
        with _failures_named(missing_is_failure=True):
            batches = self._store.list(folder, chunk_size=1000)
            return sorted(StoredFile(entry["path"], entry["size"]) for batch in batches for entry in batch)

    def delete_folder(self, folder: str) -> None:
        """The folder need not exist."""
        with _failures_named(missing_is_failure=True):
            if self._root is not None:
                shutil.rmtree(self._root / folder, onerror=_raise_unless_gone)
                return
            for batch in self._store.list(folder, chunk_size=1000):
                self._store.delete([entry["path"] for entry in batch])

    def check(self) -> None:
        """Raise, within a few seconds, unless the storage can be written to."""
        with _failures_named(missing_is_failure=True):
            self._probe.put("ready", b"ready")


def _open_store(settings: Settings, patience: buckets.Patience) -> ObjectStore:
    url = settings.storage_url
    try:
        if url is None:
            return LocalStore(settings.data_dir / "files", mkdir=True)
        if url.startswith("file://"):
            return LocalStore.from_url(url, mkdir=True)
        if re.match("s3://[^/]", url):
            return buckets.open_bucket(url, patience)
    except (BaseError, OSError, ValueError) as error:
        raise InputError(f"the storage cannot be opened: {str(error).splitlines()[0]}") from error
    raise InputError("VOPKIT_STORAGE_URL must look like file:///FOLDER or s3://BUCKET/PREFIX")


def _raise_unless_gone(_function: object, _path: str, failure: Any) -> None:
    if not isinstance(failure[1], FileNotFoundError):
        raise failure[1]


@contextmanager
def _failures_named(*, missing_is_failure: bool = False) -> Iterator[None]:
    """obstore tells most causes apart only in its text. That names hosts and paths, so it goes to the log alone."""
    try:
        yield
    except (BaseError, OSError) as error:
        text = str(error).partition("\n\nDebug source")[0]
        in_text = re.search(r"LocalFileSystem.*\(os error (\d+)\)", text)
        number = int(in_text[1]) if in_text else getattr(error, "errno", None)
        no_bucket = "<Code>NoSuchBucket<" in text
        if number in _DISK_FULL:
            raise OSError(number, os.strerror(number)) from error
        missing = isinstance(error, FileNotFoundError) or number == errno.ENOTDIR
        if missing and not (missing_is_failure or no_bucket):
            raise FileNotFoundError(errno.ENOENT, "there is no such stored file") from error
        log.warning("the storage failed: %s", " ".join(text.split())[:500])
        if no_bucket:
            raise StorageError("the bucket that VOPKIT_STORAGE_URL names does not exist; create it") from error
        if isinstance(error, PermissionDeniedError | UnauthenticatedError) or "status code: 403" in text:
            raise StorageError("the storage refuses the service's credentials; check the AWS_* variables") from error
        raise StorageError("the storage cannot be used at the moment") from error
