"""Videos, indexes and packages, by key, in a local folder or a bucket."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from obstore.exceptions import BaseError
from obstore.store import LocalStore, ObjectStore, S3Store

from vopkit.errors import InputError
from vopkit.settings import Settings

_CHUNK_BYTES = 2**20


class StoredFile(NamedTuple):
    key: str
    size: int


class Files:
    """A missing key raises FileNotFoundError.

    In a local folder, `move_in` and `local_path` spare the copy that a bucket needs: a video may be 20 GiB.
    """

    def __init__(self, settings: Settings) -> None:
        self._store = _open_store(settings)
        self._root = self._store.prefix if isinstance(self._store, LocalStore) else None

    def move_in(self, path: Path, key: str) -> None:
        if self._root is None:
            self._store.put(key, path)
            path.unlink()
        else:
            (self._root / key).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(path, self._root / key)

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
        return self._store.head(key)["size"]

    def read(self, key: str) -> bytes:
        return b"".join(self.chunks(key))

    def chunks(self, key: str, span: range | None = None) -> Iterator[bytes]:
        """The file, or the bytes of it in `span`, a piece at a time."""
        answer = self._store.get(key, options={"range": (span.start, span.stop)} if span else None)
        for chunk in answer.stream(min_chunk_size=_CHUNK_BYTES):
            yield bytes(chunk)

    def under(self, folder: str) -> list[StoredFile]:
        return sorted(StoredFile(entry["path"], entry["size"]) for batch in self._store.list(folder) for entry in batch)

    def delete_folder(self, folder: str) -> None:
        if self._root is not None:
            shutil.rmtree(self._root / folder, ignore_errors=True)
            return
        for batch in self._store.list(folder, chunk_size=1000):
            self._store.delete([entry["path"] for entry in batch])

    def check(self) -> None:
        """Raise unless the storage can be written to."""
        self._store.put("ready", b"ready")


def _open_store(settings: Settings) -> ObjectStore:
    url = settings.storage_url
    try:
        if url is None:
            return LocalStore(settings.data_dir / "files", mkdir=True)
        if url.startswith("file://"):
            return LocalStore.from_url(url, mkdir=True)
        if url.startswith("s3://"):
            return S3Store.from_url(url)
    except (BaseError, OSError, ValueError) as error:
        raise InputError(f"the storage cannot be opened: {str(error).splitlines()[0]}") from error
    raise InputError("VOPKIT_STORAGE_URL must look like file:///FOLDER or s3://BUCKET/PREFIX")
