"""The directory of an untrusted zip, after PKWARE's APPNOTE.TXT, 4.3. What it claims is checked before unpacking.

A zip may list a file for each frame, and macOS adds a hidden twin of each. The module zipfile takes several times the
time and memory for so many, and far more for a crafted directory. Here a file costs one string and a row of numbers.
"""

import heapq
import re
import struct
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vopkit.errors import InputError, LimitError
from vopkit.limits import Limits

STORED, DEFLATED = 0, 8

_MOST_DIRECTORY_BYTES = 128 << 20  # enough for a picture and its twin for each of the most frames
_ENTRIES_A_FRAME = 2
_SPARE_ENTRIES = 10_000
_LONGEST_NAME, _LONGEST_PATH = 255, 4096  # bytes
_LONGEST_SHOWN_NAME = 80
_BATCH_BYTES, _BATCH_PATHS = 1 << 18, 500  # little enough for one call, which stops all other threads
HIDDEN = re.compile(r"/(?:__MACOSX/|\.(?!\./))")

_END = struct.Struct("<12xII2x")  # the directory's size and offset
_END_64 = struct.Struct("<4s36xQQ4s16x")  # the same in Zip64's record, and the signature of the locator that follows
_LONGEST_COMMENT = 0xFFFF
_ENTRY = np.dtype(
    {
        "names": ["signature", "flags", "method", "crc", "packed_size", "size", "name_bytes", "extra_bytes", "offset"],
        "formats": ["<u4", "<u2", "<u2", "<u4", "<u4", "<u4", "<u2", "<u2", "<u4"],
        "offsets": [0, 8, 10, 16, 20, 24, 28, 30, 42],
    }
)
_LENGTHS = struct.Struct("<28xHHH12x")  # of an entry's name, extra fields and comment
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
        with path.open("rb") as file:
            try:
                self._rows = self._read_entries(*_read_directory(file))
            except (struct.error, EOFError):
                raise InputError(damage_message) from None

    def member(self, place: int) -> Member:
        return Member._make(self._rows[place].tolist())

    def sizes(self, places: Sequence[int]) -> list[int]:
        """Return how many bytes each of these files claims to unpack to."""
        return list(self._rows[places, Member._fields.index("size")].tolist())

    def check_members(self, places: Sequence[int], kind: str = "") -> None:
        """Refuse any of these files that cannot be unpacked. A message has `kind` before the file's name."""
        for path in map(self.paths.__getitem__, places):
            if len(path) > _LONGEST_NAME // 4 and len(name_of(path).encode()) > _LONGEST_NAME:
                raise InputError(f"the name of {kind}{shown(name_of(path))} is too long")
        is_readable = np.isin(self._rows[places, Member._fields.index("method")], (STORED, DEFLATED))
        if not is_readable.all():
            subject = kind + shown(name_of(self.paths[places[int(is_readable.argmin())]]))
            raise InputError(f"{subject} is encrypted or compressed in an unusual way; make a plain zip")

    def _read_entries(self, directory: bytes, start: int, prefix_bytes: int) -> np.ndarray:
        """Fill `paths`, and return a row with the fields of `Member` for each."""
        rows, room = [np.empty((0, len(Member._fields)), np.int64)], float(start)
        for positions in _entry_positions(directory):
            entries = sliding_window_view(np.frombuffer(directory, np.uint8), _ENTRY.itemsize)[positions]
            entries = entries.view(_ENTRY)[:, 0]
            name_starts = positions + _ENTRY.itemsize
            name_ends = name_starts + entries["name_bytes"]
            members = _members(directory, entries, name_ends, prefix_bytes)
            *_, packed_sizes, offsets = members.T
            # No room is left if files share their bytes, as in a bomb.
            room -= (_LOCAL_HEADER_BYTES + name_ends - name_starts + packed_sizes).sum(dtype=float)
            is_sound = (entries["signature"] == _ENTRY_SIGNATURE) & (offsets >= 0) & (offsets < start)
            if room < 0 or not is_sound.all():
                raise EOFError
            names = [directory[first:end] for first, end in zip(name_starts.tolist(), name_ends.tolist(), strict=True)]
            if len(longest := max(names, key=len)) > _LONGEST_PATH:
                name = shown(longest.decode(errors="replace"))
                raise LimitError(f"the path {name} in the zip is too long: the limit is {_LONGEST_PATH:,} bytes")
            paths = _normalised(_decoded(names))
            is_file = [path[-1:] not in "/" for path in paths]
            self.paths += compress(paths, is_file)
            rows.append(members[is_file])
        return np.concatenate(rows)


def _entry_positions(directory: bytes) -> Iterator[np.ndarray]:
    """Yield where the entries begin, in batches. They are counted, since the end record's count may be false."""
    entries_left, at = _ENTRIES_A_FRAME * Limits().max_frames + _SPARE_ENTRIES, 0
    lengths_at, fixed_bytes = _LENGTHS.unpack_from, _LENGTHS.size
    while at < len(directory):
        positions, end = [], min(at + _BATCH_BYTES, len(directory))
        while at < end:
            positions.append(at)
            name, extra, comment = lengths_at(directory, at)
            at += fixed_bytes + name + extra + comment
        if at > len(directory):
            raise EOFError
        yield np.array(positions)
        if (entries_left := entries_left - len(positions)) < 0:
            raise LimitError("the zip lists far too many files (VOPKIT_MAX_FRAMES)")


def _members(directory: bytes, entries: np.ndarray, name_ends: np.ndarray, prefix_bytes: int) -> np.ndarray:
    members = np.column_stack([entries[field] for field in Member._fields]).astype(np.int64)
    methods, numbers = members[:, 0], members[:, 2:]
    methods[entries["flags"] & _ENCRYPTED > 0] = _UNREADABLE
    wide = (numbers == _SEE_ZIP64).any(axis=1) & (entries["extra_bytes"] > 0)
    if wide.any():
        spans = zip(
            name_ends[wide].tolist(), entries["extra_bytes"][wide].tolist(), numbers[wide].tolist(), strict=True
        )
        numbers[wide] = [_widened(directory[first : first + length], narrow) for first, length, narrow in spans]
    if abs(prefix_bytes) > _LARGEST_SIZE:
        raise EOFError
    members[:, -1] += prefix_bytes
    return members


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


def _widened(extra: bytes, numbers: list[int]) -> list[int]:
    """Return the sizes and the offset. Those that do not fit 32 bits follow one another in Zip64's extra field."""
    at = 0
    for _ in range(_MOST_EXTRA_FIELDS):
        kind, length = _EXTRA_FIELD.unpack_from(extra, at)
        at += _EXTRA_FIELD.size
        if kind == _ZIP64_FIELD:
            wide = list(struct.unpack_from(f"<{numbers.count(_SEE_ZIP64)}Q", extra, at))
            if max(wide) < _LARGEST_SIZE:
                return [wide.pop(0) if number == _SEE_ZIP64 else number for number in numbers]
        at += length
    raise EOFError


def _decoded(names: list[bytes]) -> str:
    """Return the names with NUL between them. Finder writes UTF-8 without saying so, and Windows its old code page."""
    joined = b"\0".join(name.partition(b"\0")[0] for name in names)
    text = joined.decode(errors="replace")
    if "\ufffd" not in text:
        return text
    readings = zip(text.split("\0"), joined.decode("cp437").split("\0"), strict=True)
    return "\0".join(old if "\ufffd" in utf8 else utf8 for utf8, old in readings)


def _normalised(paths: str) -> list[str]:
    """Split and tidy what `_decoded` gives. Some programs on Windows write backslashes."""
    marked = "\0" + paths.replace("\\", "/")
    while (shorter := marked.replace("/./", "/").replace("//", "/")) != marked:
        marked = shorter
    return marked.replace("\0./", "\0").split("\0")[1:]


def places_with(pattern: re.Pattern[str], paths: Sequence[str]) -> set[int]:
    """Return the places of the paths in which `pattern` is found, given a slash before and after each."""
    places: set[int] = set()
    for first in range(0, len(paths), _BATCH_PATHS):
        batch = paths[first : first + _BATCH_PATHS]
        if pattern.search(f"/{'/'.join(batch)}/"):  # which spares most batches a search of each path
            places.update(place for place, path in enumerate(batch, first) if pattern.search(f"/{path}/"))
    return places


def name_of(path: str) -> str:
    return path.rpartition("/")[2]


def is_hidden(path: str) -> bool:
    """Tell whether a relative path is, or is inside, something that a tool left, such as .git or __MACOSX."""
    return HIDDEN.search(f"/{path}/") is not None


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
