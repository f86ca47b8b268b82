"""Fill a polygon at a cost in proportion to its corners and to the part of its outline that lies in the frame.

OpenCV walks every row from the topmost corner on, however far above the frame, and keeps each row's edges in order by
bubble sort. It fills ordinary polygons. Those that would keep it busy are filled by counting crossings instead.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from vopkit.tracking.protocol import Point

_SHIFT = 4  # corners are rounded to sixteenths of a pixel
_MOST_OPENCV_STEPS = 50_000_000
_STEPS_A_ROW = 4  # what an edge costs OpenCV in one row, in steps of its sort
_BAND = 64  # rows whose edges are picked out together


def fill_polygon(corners: Sequence[Point], shape: tuple[int, ...]) -> np.ndarray:
    """Return the (height, width) boolean mask of a polygon with its outline, by the even-odd rule."""
    fixed = np.round(np.array(corners) * 2**_SHIFT).astype(np.int32)
    pixels = (fixed + 2 ** (_SHIFT - 1)) >> _SHIFT
    if _opencv_steps(pixels[:, 1], shape[0]) > _MOST_OPENCV_STEPS:
        return fill_by_crossings(pixels, shape)
    mask = np.zeros(shape, np.uint8)
    cv2.fillPoly(mask, [fixed], 1, shift=_SHIFT)
    return mask > 0


def outline_length(corners: Sequence[Point], shape: tuple[int, ...]) -> int:
    """Return the sum of the edges' widths or heights, whichever is greater, with all corners moved into the frame."""
    clamped = np.array(corners).clip(0, shape[1::-1])
    return int(np.abs(clamped - np.roll(clamped, 1, axis=0)).max(axis=1).sum())


def fill_by_crossings(corners: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Fill a polygon of (n, 2) int32 corners: a pixel is inside if an odd number of edges cross its row before it."""
    height, width = shape
    (x0, y0), (x1, y1) = corners.T.astype(float), np.roll(corners, 1, axis=0).T.astype(float)
    tops, bottoms = np.minimum(y0, y1), np.maximum(y0, y1)
    slopes = (x1 - x0) / np.where(y0 == y1, 1, y1 - y0)
    mask = np.zeros(shape, np.uint8)
    for band in range(0, height, _BAND):
        near = np.flatnonzero((tops < band + _BAND) & (bottoms > band) & (tops < bottoms))
        top, bottom, x, y, slope = tops[near], bottoms[near], x0[near], y0[near], slopes[near]
        for row in range(band, min(band + _BAND, height) if len(near) else 0):
            crossings = (x + (row - y) * slope)[(top <= row) & (row < bottom)]
            first_after = np.ceil(crossings).clip(0, width).astype(np.intp)
            mask[row] = np.bincount(first_after, minlength=width)[:width].cumsum() & 1
    cv2.polylines(mask, [corners], True, 1)
    return mask > 0


def _opencv_steps(rows: np.ndarray, height: int) -> float:
    """Bound the work of `cv2.fillPoly` for corners in these rows. A row's sort takes at most its edges squared."""
    ends = np.minimum(np.stack([rows, np.roll(rows, 1)]), height)
    changes = np.concatenate([ends.min(axis=0), ends.max(axis=0)])
    order = np.argsort(changes, kind="stable")
    edges = np.cumsum(np.where(order < len(rows), 1.0, -1.0))[:-1]
    return float((np.diff(changes[order]) * edges * (edges + _STEPS_A_ROW)).sum())
