"""The transform from RGB to the subbands of the 9/7 wavelet, and back. It gives as many coefficients as samples.

Both transforms are scaled so that an error in any coefficient costs about the same squared error in RGB. Subbands are
(3, height, width), for Y, Cb and Cr. They are listed from coarse to fine: LL, then HL, LH, HH a level.
"""

import cv2
import numpy as np

Shape = tuple[int, int]  # height, width

_LIFTS = (-1.586134342, -0.052980118, 0.882911075, 0.443506852)  # to the odd samples, the even, the odd, the even
_LOW_GAIN, _HIGH_GAIN = 1.139764, 0.887277  # give each half's synthesis filter a norm of 1
_LOWEST_BAND_BITS = 4  # its longer side is at most 16, which takes the paper's six levels from 513 to 1024 pixels
_MID_GREY = 128
_YCBCR_TO_RGB = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]])
_TO_RGB = _YCBCR_TO_RGB / np.linalg.norm(_YCBCR_TO_RGB, axis=0)
_ROWS, _COLUMNS = 1, 2


def level_count(shape: Shape) -> int:
    return max((max(shape) - 1).bit_length() - _LOWEST_BAND_BITS, 1)


def shape_at(shape: Shape, level: int) -> Shape:
    """Return the shape of the low band after `level` halvings."""
    return -(-shape[0] >> level), -(-shape[1] >> level)


def band_layout(shape: Shape) -> list[tuple[int, Shape]]:
    """List each subband's level and shape. Level 1 is the finest. A side that is down to 1 leaves empty subbands."""
    levels = level_count(shape)
    layout = [(levels, shape_at(shape, levels))]
    for level in range(levels, 0, -1):
        (height, width), (low_height, low_width) = shape_at(shape, level - 1), shape_at(shape, level)
        high_height, high_width = height // 2, width // 2
        layout += [(level, s) for s in ((low_height, high_width), (high_height, low_width), (high_height, high_width))]
    return layout


def analyse(rgb: np.ndarray) -> list[np.ndarray]:
    low = np.stack(cv2.split(cv2.transform(rgb.astype(np.float32) - _MID_GREY, np.linalg.inv(_TO_RGB))))
    details: list[np.ndarray] = []
    for _ in range(level_count(rgb.shape[:2])):
        (low, hl), (lh, hh) = (_split(half, _COLUMNS) for half in _split(low, _ROWS))
        details[:0] = hl, lh, hh
    return [low, *details]


def synthesise(bands: list[np.ndarray]) -> np.ndarray:
    low = bands[0]
    for hl, lh, hh in zip(bands[1::3], bands[2::3], bands[3::3], strict=True):
        low = _merge(_merge(low, hl, _COLUMNS), _merge(lh, hh, _COLUMNS), _ROWS)
    rgb = cv2.transform(cv2.merge(list(low)), np.column_stack([_TO_RGB, np.full(3, _MID_GREY + 0.5)]))
    return rgb.clip(0, 255, out=rgb).astype(np.uint8)


def _split(samples: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    even, odd = (samples[_along(axis, first, None, 2)].copy() for first in (0, 1))
    if odd.size:
        for number, weight in enumerate(_LIFTS):
            _lift(even, odd, axis, number, weight)
        even *= _LOW_GAIN
        odd *= _HIGH_GAIN
    return even, odd


def _merge(low: np.ndarray, high: np.ndarray, axis: int) -> np.ndarray:
    if not high.shape[axis]:
        return low
    even, odd = low / _LOW_GAIN, high / _HIGH_GAIN
    for number, weight in reversed(list(enumerate(_LIFTS))):
        _lift(even, odd, axis, number, -weight)
    shape = list(low.shape)
    shape[axis] += high.shape[axis]
    samples = np.empty(shape, np.float32)
    samples[_along(axis, 0, None, 2)], samples[_along(axis, 1, None, 2)] = even, odd
    return samples


def _lift(even: np.ndarray, odd: np.ndarray, axis: int, number: int, weight: float) -> None:
    """Add to each sample of one half its two neighbours in the other. At the ends, the signal is mirrored."""
    first = number % 2  # the first sample that has both neighbours
    target, source = (even, odd) if first else (odd, even)
    sums = source[_along(axis, None, -1)] + source[_along(axis, 1, None)]
    sums *= weight
    end = first + sums.shape[axis]
    target[_along(axis, first, end)] += sums
    target[_along(axis, None, first)] += 2 * weight * source[_along(axis, None, 1)]
    target[_along(axis, end, None)] += 2 * weight * source[_along(axis, -1, None)]


def _along(axis: int, start: int | None, stop: int | None, step: int = 1) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, stop, step))
