"""Encode a picture as a `.vkr` file, and decode one or any prefix of one."""

from fractions import Fraction

import numpy as np

from vopkit.codecs.roi.header import HEADER_BYTES, LARGEST_FIELD, Header
from vopkit.codecs.roi.region import RegionOfInterest
from vopkit.codecs.roi.wavelet import analyse, synthesise
from vopkit.codecs.roi.zerotrees import Zerotrees, plane_count, quantise
from vopkit.errors import InputError, LimitError
from vopkit.limits import Limits

_PLANES_TOGETHER = 2  # before these last bit planes the region is already sharp, so bytes do more for the rest
_LEAD = 3  # in bit planes: the region's errors are an eighth of the rest's, which still shows where the object is


def encode_still(rgb: np.ndarray, mask: np.ndarray | None = None, pixel_aspect: Fraction = Fraction(1)) -> bytes:
    """Encode a picture as a `.vkr` file, of which every prefix that holds the header decodes.

    Args:
        rgb: The picture, as (height, width, 3) uint8.
        mask: A (height, width) array that is not 0 in the region to send first. Without it, all is sent alike.
        pixel_aspect: The width of a pixel over its height, which the header records.

    Example:
        >>> rgb = np.random.default_rng(0).integers(0, 256, (32, 48, 3), np.uint8)
        >>> data = encode_still(rgb, mask=np.pad(np.ones((8, 8), bool), ((12, 12), (20, 20))))
        >>> decode_still(data[: len(data) // 4]).shape
        (32, 48, 3)
    """
    if rgb.ndim != 3 or rgb.shape[2] != 3 or rgb.dtype != np.uint8 or not rgb.size:
        raise ValueError(f"rgb must be (height, width, 3) uint8, got {rgb.dtype} of shape {rgb.shape}")
    shape = height, width = rgb.shape[:2]
    if mask is not None and mask.shape != shape:
        raise ValueError(f"mask must have the shape {shape}, got {mask.shape}")
    Limits().check_frame_size(width, height)
    if max(shape) > LARGEST_FIELD:
        raise LimitError(f"a still's sides are at most {LARGEST_FIELD:,} pixels, and this is {width}x{height}")

    values = quantise(analyse(rgb))
    header = Header(width, height, *_terms(pixel_aspect), plane_count(values))
    region = None if mask is None else RegionOfInterest.around(mask)
    code = region.to_bytes() if region else b""
    if region:
        first_passes = max(header.planes - _PLANES_TOGETHER, 0)
        header = header._replace(region_level=region.level, first_passes=first_passes, lead=_LEAD)
    payload = Zerotrees(shape, region.in_bands(shape) if region else None, values).write(header.passes())
    return header._replace(region_bytes=len(code), payload_bytes=len(payload)).to_bytes() + code + payload


def decode_still(data: bytes) -> np.ndarray:
    """Decode a still to a (height, width, 3) uint8 picture.

    Args:
        data: A `.vkr` file, or any prefix of it with at least `HEADER_BYTES` bytes.
    """
    header = Header.from_bytes(data)
    if len(data) > header.file_bytes:
        raise InputError(f"the still is damaged: it goes on past the {header.file_bytes:,} bytes that it should have")
    start, members = HEADER_BYTES + header.region_bytes, None
    if header.region_level and len(data) >= start:
        members = RegionOfInterest.from_bytes(data[HEADER_BYTES:start], header.shape, header.region_level).in_bands(
            header.shape
        )
    trees = Zerotrees(header.shape, members)
    if not trees.read(header.passes(), data[start:]) and len(data) == header.file_bytes:
        raise InputError("the still is damaged: it ends before its last pass")
    bands = trees.estimates()
    del trees  # a large picture's synthesis needs the memory
    return synthesise(bands)


def _terms(ratio: Fraction) -> tuple[int, int]:
    """Return the numerator and denominator of the nearest ratio that the header can hold."""
    if ratio > 1:
        return _terms(1 / ratio)[::-1]
    return max(ratio.limit_denominator(LARGEST_FIELD), Fraction(1, LARGEST_FIELD)).as_integer_ratio()
