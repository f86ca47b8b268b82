"""The files of a package, in a folder or a zip, which may have wrapped it in folders of its own."""

import bz2
import io
import lzma
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from vopkit.errors import InputError, LimitError
from vopkit.limits import Limits
from vopkit.media.sources.files import File, JoinedFile, ReadAt, ZipMember, joined
from vopkit.media.zips import ZipDirectory, first_two, is_hidden, name_of
from vopkit.pipeline.package import manifest

_MOST_WHOLE_BYTES = 128 << 20  # of a file that is held in memory, unless frames may be larger
_MOST_BYTES_A_PIXEL = 8
_UNPACKED_WHOLE = (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_MOST_FRAMING_BYTES = 1024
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
            size = file.seek(0, io.SEEK_END)
            _check_fits_memory(name, size)
            file.seek(0)
            return file.read(size)

    @contextmanager
    def open(self, name: str) -> Iterator[BinaryIO]:
        """Open a file. Damage to the zip, also if the block finds it, is an InputError."""
        problem = "is not a vopkit package" if name == manifest.FILE_NAME else "is damaged"
        subject = self.path.name if name == manifest.FILE_NAME else f"the package {self.path.name}"
        try:
            with io.BufferedReader(self._open(name)) as file:
                yield file
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            raise InputError(f"{subject} {problem}: it holds no {name}") from None

    def _open(self, name: str) -> JoinedFile:
        if self._is_folder:
            path = self._absolute / name
            return joined([_UnheldFile(path, name, path.stat().st_size)])
        status = self._absolute.stat()
        directory, places = _archive(self._absolute, (status.st_size, status.st_ino, status.st_mtime_ns))
        if name not in places:
            raise FileNotFoundError
        if directory.member(places[name]).method not in _UNPACKED_WHOLE:
            directory.check_members([places[name]], f"in {self.path.name}, ")
        return joined([_UnheldMember(self._absolute, directory, places[name])])


def _check_fits_memory(name: str, size: int) -> None:
    if size > _MOST_WHOLE_BYTES:  # reading the settings takes longer than reading an ordinary file
        limits = Limits()
        if size > _MOST_BYTES_A_PIXEL * limits.max_frame_width * limits.max_frame_height:
            raise LimitError(f"the package's {name} has {size:,} bytes, past the limit of {_MOST_WHOLE_BYTES:,}")


def _unwrapped(folder: Path) -> Path:
    level = [folder]
    for _ in range(_MOST_WRAPPERS + 1):
        if found := [inner for inner in level if os.path.isfile(inner / manifest.FILE_NAME)]:  # noqa: PTH113
            _check_only_one([inner.relative_to(folder).as_posix() for inner in found], folder)
            return found[0]
        if len(level) != 1:
            break
        level = [inner for inner in level[0].glob("*/") if not is_hidden(inner.name)]
    return folder


@lru_cache(maxsize=4)
def _archive(path: Path, _identity: tuple[int, ...]) -> tuple[ZipDirectory, dict[str, int]]:
    """Cache a zip's directory. It lists every frame, so reading it for each would take quadratic time."""
    directory = ZipDirectory(path, f"{path.name} is not a vopkit package: it is neither a folder nor a whole zip file")
    found = {name for name in directory.paths if name_of(name) == manifest.FILE_NAME and not is_hidden(name)}
    depth = min((name.count("/") for name in found), default=0)
    roots = [name.removesuffix(manifest.FILE_NAME) for name in found if name.count("/") == depth]
    _check_only_one([root.removesuffix("/") for root in roots], path)
    paths = enumerate(directory.paths if roots else [])
    return directory, {name.removeprefix(roots[0]): place for place, name in paths if name.startswith(roots[0])}


def _check_only_one(packages: list[str], path: Path) -> None:
    if len(packages) > 1:
        raise InputError(f"{path.name} holds {len(packages)} packages, such as {first_two(packages)}; open one of them")


class _UnheldFile(File):
    """A file that is open only during each read: it may be deleted meanwhile, and forks share no position."""

    @contextmanager
    def _open_path(self) -> Iterator[ReadAt]:
        def read_at(position: int, size: int) -> bytes:
            with File._open_path(self) as read_once:
                return read_once(position, size)

        yield read_at


class _UnheldMember(_UnheldFile, ZipMember):
    """A file of a zipped package. bzip2 and LZMA allow no seeking, so such a file is unpacked whole."""

    def _unpacker(self, read_packed: ReadAt, method: int) -> ReadAt:
        if method not in _UNPACKED_WHOLE:
            return super()._unpacker(read_packed, method)
        _check_fits_memory(self.name, self.size)
        packed = read_packed(0, 2 * self.size + _MOST_FRAMING_BYTES)
        try:
            if method == zipfile.ZIP_BZIP2:
                data = bz2.BZ2Decompressor().decompress(packed, self.size)
            else:  # the five bytes of properties and an unknown size make the header of an .lzma file
                unpacker = lzma.LZMADecompressor(lzma.FORMAT_ALONE, memlimit=2 * _MOST_WHOLE_BYTES)
                data = unpacker.decompress(packed[4:9] + 8 * b"\xff" + packed[9:], self.size)
        except (OSError, lzma.LZMAError):
            raise self._damaged() from None
        return lambda position, size: data[position : position + size]
