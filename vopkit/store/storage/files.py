"""Stores videos, indexes and packages by key, in a local folder or in an S3 bucket."""

import logging
import re
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from obstore.exceptions import BaseError
from obstore.store import LocalStore, ObjectStore

from vopkit.errors import InputError
from vopkit.settings import Settings
from vopkit.store.storage.aws import BucketAccess, RetryPolicy
from vopkit.store.storage.download import Download
from vopkit.store.storage.failures import (
    StorageError,
    StorageSetupError,
    WrongRegionError,
    is_panic,
    translating_errors,
)
from vopkit.store.storage.multipart import MultipartUploads

_SMALL_FILE_BYTES = 2**20
_PARTS_AT_ONCE = 4
_FILES_AT_ONCE = 8
_STEP_SECONDS = 0.3
_SMALLEST_PART_BYTES = 8 * 2**20
_MOST_PARTS = 10_000
_LARGEST_COPY_BYTES = 5 * 2**30  # that S3 makes in one request
_PROBE_KEY = "ready"

log = logging.getLogger(__name__)


class StoredFile(NamedTuple):
    key: str
    size: int


DEFAULT_POLICY = RetryPolicy(20, retries=4)
# A server is silent while a part is uploaded, and so are some while they join the parts by copying them.
LARGE_UPLOAD_POLICY = RetryPolicy(600, retries=6)
PROBE_POLICY = RetryPolicy(3, retries=0)


class Files:
    """The file storage.

    A missing key raises FileNotFoundError, a full local disk OSError, and any other failure StorageError.

    In a local folder, `move_in` and `local_path` avoid the copy that a bucket needs, as a video may be 20 GiB.
    """

    def __init__(self, settings: Settings) -> None:
        url = settings.storage_url
        self._store: ObjectStore
        self._root = self._access = self._multipart = None
        with _opening():
            if url and re.match("s3://[^/]", url):
                self._access = BucketAccess(url)
                self._store = bucket = self._access.open(DEFAULT_POLICY)
                self._large_uploads: ObjectStore = self._access.open(LARGE_UPLOAD_POLICY)
                self._probe: ObjectStore = self._access.open(PROBE_POLICY)
                self._multipart = MultipartUploads(self._access, bucket.prefix)
            else:
                self._store = self._large_uploads = self._probe = folder = _open_folder(settings)
                self._root = folder.prefix

    @property
    def is_bucket(self) -> bool:
        return self._root is None

    def move_in(self, path: Path, key: str) -> None:
        """Move a local file into the storage. If that fails, the file is still at `path`."""
        size = path.stat().st_size
        with translating_errors(missing_is_failure=True):
            if self._root is None:
                store = self._large_uploads if size > _SMALL_FILE_BYTES else self._store
                store.put(key, path, chunk_size=part_bytes(size), max_concurrency=_PARTS_AT_ONCE)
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

    def copy(self, key: str, new_key: str, scratch: Path) -> None:
        """Store a file under a second key, so that either can be deleted without the other.

        A local folder makes a hard link and a bucket its own copy. Failing that, the file passes through `scratch`.
        """
        size = self.size(key)
        if self._root is not None:
            with suppress(OSError):  # not every file system has hard links
                (self._root / new_key).parent.mkdir(parents=True, exist_ok=True)
                (self._root / new_key).hardlink_to(self._root / key)
                return
        elif size <= _LARGEST_COPY_BYTES:
            with translating_errors():
                self._large_uploads.copy(key, new_key)
            return
        self.copy_out(key, scratch / "copy")
        self.move_in(scratch / "copy", new_key)

    def local_path(self, key: str, scratch: Path) -> Path:
        """Return a path from which the file can be read for as long as the folder `scratch` exists."""
        if self._root is not None:
            return self._root / key
        copy = scratch / key.replace("/", "-")
        self.copy_out(key, copy)
        return copy

    def copy_out(self, key: str, path: Path) -> None:
        """Copy a stored file to `path`. A failure leaves no partial copy."""
        try:
            with path.open("wb") as output:
                output.writelines(self.chunks(key))
        except BaseException:
            path.unlink(missing_ok=True)
            raise

    def size(self, key: str) -> int:
        with translating_errors():
            return self._store.head(key)["size"]

    def read(self, key: str, span: range | None = None) -> bytes:
        return Download(self._store).read(key, span)

    def chunks(self, key: str, span: range | None = None) -> Iterator[bytes]:
        """Yield the file, or its bytes in `span`, a chunk at a time."""
        return Download(self._store).chunks(key, span)

    def download(self) -> Download:
        """Return a reader for the many pieces of one answer, which must not fail halfway or mix two versions."""
        return Download(self._store, begun=True)

    def under(self, folder: str) -> list[StoredFile]:
        """List all files below a folder, sorted by key."""
        return sorted(self.walk(folder))

    def walk(self, folder: str) -> Iterator[StoredFile]:
        """Yield all files below a folder, in any order."""
        with translating_errors(missing_is_failure=True):
            for batch in self._store.list(folder, chunk_size=1000):
                yield from (StoredFile(entry["path"], entry["size"]) for entry in batch)

    def delete_folder(self, folder: str) -> None:
        """Delete all files below a folder, which need not exist, and the parts of unfinished uploads into it."""
        with translating_errors(missing_is_failure=True):
            if self._root is not None:
                shutil.rmtree(self._root / folder, onerror=_raise_unless_gone)
                return
            for batch in self._store.list(folder, chunk_size=1000):
                self._store.delete([entry["path"] for entry in batch])
        if self._multipart:
            self._multipart.abort_under(folder)

    def remove_abandoned(self) -> None:
        """Remove the parts that killed uploads have left in folders that are still in use."""
        if self._multipart:
            self._multipart.abort_abandoned()

    def check(self) -> None:
        """Raise, within a few seconds, unless the storage can be written to."""
        with translating_errors(missing_is_failure=True):
            self._probe.put(_PROBE_KEY, b"ready")

    def check_setup(self) -> None:
        """Raise StorageSetupError if the storage can never work as it is set up. An outage is only logged."""
        try:
            self.check()
            with translating_errors(missing_is_failure=True):
                self._probe.get(_PROBE_KEY).bytes()
                self._probe.list_with_delimiter(_PROBE_KEY)
        except WrongRegionError as error:
            assert self._access
            region = error.region or self._access.ask_region()
            raise WrongRegionError(None if region == self._access.region else region) from error
        except StorageSetupError:
            raise
        except (StorageError, OSError) as error:
            log.warning("work will wait, since %s", getattr(error, "strerror", error))


def part_bytes(file_bytes: int) -> int:
    """Return the part size for a multipart upload of a file, within S3's limit on the number of parts."""
    return max(_SMALLEST_PART_BYTES, -(-file_bytes // _MOST_PARTS))


def _open_folder(settings: Settings) -> LocalStore:
    if settings.storage_url is None:
        return LocalStore(settings.data_dir / "files", mkdir=True)
    if settings.storage_url.startswith("file://"):
        return LocalStore.from_url(settings.storage_url, mkdir=True)
    raise InputError("VOPKIT_STORAGE_URL must look like file:///FOLDER or s3://BUCKET/PREFIX")


@contextmanager
def _opening() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        if isinstance(error, InputError) or not (
            isinstance(error, BaseError | OSError | ValueError) or is_panic(error)
        ):
            raise
        raise InputError(f"the storage cannot be opened: {str(error).splitlines()[0]}") from error


def _raise_unless_gone(_function: object, _path: str, failure: Any) -> None:
    if not isinstance(failure[1], FileNotFoundError):
        raise failure[1]
