"""The rough alpha plane: a label map warped along macroblock vectors (Yang and Park 2004, III.2 and III.4)."""

from collections.abc import Sequence

import cv2
import numpy as np

from vopkit.kernels import compiled
from vopkit.media.frame import MACROBLOCK


class RoughAlpha:
    """A first guess at a frame's label map, gathered block by block from the label maps of other frames."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.labels = np.zeros(shape, np.uint8)
        self._reached = np.zeros((-(-shape[0] // MACROBLOCK), -(-shape[1] // MACROBLOCK)), np.bool_)

    def pull(self, reference: np.ndarray, vectors: np.ndarray) -> None:
        """Apply motion compensation: `vectors` are this frame's, and point into the label map `reference`."""
        _copy_blocks(reference, cv2.boundingRect(reference), self.labels, self._reached, vectors, False)

    def push(self, finished: np.ndarray, vectors: np.ndarray) -> None:
        """Apply reverse motion compensation: `vectors` belong to the frame of `finished`, and point into this one."""
        _copy_blocks(finished, cv2.boundingRect(finished), self.labels, self._reached, vectors, True)

    def fill_intra_blocks(self) -> None:
        """Give a macroblock that no vector reached the id that its four neighbours all hold."""
        _fill_intra_blocks(self.labels, self._reached)


@compiled()
def _copy_blocks(
    source: np.ndarray,
    marked: Sequence[int],
    target: np.ndarray,
    reached: np.ndarray,
    vectors: np.ndarray,
    reverse: bool,
) -> None:
    """Copy each vector's block of labels. `source` is empty outside the box `marked` (x, y, width, height)."""
    height, width = target.shape
    for vector in vectors:
        dx, dy = round(vector["dx"]), round(vector["dy"])
        left, top = round(vector["x"]), round(vector["y"])
        if reverse:
            left, top, dx, dy = left + dx, top + dy, -dx, -dy
        row, column = (top + vector["height"] // 2) // MACROBLOCK, (left + vector["width"] // 2) // MACROBLOCK
        if 0 <= row < reached.shape[0] and 0 <= column < reached.shape[1]:
            reached[row, column] = True
        first, last = max(left, 0, marked[0] - dx), min(left + vector["width"], width, marked[0] + marked[2] - dx)
        for y in range(max(top, 0, marked[1] - dy), min(top + vector["height"], height, marked[1] + marked[3] - dy)):
            for x in range(first, last):
                label = source[np.uintp(y + dy), np.uintp(x + dx)]
                if label:
                    target[np.uintp(y), np.uintp(x)] = label


@compiled()
def _fill_intra_blocks(labels: np.ndarray, reached: np.ndarray) -> None:
    for row in range(1, reached.shape[0] - 1):
        for column in range(1, reached.shape[1] - 1):
            if not reached[row, column]:
                label = _macroblock_at(labels, row - 1, column).max()
                if (
                    label
                    and (_macroblock_at(labels, row + 1, column) == label).any()
                    and (_macroblock_at(labels, row, column - 1) == label).any()
                    and (_macroblock_at(labels, row, column + 1) == label).any()
                ):
                    _macroblock_at(labels, row, column)[:] = label


@compiled()
def _macroblock_at(labels: np.ndarray, row: int, column: int) -> np.ndarray:
    return labels[row * MACROBLOCK : (row + 1) * MACROBLOCK, column * MACROBLOCK : (column + 1) * MACROBLOCK]
