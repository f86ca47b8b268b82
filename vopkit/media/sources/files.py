"""The files that a source is made of, on disk or inside a zip, and several parts read as one.

A zip's members are read where they lie. Nothing is unpacked to disk, so a member's name is never used as a path.
"""

import io
import struct
import threading
import zipfile
import zlib
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

from vopkit.errors import InputError

# Takes a position and a size that lie within a file, and gives at least one and at most that many bytes.
ReadAt = Callable[[int, int], bytes]

_LOCAL_HEADER = struct.Struct("<4s22xHH")  # signature, and the lengths of the name and the extra field
_CHECKPOINT_BYTES = 16 << 20
_COMPRESSED_CHUNK = 32 << 10
_SKIPPED_CHUNK = 1 << 20
_LONGEST_SHOWN_NAME = 80


def shown(name: str) -> str:
    """A file's name as it can stand in a message: printable, valid Unicode, and not endless."""
    text = "".join(letter if letter.isprintable() else "?" for letter in name[:_LONGEST_SHOWN_NAME])
    return text + "..." * (len(name) > _LONGEST_SHOWN_NAME)


class File:
    """A file on disk that is part of a source."""

    seeks_slowly = False

    def __init__(self, path: Path, name: str, size: int) -> None:
        self.path, self.name, self.size = path, name, size

    def __str__(self) -> str:
        return shown(self.name)

    @contextmanager
    def open(self) -> Iterator[ReadAt]:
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

    def __init__(self, path: Path, name: str, member: zipfile.ZipInfo) -> None:
        super().__init__(path, name, member.file_size)
        self.seeks_slowly = member.compress_type == zipfile.ZIP_DEFLATED
        self._header_at, self._packed_size, self._crc = member.header_offset, member.compress_size, member.CRC
        self._checkpoints: dict[int, _Checkpoint] = {}

    @contextmanager
    def open(self) -> Iterator[ReadAt]:
        with super().open() as read_zip:
            read_packed = partial(self._read_packed, read_zip, self._data_start(read_zip))
            read_unchecked = _Inflater(read_packed, self._checkpoints).read_at if self.seeks_slowly else read_packed
            checked = crc = 0

            def read_at(position: int, size: int) -> bytes:
                nonlocal checked, crc
                try:
                    data = read_unchecked(position, size)
                except zlib.error:
                    raise self._damaged() from None
                if position <= checked < position + len(data):
                    checked, crc = position + len(data), zlib.crc32(data[checked - position :], crc)
                if not data or (checked == self.size and crc != self._crc):
                    raise self._damaged()
                return data

            yield read_at

    def _data_start(self, read_zip: ReadAt) -> int:
        header = read_zip(self._header_at, _LOCAL_HEADER.size).ljust(_LOCAL_HEADER.size)
        signature, name_bytes, extra_bytes = _LOCAL_HEADER.unpack(header)
        if signature != b"PK\x03\x04":
            raise self._damaged()
        return int(self._header_at + _LOCAL_HEADER.size + name_bytes + extra_bytes)

    def _read_packed(self, read_zip: ReadAt, start: int, position: int, size: int) -> bytes:
        size = min(size, self._packed_size - position)
        return read_zip(start + position, size) if size > 0 else b""

    def _damaged(self) -> InputError:
        return InputError(f"the zip is damaged: {self} cannot be unpacked")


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

    def close(self) -> None:
        self._opened.close()
        super().close()


def joined(files: list[File]) -> JoinedFile:
    return JoinedFile((file.size for file in files), lambda number: files[number].open())


def read_span(file: io.RawIOBase, position: int, size: int) -> bytes:
    """Read `size` bytes, or fewer only at the file's end."""
    file.seek(position)
    chunks = []
    while size and (chunk := file.read(size)):
        chunks.append(chunk)
        size -= len(chunk)
    return b"".join(chunks)
