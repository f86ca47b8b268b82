"""Label maps as palette PNGs. Every frame of a job passes through here, and an image library would be too slow."""

import struct

import numpy as np
from isal import isal_zlib  # ten times as fast as zlib on label maps, and smaller; releases the GIL

from vopkit.errors import InputError
from vopkit.limits import Limits

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_SIZE = struct.Struct(">II")
_EIGHT_BIT_PALETTE = bytes([8, 3, 0, 0, 0])
_EIGHT_BIT_GREY = bytes([8, 0, 0, 0, 0])
_ONE_BIT_GREY = bytes([1, 0, 0, 0, 0])
_CHUNK_HEAD = 8  # length and kind
_CHUNK_TAIL = 4  # CRC


def _davis_palette() -> np.ndarray:
    """The DAVIS palette: an id's bits go in turn to red, green and blue, from their top bits down."""
    ids, palette = np.arange(256), np.zeros((256, 3), np.uint8)
    for bit in range(8):
        palette[:, bit % 3] |= ((ids >> bit & 1) << 7 - bit // 3).astype(np.uint8)
    palette.flags.writeable = False
    return palette


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", isal_zlib.crc32(kind + body))


PALETTE = _davis_palette()
_PALETTE_CHUNK = _chunk(b"PLTE", PALETTE.tobytes())
_END_CHUNK = _chunk(b"IEND", b"")
_DEFAULT_MOST_PIXELS = Limits.model_fields["max_frame_width"].default * Limits.model_fields["max_frame_height"].default


def _preamble(width: int, height: int) -> bytes:
    return _SIGNATURE + _chunk(b"IHDR", _SIZE.pack(width, height) + _EIGHT_BIT_PALETTE) + _PALETTE_CHUNK


_PREAMBLE_BYTES = len(_preamble(1, 1))


def encode_label_map(labels: np.ndarray) -> bytes:
    """A (height, width) array of ids as a PNG with the DAVIS palette."""
    height, width = labels.shape
    lines = np.empty((height, width + 1), np.uint8)
    lines[:, 0] = 0  # each line's filter: none
    lines[:, 1:] = labels
    return _preamble(width, height) + _chunk(b"IDAT", isal_zlib.compress(lines.data, 1)) + _END_CHUNK


def encode_bilevel(mask: np.ndarray) -> bytes:
    """A (height, width) boolean array as a black-and-white PNG of one bit a pixel."""
    lines = np.pad(np.packbits(mask, axis=1), ((0, 0), (1, 0)))
    header = _chunk(b"IHDR", _SIZE.pack(*mask.shape[::-1]) + _ONE_BIT_GREY)
    return _SIGNATURE + header + _chunk(b"IDAT", isal_zlib.compress(lines.tobytes(), 1)) + _END_CHUNK


def as_greyscale(png: bytes) -> bytes:
    """A label map's PNG with the ids as grey levels: a browser shows a palette's colours, never its indices."""
    size = png[len(_SIGNATURE) + _CHUNK_HEAD :][: _SIZE.size]
    return _SIGNATURE + _chunk(b"IHDR", size + _EIGHT_BIT_GREY) + png[_PREAMBLE_BYTES:]


def decode_own_label_map(data: bytes) -> np.ndarray | None:
    """The ids of a PNG that is laid out as `encode_label_map` does it; None for any other data."""
    if len(data) < _PREAMBLE_BYTES:
        return None
    width, height = _SIZE.unpack_from(data, len(_SIGNATURE) + _CHUNK_HEAD)
    packed = data[_PREAMBLE_BYTES + _CHUNK_HEAD : -len(_END_CHUNK) - _CHUNK_TAIL]
    if not width * height or data != _preamble(width, height) + _chunk(b"IDAT", packed) + _END_CHUNK:
        return None
    if width * height > _DEFAULT_MOST_PIXELS:  # reading the settings takes longer than decoding an ordinary frame
        Limits().check_frame_size(width, height)
    try:
        raw = isal_zlib.decompressobj().decompress(packed, height * (width + 1))
        lines = np.frombuffer(raw, np.uint8).reshape(height, width + 1)
    except (isal_zlib.error, ValueError):  # type: ignore[misc]  # its stubs do not call it an exception
        raise InputError("the alpha plane is damaged") from None
    return None if lines[:, 0].any() else lines[:, 1:].copy()
