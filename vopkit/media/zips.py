"""The directory of an untrusted zip, after PKWARE's APPNOTE.TXT, 4.3. What it claims is checked before unpacking.

A zip may list a file for each frame, and macOS adds a hidden twin of each. The module zipfile takes several times the
time and memory for so many, and far more for a crafted directory. Here a file costs one string and a row of numbers.
"""

import heapq
import re
import struct
from array import array
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from vopkit.errors import InputError, LimitError
from vopkit.limits import Limits

STORED, DEFLATED = 0, 8

_MOST_DIRECTORY_BYTES = 128 << 20  # enough for a picture and its twin for each of the most frames
_ENTRIES_A_FRAME = 2
_SPARE_ENTRIES = 10_000
_LONGEST_NAME, _LONGEST_PATH = 255, 4096  # bytes
_LONGEST_SHOWN_NAME = 80
_HIDDEN = re.compile(r"/(?:__MACOSX/|\.(?!\./))")

_END = struct.Struct("<12xII2x")  # the directory's size and offset
_END_64 = struct.Struct("<4s36xQQ4s16x")  # the same in Zip64's record, and the signature of the locator that follows
_LONGEST_COMMENT = 0xFFFF
# The signature, flags, method, CRC, both sizes, the lengths of the name, extra fields and comment, and the offset.
_ENTRY = struct.Struct("<I4xHH4xIIIHHH8xI")
_ENTRY_SIGNATURE = int.from_bytes(b"PK\x01\x02", "little")
_LOCAL_HEADER_BYTES = 30
_ENCRYPTED = 1
_UNREADABLE = 1 << 16  # stands for the method of an encrypted file
_SEE_ZIP64 = 0xFFFFFFFF
_EXTRA_FIELD, _ZIP64_FIELD, _MOST_EXTRA_FIELDS = struct.Struct("<HH"), 1, 8
_LARGEST_SIZE = 2**62


class Member(NamedTuple):
    """A file's entry in a zip's directory."""

    method: int
    crc: int
    size: int
    packed_size: int
    offset: int  # of its local header


class ZipDirectory:
    """The files that a zip lists. A file is known by its place in `paths`.

    Args:
        path: The zip.
        damage_message: The message of the InputError if it is no zip, or a damaged one.

    Attributes:
        paths: The files' paths, with forward slashes, and without parts that are empty or a single dot.
    """

    def __init__(self, path: Path, damage_message: str) -> None:
        self.paths: list[str] = []
        self._rows = array("Q")
        with path.open("rb") as file:
            try:
                self._read_entries(*_read_directory(file))
            except (struct.error, EOFError):
                raise InputError(damage_message) from None

    def member(self, place: int) -> Member:
        return Member._make(self._rows[5 * place : 5 * place + 5])

    def sizes(self, places: Iterable[int]) -> list[int]:
        """Return how many bytes each of these files claims to unpack to."""
        return list(map(self._rows[2::5].__getitem__, places))

    def check_members(self, places: Iterable[int], kind: str = "") -> None:
        """Refuse any of these files that cannot be unpacked. A message has `kind` before the file's name."""
        paths, methods = self.paths, self._rows[::5]
        for place in places:
            if len(paths[place]) > _LONGEST_NAME // 4 and len(name_of(paths[place]).encode()) > _LONGEST_NAME:
                raise InputError(f"the name of {kind}{shown(name_of(paths[place]))} is too long")
            if methods[place] not in (STORED, DEFLATED):
                subject = kind + shown(name_of(paths[place]))
                raise InputError(f"{subject} is encrypted or compressed in an unusual way; make a plain zip")

    def _read_entries(self, directory: bytes, start: int, prefix_bytes: int) -> None:
        """The entries are counted here, since the count in the end record may be false or have overflowed."""
        entries_left = _ENTRIES_A_FRAME * Limits().max_frames + _SPARE_ENTRIES
        unpack, add_path, add_row = _ENTRY.unpack_from, self.paths.append, self._rows.extend
        at, end, fixed_bytes, room = 0, len(directory), _ENTRY.size, start
        while at < end:
            signature, flags, method, crc, packed, size, name_bytes, extra, comment, offset = unpack(directory, at)
            name_end = at + fixed_bytes + name_bytes
            raw, at = directory[at + fixed_bytes : name_end], name_end + extra + comment
            if extra and _SEE_ZIP64 in (size, packed, offset):
                size, packed, offset = _widened(directory[name_end : name_end + extra], size, packed, offset)
            room -= _LOCAL_HEADER_BYTES + name_bytes + packed  # none is left if files share their bytes, as in a bomb
            offset += prefix_bytes
            if signature != _ENTRY_SIGNATURE or room < 0 or not 0 <= offset < start or size > _LARGEST_SIZE or at > end:
                raise EOFError
            if (entries_left := entries_left - 1) < 0:
                raise LimitError("the zip lists far too many files (VOPKIT_MAX_FRAMES)")
            name = raw.decode() if raw.isascii() else _decoded(raw)
            if name_bytes > _LONGEST_PATH:
                raise LimitError(f"the path {shown(name)} in the zip is too long: the limit is {_LONGEST_PATH:,} bytes")
            if "\\" in name or "./" in name or "//" in name or "\0" in name:
                name = _normalised(name)
            if name and name[-1] != "/":
                add_path(name)
                add_row((_UNREADABLE if flags & _ENCRYPTED else method, crc, size, packed, offset))


def _read_directory(file: BinaryIO) -> tuple[bytes, int, int]:
    """Return the directory, its position, and the length of what was put before the zip, such as an unpacker."""
    tail_start = max(file.seek(0, 2) - _END_64.size - _END.size - _LONGEST_COMMENT, 0)
    file.seek(tail_start)
    tail = file.read()
    end = tail.rfind(b"PK\x05\x06", 0, max(len(tail) - _END.size + 4, 0))
    if end < 0:
        raise EOFError
    size, offset = _END.unpack_from(tail, end)
    if end >= _END_64.size:
        signature, size_64, offset_64, locator = _END_64.unpack_from(tail, end - _END_64.size)
        if (signature, locator) == (b"PK\x06\x06", b"PK\x06\x07"):
            end, size, offset = end - _END_64.size, size_64, offset_64
    if (start := tail_start + end - size) < 0:
        raise EOFError
    if size > _MOST_DIRECTORY_BYTES:
        raise LimitError(f"the zip lists far too many files: its directory is past {_MOST_DIRECTORY_BYTES:,} bytes")
    file.seek(start)
    return file.read(size), start, start - offset


def _widened(extra: bytes, *numbers: int) -> Iterator[int]:
    """Yield the sizes and the offset. Those that do not fit 32 bits follow one another in Zip64's extra field."""
    at = 0
    for _ in range(_MOST_EXTRA_FIELDS):
        kind, length = _EXTRA_FIELD.unpack_from(extra, at)
        at += _EXTRA_FIELD.size
        if kind == _ZIP64_FIELD:
            wide = iter(struct.unpack_from(f"<{numbers.count(_SEE_ZIP64)}Q", extra, at))
            return (next(wide) if number == _SEE_ZIP64 else number for number in numbers)
        at += length
    raise EOFError


def _decoded(name: bytes) -> str:
    """Finder writes UTF-8 without saying so, and Windows its old code page."""
    text = name.decode(errors="replace")
    return name.decode("cp437") if "\ufffd" in text else text


def _normalised(path: str) -> str:
    """Some programs on Windows write backslashes."""
    path = path.partition("\0")[0].replace("\\", "/")
    marked = "/" + path
    while (shorter := marked.replace("/./", "/").replace("//", "/")) != marked:
        marked = shorter
    return marked if path.startswith("/") else marked[1:]


def name_of(path: str) -> str:
    return path.rpartition("/")[2]


def is_hidden(path: str) -> bool:
    """Tell whether a relative path is, or is inside, something that a tool left, such as .git or __MACOSX."""
    return _HIDDEN.search(f"/{path}/") is not None


def shown(name: str) -> str:
    """A file's name as it can stand in a message: printable, valid Unicode, and not endless."""
    text = "".join(letter if letter.isprintable() else "?" for letter in name[:_LONGEST_SHOWN_NAME])
    return text + "..." * (len(name) > _LONGEST_SHOWN_NAME)


def first_two(paths: Iterable[str], suffix: str = "") -> str:
    """Name two of several paths in a message."""
    return " and ".join(shown(path or ".") + suffix for path in heapq.nsmallest(2, paths))


def check_unpacked_size(sizes: Iterable[int], most_bytes: int, things: str) -> None:
    if sum(sizes) > most_bytes:
        raise LimitError(f"the unpacked {things} are past the limit of {most_bytes:,} bytes (VOPKIT_MAX_UPLOAD_BYTES)")
