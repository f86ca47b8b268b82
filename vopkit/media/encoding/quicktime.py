"""The languages of a QuickTime movie's sound tracks.

FFmpeg writes only those codes that are in its table of Macintosh languages, which lacks many, such as "deu". The same
field may hold any ISO 639-2 code, so it is filled in afterwards.
"""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_MEDIA_HEADER = (b"moov", b"trak", b"mdia", b"mdhd")
_LANGUAGE_FROM_END = 4  # in either version of the media header


def set_languages(path: Path, languages: dict[int, str]) -> None:
    """Give tracks, by their place in the file, their codes of three lower-case letters."""
    with path.open("r+b") as file:
        ends = list(_atom_ends(file, 0, path.stat().st_size, _MEDIA_HEADER))
        for track, code in languages.items():
            first, second, third = (letter - 0x60 for letter in code.encode("ascii"))
            file.seek(ends[track] - _LANGUAGE_FROM_END)
            file.write((first << 10 | second << 5 | third).to_bytes(2))


def _atom_ends(file: BinaryIO, at: int, end: int, kinds: tuple[bytes, ...]) -> Iterator[int]:
    """Where each atom ends that is reached through these kinds, each inside the one before."""
    while at < end:
        file.seek(at)
        size, kind = struct.unpack(">I4s", file.read(8))
        if size == 1:
            size = int.from_bytes(file.read(8))
        following = at + size if size else end
        if kind == kinds[0]:
            yield from _atom_ends(file, file.tell(), following, kinds[1:]) if kinds[1:] else [following]
        at = following
