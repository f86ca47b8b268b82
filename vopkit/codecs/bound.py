"""The error bound that `max_error` sets on a decoded label map. Every lossy shape codec checks it before it writes.

The bound's radius is `max_error` + 1, where the extra pixel allows for drawing on the grid. For each object, no wrong
pixel lies deeper than the radius inside or outside it, and every part of its outline has decoded outline within the
radius. The outline is the set of 2x2 blocks that the object fills in part.
"""

import math
from functools import lru_cache

import cv2
import numpy as np

from vopkit.codecs.jit import allocating_kernel, inlined


def find_faults(original: np.ndarray, decoded: np.ndarray, max_error: float) -> np.ndarray:
    """Find the places where `decoded` violates the error bound, as a (count, 2) array of x, y in the frame."""
    left, top, width, height = cv2.boundingRect(original | decoded)
    if not width:
        return np.empty((0, 2), np.int64)
    disc = _disc(max_error + 1)
    margin = math.ceil(max_error) + 3
    stride = width + 2 * margin
    true, found = (
        cv2.copyMakeBorder(
            labels[top : top + height, left : left + width], margin, margin, margin, margin, cv2.BORDER_CONSTANT
        ).ravel()
        for labels in (original, decoded)
    )
    offsets = disc[:, 1] * stride + disc[:, 0]
    wrong = np.flatnonzero(true != found)
    corner = true[: -stride - 1]
    outline = np.flatnonzero((corner != true[1:-stride]) | (corner != true[stride:-1]) | (corner != true[stride + 1 :]))
    faults = np.concatenate(
        (wrong[_are_stray(true, found, offsets, wrong)], outline[_are_lost(true, found, offsets, stride, outline)])
    )
    if not len(faults):
        return np.empty((0, 2), np.int64)
    rows, columns = np.divmod(faults, stride)
    return np.maximum(np.column_stack((columns + left - margin, rows + top - margin)), 0)


@lru_cache(maxsize=8)
def _disc(radius: float) -> np.ndarray:
    """List the x, y offsets within a radius, nearest first, so that a search through them usually ends at once."""
    span = range(-int(radius), int(radius) + 1)
    offsets = [(x, y) for y in span for x in span if math.hypot(x, y) <= radius]
    return np.array(sorted(offsets, key=lambda offset: math.hypot(*offset)))


@allocating_kernel
def _are_stray(true: np.ndarray, found: np.ndarray, offsets: np.ndarray, wrong: np.ndarray) -> np.ndarray:
    """Flag each of the `wrong` pixels that lies too far from a true outline."""
    stray = np.ones(len(wrong), np.bool_)
    for index, at in enumerate(wrong):
        # Being near the object that wrongly took the pixel is also being near the edge of the one that lost it.
        for offset in offsets:
            if true[at + offset] == found[at] if found[at] else true[at + offset] != true[at]:
                stray[index] = False
                break
    return stray


@allocating_kernel
def _are_lost(true: np.ndarray, found: np.ndarray, offsets: np.ndarray, stride: int, outline: np.ndarray) -> np.ndarray:
    """Flag each block of the true `outline` that has no decoded outline of the same object near it."""
    lost = np.zeros(len(outline), np.bool_)
    for index, at in enumerate(outline):
        checked = 0
        for object_id in (true[at], true[at + 1], true[at + stride], true[at + stride + 1]):
            if object_id and object_id != checked:
                checked = object_id
                lost[index] |= not _has_outline_near(found, offsets, stride, at, object_id)
    return lost


@inlined
def _has_outline_near(labels: np.ndarray, offsets: np.ndarray, stride: int, centre: int, object_id: int) -> bool:
    filled = 0
    for offset in offsets:
        at = centre + offset
        filled = (labels[at] == object_id) + (labels[at + 1] == object_id)
        filled += (labels[at + stride] == object_id) + (labels[at + stride + 1] == object_id)
        if 0 < filled < 4:
            break
    return 0 < filled < 4
