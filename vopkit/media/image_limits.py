"""Limits on the structure of an image file, which keep the cost of reading it in proportion to its size.

Pillow limits the count of pixels alone. It reads chunks, markers and tags in Python, inflates each compressed chunk,
and copies each tag's value even where all tags share their bytes.
"""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from PIL import ExifTags, Image

from vopkit.errors import LimitError

_MOST_HEADER_READS, _READS_A_ROW, _BYTES_A_ROW = 10_000, 128, 1 << 16
_MOST_ROWS = 4096  # that add to the allowance; a header may claim any height
_MOST_PASSES, _SPARE_BYTES = 4, 1 << 20  # Pillow reads a TIFF's tags more than once
_MOST_SCANS = _MOST_COMPRESSED_CHUNKS = 200
_MOST_CHUNKS = 100_000
_CHUNK_HEAD, _COMPRESSED_CHUNKS = struct.Struct(">I4s"), (b"iCCP", b"zTXt", b"iTXt")
_SCAN = re.compile(rb"\xff\xda\0[\x08\x0a\x0c\x0e][\x01-\x04]")
_SEGMENT = re.compile(rb"\xff([\xc0-\xc7\xc9-\xcf\xda-\xef\xfe])(..)", re.DOTALL)  # a marker that has a length
_EXIF = b"Exif\0\0"
_EXIF_PREFIXES = re.compile(b"(?:%s)*+" % _EXIF)

# TIFF 6.0, section 2. Exif has the same structure.
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8}
_BYTE_TYPES = (1, 2, 7)
_Tag = ExifTags.Base
_LISTS = (_Tag.StripOffsets, _Tag.TileOffsets, _Tag.ColorMap, _Tag.BitsPerSample)  # of numbers, whatever their type
_DIRECTORIES = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo, ExifTags.IFD.Interop)
_MOST_NUMBERS, _NUMBERS_A_TAG = 300_000, 10
_LONGEST_TILE_SIDE = 8192


class CostlyImageError(LimitError):
    """An image file would take far longer to read than its size warrants. The message is what it has too many of."""


class MeteredImageFile(io.BytesIO):
    """An image file's bytes, for Pillow to read. It raises CostlyImageError when that takes too many steps."""

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self._reads_left, self._bytes_left = _MOST_HEADER_READS, _MOST_PASSES * len(data) + _SPARE_BYTES
        if data.startswith(b"\x89PNG"):
            _check_png(data)
        elif data.startswith(b"\xff\xd8"):
            _check_jpeg(data)
        else:
            _check_tags(data)

    def allow_rows(self, rows: int) -> None:
        """Allow for the pixels, once the header has been read."""
        self._reads_left += _READS_A_ROW * min(rows, _MOST_ROWS)
        self._bytes_left += _BYTES_A_ROW * min(rows, _MOST_ROWS)

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        self._reads_left -= 1
        self._bytes_left -= len(data)
        if self._reads_left < 0 or self._bytes_left < 0:
            raise CostlyImageError("chunks, markers or runs")
        return data


def check_exif(image: Image.Image) -> None:
    """Check the Exif data of an image that is loaded, before Pillow parses it."""
    if isinstance(exif := image.info.get("exif"), bytes):
        _check_tags(exif)
    elif text := image.info.get("Raw profile type exif"):  # ImageMagick's, in a PNG
        _check_tags(bytes.fromhex("".join(text.split("\n")[3:])))


def _check_png(data: bytes) -> None:
    at, compressed = 8, 0
    for _ in range(_MOST_CHUNKS):
        if at + _CHUNK_HEAD.size > len(data):
            return
        length, kind = _CHUNK_HEAD.unpack_from(data, at)
        if kind == b"IEND":
            return
        if (compressed := compressed + (kind in _COMPRESSED_CHUNKS)) > _MOST_COMPRESSED_CHUNKS:
            raise CostlyImageError("compressed chunks of metadata")
        at += _CHUNK_HEAD.size + length + 4  # and its CRC
    raise CostlyImageError("chunks")


def _check_jpeg(data: bytes) -> None:
    """Each scan is a pass over all the pixels. Pillow parses Exif data and a list of previews as it opens the file."""
    if any(islice(_SCAN.finditer(data), _MOST_SCANS, None)):
        raise CostlyImageError("scans")
    exif, previews, at = [], b"", 2
    for _ in range(_MOST_HEADER_READS):
        if not (segment := _SEGMENT.search(data, at)) or segment[1] == b"\xda":
            break
        at = segment.end() + max(int.from_bytes(segment[2]) - 2, 0)
        body = data[segment.end() : at]
        if segment[1] == b"\xe1" and body.startswith(_EXIF):
            exif.append(body.removeprefix(_EXIF))
        elif segment[1] == b"\xe2" and body.startswith(b"MPF\0"):
            previews = body[4:]
    _check_tags(b"".join(exif))
    _check_tags(previews)


def _check_tags(data: bytes) -> None:
    start = _EXIF_PREFIXES.match(data).end()  # type: ignore[union-attr]
    if start > _MOST_PASSES * len(_EXIF):  # Pillow copies all the data to remove each prefix
        raise CostlyImageError("tags")
    numbers = size = 0
    for tag, kind, count, first in _tags(memoryview(data)[start:]):
        numbers += _NUMBERS_A_TAG + (count if kind not in _BYTE_TYPES or tag in _LISTS else 0)
        size += count * _TYPE_BYTES.get(kind, 0)
        if numbers > _MOST_NUMBERS or size > len(data) + _SPARE_BYTES:
            raise CostlyImageError("tags")
        if tag in (_Tag.TileWidth, _Tag.TileLength) and first > _LONGEST_TILE_SIDE:
            raise CostlyImageError("pixels in a tile")


def _tags(data: memoryview) -> Iterator[tuple[int, int, int, int]]:
    """Yield the number, type, count and first value of each tag that describes the first image, if `data` is TIFF."""
    if bytes(data[:2]) not in (b"II", b"MM") or len(data) < 16:
        return
    order = "<" if data[0] == ord("I") else ">"
    is_big = data[2] == 43  # as Pillow tells BigTIFF
    word = 8 if is_big else 4
    counter, entry = struct.Struct(order + "HQ"[is_big]), struct.Struct(order + ("HHQ" if is_big else "HHI"))

    def number(at: int, length: int) -> int:
        return int.from_bytes(data[at : at + length], "little" if order == "<" else "big")

    directories = [number(word, word)]
    seen = set(directories)
    for directory in directories:
        with suppress(struct.error, OverflowError):  # Pillow too keeps the tags that come before damage
            for place in range(counter.unpack_from(data, directory)[0]):
                at = directory + counter.size + place * (entry.size + word)
                tag, kind, count = entry.unpack_from(data, at)
                unit, at = _TYPE_BYTES.get(kind, 0), at + entry.size
                if count * unit > word and (at := number(at, word)) + count * unit > len(data):
                    break
                yield tag, kind, count if unit else 0, number(at, unit)
                if tag in _DIRECTORIES and number(at, unit) not in seen:  # some cameras write a loop
                    seen.add(number(at, unit))
                    directories.append(number(at, unit))
