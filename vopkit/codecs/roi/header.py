"""The header of a `.vkr` file, and the order of passes that it sets."""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple, Self

from vopkit.codecs.roi.wavelet import Shape, level_count
from vopkit.codecs.roi.zerotrees import Pass, longest_payload
from vopkit.errors import InputError
from vopkit.limits import Limits

MAGIC = b"\x89VKR"
VERSION = 1
LARGEST_FIELD = 0xFFFF  # of a side, and of each term of the pixel aspect ratio

_FIELDS = struct.Struct("<4sB4H4BHI")
_CHECKSUM_BYTES = 4
HEADER_BYTES = _FIELDS.size + _CHECKSUM_BYTES
_PLANES_OVER_LEVELS = 8  # 8-bit samples need no more, as a level at most doubles the coefficients
_REGION, _REST = 0, -1


class Header(NamedTuple):
    """The fields of the header. `planes` and `lead` count bit planes."""

    width: int
    height: int
    pixel_width: int
    pixel_height: int
    planes: int
    region_level: int = 0  # 0 for no region
    first_passes: int = 0  # the paper's I
    lead: int = 0
    region_bytes: int = 0
    payload_bytes: int = 0

    @property
    def shape(self) -> Shape:
        return self.height, self.width

    @property
    def file_bytes(self) -> int:
        return HEADER_BYTES + self.region_bytes + self.payload_bytes

    def passes(self) -> Iterator[Pass]:
        """Yield the passes in file order: the region's first passes, then the rest's, and then both in turn.

        During the region's first passes, the rest follows `lead` bit planes behind. A lead of `first_passes` gives the
        paper's order.
        """
        planes = range(self.planes - 1, -1, -1)
        first, together = planes[: self.first_passes], planes[self.first_passes :]
        waiting = list(first)
        for plane in first:
            yield _REGION, plane
            if waiting[0] - plane >= self.lead:
                yield _REST, waiting.pop(0)
        yield from ((_REST, plane) for plane in waiting)
        for plane in together:
            if self.region_level:
                yield _REGION, plane
            yield _REST, plane

    def to_bytes(self) -> bytes:
        fields = _FIELDS.pack(MAGIC, VERSION, *self)
        return fields + zlib.crc32(fields).to_bytes(_CHECKSUM_BYTES, "little")

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        if not data.startswith(MAGIC):
            raise InputError("this is not a .vkr still")
        if len(data) < HEADER_BYTES:
            raise InputError(f"the still is cut short: {len(data)} bytes do not hold its header of {HEADER_BYTES}")
        _, version, *fields = _FIELDS.unpack_from(data)
        if version != VERSION:
            raise InputError(f"the still has format version {version}, and this vopkit reads version {VERSION}")
        header = cls(*fields)
        if not data.startswith(header.to_bytes()):
            raise InputError("the still is damaged: its header fails its checksum")
        Limits().check_frame_size(header.width, header.height)
        if not header._is_possible():
            raise InputError("the still is damaged: its header describes no possible picture")
        return header

    def _is_possible(self) -> bool:
        levels = level_count(self.shape)
        return (
            min(self.width, self.height, self.pixel_width, self.pixel_height) > 0
            and self.first_passes <= self.planes <= levels + _PLANES_OVER_LEVELS
            and self.region_level <= levels
            and self.payload_bytes <= longest_payload(self.shape)
            and (self.region_level > 0 or self.first_passes == self.lead == self.region_bytes == 0)
        )
