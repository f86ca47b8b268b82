"""The images of mask prompts. Plain ones, such as the studio's and vopkit's own, are read without being interpreted."""

import binascii
import struct
from collections.abc import Callable

import numpy as np
from PIL import ExifTags

from vopkit.errors import InputError, LimitError
from vopkit.media.image_limits import check_exif
from vopkit.media.images import Size, opened_image
from vopkit.media.masks.flat_colours import used_values
from vopkit.media.masks.label_maps import decode_own_label_map, encode_label_map
from vopkit.media.masks.reading import Warn, read_mask

# From an image and the size that it must have to its (height, width) ids.
MaskReader = Callable[[bytes, Size, Warn], np.ndarray]

_WHITE_SPACE = bytes(code for code in range(128) if chr(code).isspace())
_PIECE = 2**20
_PNG_START = struct.Struct(">16sII")
_PNG_PREFIX = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_CHUNK_HEAD = struct.Struct(">I4s")
_MOST_CHUNKS = 4096
_MOST_METADATA_BYTES = 8192
_BLACK_AND_WHITE: dict[str, set[object]] = {
    "1": {0, 255},
    "L": {0, 255},
    "LA": {(0, 255), (255, 255)},
    "RGB": {(0, 0, 0), (255, 255, 255)},
    "RGBA": {(0, 0, 0, 255), (255, 255, 255, 255)},
}


class SlowMaskError(LimitError):
    """A `MaskReader` has run out of the time that it was given."""


def image_in(text: str) -> bytes:
    """The image of a prompt's base64 text or data URL. It goes in pieces, as each call stops all other threads."""
    start = text.rfind(",") + 1
    if not text.endswith("base64,", 0, start):
        start = 0
    try:
        pieces = (text[first : first + _PIECE].encode() for first in range(start, len(text), _PIECE))
        digits = b"".join(piece.translate(None, _WHITE_SPACE) for piece in pieces)
        if 0 <= digits.find(b"=") < len(digits) - 2 and len(digits) > _PIECE:  # a piece could pass for the last
            raise ValueError
        pieces = (digits[first : first + _PIECE] for first in range(0, len(digits), _PIECE))
        return b"".join(binascii.a2b_base64(piece, strict_mode=True) for piece in pieces)
    except ValueError:
        raise InputError("the mask is not a base64 image") from None


def ids_in(labels: np.ndarray) -> list[int]:
    return [value for value in used_values(labels).tolist() if value]


def read_any_mask(image: bytes, size: Size, warn: Warn) -> np.ndarray:
    """The `MaskReader` that takes as long as it needs."""
    labels = read_plain_mask(image, size)
    return read_mask(image, size, warn=warn) if labels is None else labels


def check_png_size(image: bytes, size: Size) -> None:
    """Refuse a PNG whose header shows that it does not fit, whichever way up it is."""
    if (found := _png_size(image)) and sorted(found) != sorted(size):
        raise InputError(f"the mask is {found[0]}x{found[1]} but the video is {size[0]}x{size[1]}")


def read_plain_mask(image: bytes, size: Size) -> np.ndarray | None:
    """Read a black-and-white PNG, or a label map of vopkit's, as `read_mask` would. Return None for any other image.

    The time that this takes is in proportion to `size`, whatever the image holds.
    """
    if _png_size(image) != tuple(size) or not _has_ordinary_chunks(image):
        return None
    try:
        if (labels := decode_own_label_map(image)) is not None:
            return labels if encode_label_map(labels) == image else None
        with opened_image(image, "the mask") as file:
            if file.size != tuple(size) or file.mode not in _BLACK_AND_WHITE:
                return None
            colours = {colour for _, colour in file.getcolors(2) or [(0, None)]}
            check_exif(file)
            is_upright = file.getexif().get(ExifTags.Base.Orientation, 1) == 1
            if not (colours <= _BLACK_AND_WHITE[file.mode] and is_upright) or "transparency" in file.info:
                return None
            return (np.asarray(file.convert("L") if file.mode == "1" else file.getchannel(0)) > 0).view(np.uint8)
    except InputError:  # `read_mask` has the last word on damage
        return None


def _png_size(image: bytes) -> Size | None:
    if len(image) < _PNG_START.size or not image.startswith(_PNG_PREFIX):
        return None
    _, width, height = _PNG_START.unpack_from(image)
    return width, height


def _has_ordinary_chunks(png: bytes) -> bool:
    """Tell whether a PNG has few chunks and little metadata. Pillow reads both in Python, and inflates the latter."""
    place, metadata = 8, 0
    for _ in range(_MOST_CHUNKS):
        if place + _CHUNK_HEAD.size > len(png):
            return False
        length, kind = _CHUNK_HEAD.unpack_from(png, place)
        if kind == b"IEND":
            return metadata <= _MOST_METADATA_BYTES
        metadata += 0 if kind == b"IDAT" else length
        place += _CHUNK_HEAD.size + length + 4
    return False
