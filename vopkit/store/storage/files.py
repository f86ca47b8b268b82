"""Stores videos, indexes and packages by key, in a local folder or in an S3 bucket set up by the AWS_* variables."""

import errno
import logging
import os
import re
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from obstore.exceptions import BaseError, PermissionDeniedError, UnauthenticatedError
from obstore.store import LocalStore, ObjectStore, S3Store

from vopkit.errors import InputError, VopkitError
from vopkit.settings import Settings

_CHUNK_BYTES = 2**20
_PARTS_AT_ONCE = 4
_FILES_AT_ONCE = 8
_STEP_SECONDS = 0.3
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_SMALLEST_PART_BYTES = 8 * 2**20
_MOST_PARTS = 10_000
_LARGEST_COPY_BYTES = 5 * 2**30  # that S3 makes in one request
_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
# obstore stops reading these from the environment once it is given any option of its own.
_CLIENT_OPTIONS = ("allow_http", "allow_invalid_certificates", "proxy_url", "proxy_ca_certificate", "proxy_excludes")
_NEVER = timedelta(days=365)

log = logging.getLogger(__name__)


class StorageError(VopkitError):
    """The storage is unavailable, or refuses the request."""


class StoredFile(NamedTuple):
    key: str
    size: int


class RetryPolicy(NamedTuple):
    """How long a bucket may stay silent during a request, and how often the request is then retried."""

    timeout_seconds: float
    retries: int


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
        self._store = self._large_uploads = self._probe = _open_store(settings, DEFAULT_POLICY)
        self._root = self._store.prefix if isinstance(self._store, LocalStore) else None
        if self.is_bucket:
            self._large_uploads = _open_store(settings, LARGE_UPLOAD_POLICY)
            self._probe = _open_store(settings, PROBE_POLICY)

    @property
    def is_bucket(self) -> bool:
        return self._root is None

    def move_in(self, path: Path, key: str) -> None:
        """Move a local file into the storage. If that fails, the file is still at `path`."""
        size = path.stat().st_size
        with _translating_errors(missing_is_failure=True):
            if self._root is None:
                store = self._large_uploads if size > _CHUNK_BYTES else self._store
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
            with _translating_errors():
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
        with _translating_errors():
            return self._store.head(key)["size"]

    def read(self, key: str, span: range | None = None) -> bytes:
        return b"".join(self.chunks(key, span))

    def chunks(self, key: str, span: range | None = None) -> Iterator[bytes]:
        """Yield the file, or its bytes in `span`, a chunk at a time."""
        with _translating_errors():
            answer = self._store.get(key, options={"range": (span.start, span.stop)} if span else None)
            for chunk in answer.stream(min_chunk_size=_CHUNK_BYTES):
                yield bytes(chunk)

    def under(self, folder: str) -> list[StoredFile]:
        """List all files below a folder, sorted by key."""
        with _translating_errors(missing_is_failure=True):
            batches = self._store.list(folder, chunk_size=1000)
            return sorted(StoredFile(entry["path"], entry["size"]) for batch in batches for entry in batch)

    def delete_folder(self, folder: str) -> None:
        """Delete all files below a folder, which need not exist."""
        with _translating_errors(missing_is_failure=True):
            if self._root is not None:
                shutil.rmtree(self._root / folder, onerror=_raise_unless_gone)
                return
            for batch in self._store.list(folder, chunk_size=1000):
                self._store.delete([entry["path"] for entry in batch])

    def check(self) -> None:
        """Raise, within a few seconds, unless the storage can be written to."""
        with _translating_errors(missing_is_failure=True):
            self._probe.put("ready", b"ready")


def _open_store(settings: Settings, policy: RetryPolicy) -> ObjectStore:
    url = settings.storage_url
    try:
        if url is None:
            return LocalStore(settings.data_dir / "files", mkdir=True)
        if url.startswith("file://"):
            return LocalStore.from_url(url, mkdir=True)
        if re.match("s3://[^/]", url):
            return _open_bucket(url, policy)
    except (BaseError, OSError, ValueError) as error:
        raise InputError(f"the storage cannot be opened: {str(error).splitlines()[0]}") from error
    raise InputError("VOPKIT_STORAGE_URL must look like file:///FOLDER or s3://BUCKET/PREFIX")


def _raise_unless_gone(_function: object, _path: str, failure: Any) -> None:
    if not isinstance(failure[1], FileNotFoundError):
        raise failure[1]


@contextmanager
def _translating_errors(*, missing_is_failure: bool = False) -> Iterator[None]:
    """Turn obstore's errors into those that `Files` promises.

    obstore tells most causes apart only in its text. That text names hosts and paths, so it goes only to the log.
    """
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


def _open_bucket(url: str, policy: RetryPolicy) -> S3Store:
    timeout = timedelta(seconds=policy.timeout_seconds)
    # Only timeout ends a request: a download lasts as long as its reader likes.
    limits: Any = {"timeout": _NEVER, "read_timeout": timeout, "connect_timeout": min(timeout, timedelta(seconds=5))}
    return S3Store.from_url(
        url,
        client_options=_options_from_environment() | limits,
        retry_config={
            "max_retries": policy.retries,
            "retry_timeout": timeout,
            "backoff": {"init_backoff": timedelta(seconds=0.1), "max_backoff": timedelta(seconds=2), "base": 3},
        },
    )


def part_bytes(file_bytes: int) -> int:
    """Return the part size for a multipart upload of a file, within S3's limit on the number of parts."""
    return max(_SMALLEST_PART_BYTES, -(-file_bytes // _MOST_PARTS))


def _options_from_environment() -> dict[str, Any]:
    endpoint = next(filter(None, map(os.environ.get, _ENDPOINT_VARIABLES)), "https://")
    if not endpoint.startswith(("http://", "https://")):
        raise InputError("AWS_ENDPOINT_URL must look like https://HOST or http://HOST:PORT")
    options: dict[str, Any] = {"allow_http": endpoint.startswith("http://")}
    options |= {name: value for name in _CLIENT_OPTIONS if (value := os.environ.get(f"AWS_{name.upper()}"))}
    if bundle := os.environ.get("AWS_CA_BUNDLE"):
        try:
            options["root_certificate"] = Path(bundle).read_bytes()
        except OSError as error:
            raise InputError(f"the file that AWS_CA_BUNDLE names cannot be read: {error.strerror}") from error
    return options
