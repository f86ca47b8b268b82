"""Block motion: one vector for each macroblock between two neighbouring frames, from the vectors of the stream.

Where the stream has too few, they are estimated from optical flow. Estimated vectors steer a tracker, and never reach
an output.
"""

from collections.abc import Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.kernels import compiled
from vopkit.media.frame import MACROBLOCK, VECTOR, Frame
from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import View, YuvPicture

_LEAST_KNOWN = 0.5  # the share of blocks with a vector, below which motion is estimated instead

_WORKING_WIDTH = 320
_SMALLEST_SIDE = 48  # that OpenCV's flow accepts safely


class BlockMotion(NamedTuple):
    """A motion field with one vector for each macroblock."""

    view: View  # a sample for each macroblock
    field: np.ndarray  # (rows, columns, 2): how many pixels away each block lies in the other frame


def block_motion(frame: Frame, other: Frame, *, reverse_compensation: bool = True) -> BlockMotion:
    """Return the motion from `frame` to its neighbour `other`, which may come before or after it."""
    sums = np.zeros((*_blocks(frame), 3), np.float32)
    if frame.vectors_trusted:
        _gather(frame.vectors, frame.index, other.index, False, sums)
    if other.vectors_trusted and reverse_compensation:
        _gather(other.vectors, other.index, frame.index, True, sums)
    if np.count_nonzero(sums[..., 2]) < _LEAST_KNOWN * sums[..., 2].size:
        sums[:] = 0
        _gather(estimate_vectors(frame, other), frame.index, other.index, False, sums)

    field, known = sums[..., :2] / np.maximum(sums[..., 2:], 1e-9), sums[..., 2:] > 0
    if not known.all():  # an intra block moves as its neighbours do
        nearby = cv2.GaussianBlur(np.dstack([field, known]), (9, 9), 1)
        field = np.where(known, field, nearby[..., :2] / np.maximum(nearby[..., 2:], 1e-9))
    return _as_motion(cv2.merge([cv2.medianBlur(part, 3) for part in cv2.split(field)]))


def pictures_with_motion(
    start: Frame, frames: Iterator[Frame], *, vectors: bool, reverse_compensation: bool
) -> Iterator[tuple[YuvPicture, BlockMotion | None]]:
    """Yield each of `frames` with its motion to the frame before it, which is None if `vectors` is off."""
    for before, frame in pairwise(chain([start], frames)):
        motion = block_motion(frame, before, reverse_compensation=reverse_compensation) if vectors else None
        yield YuvPicture(frame), motion


def no_motion(frame: Frame) -> BlockMotion:
    return _as_motion(np.zeros((*_blocks(frame), 2), np.float32))


def _blocks(frame: Frame) -> tuple[int, int]:
    return -(-frame.luma.shape[0] // MACROBLOCK), -(-frame.luma.shape[1] // MACROBLOCK)


def _as_motion(field: np.ndarray) -> BlockMotion:
    rows, columns, _ = field.shape
    return BlockMotion(View(Window(0, 0, columns * MACROBLOCK, rows * MACROBLOCK), (columns, rows)), field)


@compiled()
def _gather(vectors: np.ndarray, origin: int, target: int, reverse: bool, sums: np.ndarray) -> None:
    """Add weighted dx, weighted dy and weight of the vectors of frame `origin`, rescaled to reach frame `target`.

    With `reverse` each is turned round and counted where it lands: reverse motion compensation.
    """
    for vector in vectors:
        gap = vector["reference"] - origin
        if vector["reference"] < 0 or gap == 0:
            continue
        factor = (target - origin) / gap
        dx, dy = vector["dx"] * factor, vector["dy"] * factor
        x, y = vector["x"] + vector["width"] / 2, vector["y"] + vector["height"] / 2
        weight = (1.0 if factor > 0 else 0.05) * vector["height"] / gap**4  # near references on that side count most
        if reverse:
            x, y, dx, dy, weight = x + dx, y + dy, -dx, -dy, weight / 2
        row, column = int(y // MACROBLOCK), int(x // MACROBLOCK)
        if 0 <= row < sums.shape[0] and 0 <= column < sums.shape[1]:
            sums[row, column, 0] += weight * dx
            sums[row, column, 1] += weight * dy
            sums[row, column, 2] += weight


def vectors_to(frame: Frame, reference: int) -> np.ndarray:
    """Select the stream's vectors from `frame` into frame number `reference`, or none if the frame is damaged."""
    return frame.vectors.compress((frame.vectors["reference"] == reference) & frame.vectors_trusted)


def rescaled(vectors: np.ndarray, origin: int, target: int) -> np.ndarray:
    """Rescale the vectors of frame `origin` to point into frame `target`, assuming constant velocity."""
    scaled = vectors.copy()
    factor = (target - origin) / (vectors["reference"] - origin)
    scaled["dx"], scaled["dy"], scaled["reference"] = vectors["dx"] * factor, vectors["dy"] * factor, target
    return scaled


def estimate_vectors(frame: Frame, reference: Frame) -> np.ndarray:
    """Estimate a VECTOR row for each macroblock of `frame`, from dense optical flow on reduced copies."""
    height, width = frame.luma.shape
    scale = min(1.0, _WORKING_WIDTH / max(width, height))
    size = max(round(width * scale), _SMALLEST_SIDE), max(round(height * scale), _SMALLEST_SIDE)
    this, other = (cv2.resize(f.luma, size, interpolation=cv2.INTER_AREA) for f in (frame, reference))
    estimator = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_ULTRAFAST)
    estimator.setFinestScale(1)
    flow = estimator.calc(this, other, None)  # type: ignore[call-overload]

    rows, columns = -(-height // MACROBLOCK), -(-width // MACROBLOCK)
    per_block = cv2.resize(flow, (columns, rows), interpolation=cv2.INTER_AREA)
    vectors = np.zeros((rows, columns), VECTOR)
    vectors["y"], vectors["x"] = np.indices((rows, columns)) * MACROBLOCK
    vectors["width"] = vectors["height"] = MACROBLOCK
    vectors["reference"], vectors["direction"] = reference.index, np.sign(reference.index - frame.index)
    vectors["dx"], vectors["dy"] = per_block[..., 0] * width / size[0], per_block[..., 1] * height / size[1]
    return vectors.reshape(-1)
