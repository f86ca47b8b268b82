"""The files that a source is made of, on disk or inside a zip, and several parts read as one.

A zip's members are read where they lie.
"""

import io
import struct
import threading
import zlib
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

from vopkit.errors import InputError
from vopkit.media.zips import DEFLATED, ZipDirectory, name_of, shown

# Takes a position and a size that lie within a file, and gives at least one and at most that many bytes.
ReadAt = Callable[[int, int], bytes]

_LOCAL_HEADER = struct.Struct("<4s22xHH")  # signature, and the lengths of the name and the extra field
_CHECKPOINT_BYTES = 16 << 20
_COMPRESSED_CHUNK = 32 << 10
_SKIPPED_CHUNK = 1 << 20


class File:
    """A file on disk that is part of a source."""

    seeks_slowly = False

    def __init__(self, path: Path, name: str, size: int) -> None:
        self.path, self.name, self.size = path, name, size

    def __str__(self) -> str:
        return shown(self.name)

    def open(self) -> AbstractContextManager[ReadAt]:
        return self._open_path()

    @contextmanager
    def _open_path(self) -> Iterator[ReadAt]:
        try:
            file = io.FileIO(self.path)
        except OSError as error:
            raise InputError(f"{self} cannot be read: {error.strerror}") from None
        lock = threading.Lock()  # Windows has no os.pread

        def read_at(position: int, size: int) -> bytes:
            with lock:
                file.seek(position)
                if data := file.read(size):
                    return data
            raise InputError(f"{self} is cut short, or has changed since it was listed")

        with file:
            yield read_at


class ZipMember(File):
    """A stored or deflated member of the zip at `path`. Its CRC is checked whenever it is read from start to end."""

    def __init__(self, path: Path, directory: ZipDirectory, place: int) -> None:
        self._member = directory.member(place)
        super().__init__(path, name_of(directory.paths[place]), self._member.size)
        self.seeks_slowly = self._member.method == DEFLATED
        self._checkpoints: dict[int, _Checkpoint] = {}

    @contextmanager
    def open(self) -> Iterator[ReadAt]:
        member = self._member
        with self._open_path() as read_zip:
            read_packed = partial(_read_part, read_zip, self._data_start(read_zip, member.offset), member.packed_size)
            read_unchecked = self._unpacker(read_packed, member.method)
            checked = crc = 0

            def read_at(position: int, size: int) -> bytes:
                nonlocal checked, crc
                try:
                    data = read_unchecked(position, size)
                except zlib.error:
                    raise self._damaged() from None
                if position <= checked < position + len(data):
                    checked, crc = position + len(data), zlib.crc32(data[checked - position :], crc)
                if not data or (checked == self.size and crc != member.crc):
                    raise self._damaged()
                return data

            yield read_at

    def _unpacker(self, read_packed: ReadAt, method: int) -> ReadAt:
        return _Inflater(read_packed, self._checkpoints).read_at if method == DEFLATED else read_packed

    def _data_start(self, read_zip: ReadAt, header_at: int) -> int:
        header = read_zip(header_at, _LOCAL_HEADER.size).ljust(_LOCAL_HEADER.size)
        signature, name_bytes, extra_bytes = _LOCAL_HEADER.unpack(header)
        if signature != b"PK\x03\x04":
            raise self._damaged()
        return int(header_at + _LOCAL_HEADER.size + name_bytes + extra_bytes)

    def _damaged(self) -> InputError:
        return InputError(f"the zip is damaged: {self} cannot be unpacked")


class ZipMembers(Sequence[File]):
    """Some of a zip's files. There may be one for each frame, so an object is made only when it is asked for."""

    def __init__(self, path: Path, directory: ZipDirectory, places: list[int]) -> None:
        self._path, self._directory, self._places = path, directory, places

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, number: int) -> File:  # type: ignore[override]
        return ZipMember(self._path, self._directory, self._places[number])


def _read_part(read_at: ReadAt, start: int, length: int, position: int, size: int) -> bytes:
    size = min(size, length - position)
    return read_at(start + position, size) if size > 0 else b""


_Checkpoint = tuple[int, Any]  # the count of compressed bytes used, and zlib's state there


class _Inflater:
    """Random access to deflated data. Its readers share checkpoints, so a seek inflates from the nearest one."""

    def __init__(self, read_packed: ReadAt, checkpoints: dict[int, _Checkpoint]) -> None:
        self._read_packed, self._checkpoints = read_packed, checkpoints
        self._restore(0)

    def read_at(self, position: int, size: int) -> bytes:
        """The result is empty if the data ends early."""
        nearest = min(position // _CHECKPOINT_BYTES, len(self._checkpoints))
        if not nearest * _CHECKPOINT_BYTES <= self._position <= position:
            self._restore(nearest)
        while self._position < position:
            if not self._inflate(min(position - self._position, _SKIPPED_CHUNK)):
                return b""
        return self._inflate(size)

    def _restore(self, number: int) -> None:
        self._used, state = self._checkpoints[number] if number else (0, zlib.decompressobj(-zlib.MAX_WBITS))
        self._state, self._position = state.copy(), number * _CHECKPOINT_BYTES

    def _inflate(self, size: int) -> bytes:
        size = min(size, _CHECKPOINT_BYTES - self._position % _CHECKPOINT_BYTES)
        data = b""
        while not data and not self._state.eof:
            packed = self._read_packed(self._used, _COMPRESSED_CHUNK)
            data = self._state.decompress(packed, size)
            self._used += len(packed) - len(self._state.unconsumed_tail)
            if not packed:
                break
        self._position += len(data)
        if data and self._position % _CHECKPOINT_BYTES == 0:
            self._checkpoints.setdefault(self._position // _CHECKPOINT_BYTES, (self._used, self._state.copy()))
        return data


class JoinedFile(io.RawIOBase):
    """Parts of known sizes as one seekable file. A part is opened only when it is read, and no read spans two."""

    def __init__(self, sizes: Iterable[int], open_part: Callable[[int], AbstractContextManager[ReadAt]]) -> None:
        self._opened = ExitStack()
        self._starts, self._open_part = list(accumulate(sizes, initial=0)), open_part
        self._position, self._part = 0, -1

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        self._position = max((0, self._position, self._starts[-1])[whence] + offset, 0)
        return self._position

    def read(self, size: int = -1, /) -> bytes:
        if size < 0:
            return self.readall()
        if size == 0 or self._position >= self._starts[-1]:
            return b""
        part = bisect_right(self._starts, self._position) - 1
        if part != self._part:
            self._opened.close()
            self._part = -1
            self._read_at, self._part = self._opened.enter_context(self._open_part(part)), part
        data = self._read_at(self._position - self._starts[part], min(size, self._starts[part + 1] - self._position))
        self._position += len(data)
        return data

    def readinto(self, buffer: memoryview, /) -> int:  # type: ignore[override]
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._opened.close()
        super().close()


def joined(files: Sequence[File]) -> JoinedFile:
    return JoinedFile((file.size for file in files), lambda number: files[number].open())


def read_span(file: io.RawIOBase, position: int, size: int) -> bytes:
    """Read `size` bytes, or fewer only at the file's end."""
    file.seek(position)
    chunks = []
    while size and (chunk := file.read(size)):
        chunks.append(chunk)
        size -= len(chunk)
    return b"".join(chunks)
