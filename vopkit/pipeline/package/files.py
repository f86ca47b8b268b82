"""The files of a package, in a folder or a zip, which may have wrapped it in folders of its own."""

import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import BinaryIO, cast

from vopkit.errors import InputError
from vopkit.media.zips import files_in, is_hidden
from vopkit.pipeline.package import manifest

_MOST_WRAPPERS = 8  # folders that are searched on disk, one inside the other


class PackageFiles:
    """Reads a package's files by their names in the package. No file stays open between two reads.

    Attributes:
        path: The zip, or the folder that holds the manifest.
    """

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise InputError(f"{path} does not exist")
        self._is_folder = path.is_dir()
        self.path = _unwrapped(path) if self._is_folder else path
        self._absolute = self.path.absolute()

    def read(self, name: str) -> bytes:
        with self.open(name) as file:
            return file.read()

    @contextmanager
    def open(self, name: str) -> Iterator[BinaryIO]:
        """Open a file. Damage to the zip, also if the block finds it, becomes an InputError."""
        problem = "is not a vopkit package" if name == manifest.FILE_NAME else "is damaged"
        subject = self.path.name if name == manifest.FILE_NAME else f"the package {self.path.name}"
        try:
            with self._open(name) as file:
                yield file
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{subject} {problem}: it holds no {name}") from None
        except (zipfile.BadZipFile, zlib.error, EOFError):
            raise InputError(f"{subject} {problem}: it is neither a folder nor a whole zip file") from None

    def _open(self, name: str) -> BinaryIO:
        if self._is_folder:
            return io.BufferedReader(_UnheldFile(self._absolute / name))
        status = self._absolute.stat()
        try:
            archive, members = _archive(self._absolute, (status.st_size, status.st_ino, status.st_mtime_ns))
            return cast(BinaryIO, archive.open(members[name]))
        except KeyError:
            raise FileNotFoundError from None
        except RuntimeError:
            raise InputError(f"{self.path.name} is encrypted, or compressed in an unusual way") from None


def _unwrapped(folder: Path) -> Path:
    level = [folder]
    for _ in range(_MOST_WRAPPERS + 1):
        if found := [inner for inner in level if os.path.isfile(inner / manifest.FILE_NAME)]:  # noqa: PTH113
            _check_only_one([inner.relative_to(folder).as_posix() for inner in found], folder)
            return found[0]
        if len(level) != 1:
            break
        level = [inner for inner in level[0].glob("*/") if not is_hidden(PurePosixPath(inner.name))]
    return folder


@lru_cache(maxsize=4)
def _archive(path: Path, _identity: tuple[int, ...]) -> tuple[zipfile.ZipFile, dict[str, zipfile.ZipInfo]]:
    """Cache a zip's directory. It lists every frame, so reading it for each would take quadratic time."""
    archive = zipfile.ZipFile(_UnheldFile(path))
    files = dict(files_in(archive))
    roots = [name.parent for name in files if name.name == manifest.FILE_NAME and not is_hidden(name)]
    depth = min((len(root.parts) for root in roots), default=0)
    roots = [root for root in roots if len(root.parts) == depth]
    _check_only_one([str(root) for root in roots], path)
    return archive, {
        "/".join(name.parts[depth:]): member
        for name, member in files.items()
        if roots and name.parts[:depth] == roots[0].parts
    }


def _check_only_one(packages: list[str], path: Path) -> None:
    if len(packages) > 1:
        first, second, *_ = sorted(packages)
        raise InputError(f"{path.name} holds {len(packages)} packages, such as {first} and {second}; open one of them")


class _UnheldFile(io.RawIOBase):
    """A file that is open only during each read: it may be deleted meanwhile, and forks share no position."""

    def __init__(self, path: Path) -> None:
        self._path, self._size, self._position = path, path.stat().st_size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        if position < 0:
            raise zipfile.BadZipFile
        self._position = position
        return position

    def read(self, size: int = -1, /) -> bytes:
        with self._path.open("rb") as file:
            file.seek(min(self._position, self._size))
            data = file.read(min(size, self._size))
        self._position += len(data)
        return data

    def readall(self) -> bytes:
        return self.read()

    def readinto(self, buffer: memoryview, /) -> int:  # type: ignore[override]
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)
