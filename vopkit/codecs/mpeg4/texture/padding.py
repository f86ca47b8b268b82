"""Padding: what a reference VOP holds at its transparent samples. Encoder and decoder must agree on it exactly."""

import numpy as np

from vopkit.codecs.jit import int64, kernel, step
from vopkit.codecs.mpeg4.layer import Planes
from vopkit.codecs.mpeg4.picture import clamp, is_opaque, is_solid

_SOURCES = np.array([(0, -1), (-1, 0), (0, 1), (1, 0)])  # left, above, right, below


@kernel
def pad(planes: Planes, alpha: np.ndarray, blocks: np.ndarray) -> None:
    """Pad a reference VOP in place: first its boundary macroblocks, and then the exterior ones."""
    for index in range(3 if planes[1].size else 1):  # a grey plane has no chroma
        size = 8 if index else 16
        for row in range(blocks.shape[0]):
            for column in range(blocks.shape[1]):
                if blocks[row, column] and not is_solid(alpha, 16 * column, 16 * row):
                    _pad_boundary(planes[index], alpha, index, column * size, row * size, size)
        for row in range(blocks.shape[0]):
            for column in range(blocks.shape[1]):
                if not blocks[row, column]:
                    _pad_exterior(planes[index], blocks, row, column, size)


@step
def _fill_line(plane: np.ndarray, x: int, y: int, down: int, size: int, known: int) -> None:
    """Fill the gaps of a row, or with `down` of a column. Bit k of `known` marks sample k as given; some bit is set."""
    across, start = 1 - down, 0
    for end in range(size + 1):
        if end < size and not known >> end & 1:
            continue
        if end > start:
            before, after = start - 1 if start else end, end if end < size else start - 1
            total = plane[y + before * down, x + before * across] + plane[y + after * down, x + after * across]
            for k in range(start, end):
                plane[y + k * down, x + k * across] = int64(total) + 1 >> 1
        start = end + 1


@step
def _pad_boundary(plane: np.ndarray, alpha: np.ndarray, index: int, x: int, y: int, size: int) -> None:
    """Apply repetitive padding to a boundary block: along its rows, and then along its columns."""
    filled_rows, all_known = 0, (1 << size) - 1
    for j in range(size):
        known = 0
        for i in range(size):
            known |= is_opaque(alpha, index, x + i, y + j) << i
        if 0 < known < all_known:
            _fill_line(plane, x, y + j, 0, size, known)
        filled_rows |= (known != 0) << j
    for i in range(size if filled_rows < all_known else 0):
        _fill_line(plane, x + i, y, 1, size, filled_rows)


@step
def _pad_exterior(plane: np.ndarray, blocks: np.ndarray, row: int, column: int, size: int) -> None:
    """Repeat the adjoining edge of the first neighbour that is not transparent; without one, fill with grey."""
    x, y = column * size, row * size
    for source in range(4):
        j, i = row + _SOURCES[source, 0], column + _SOURCES[source, 1]
        if 0 <= j < blocks.shape[0] and 0 <= i < blocks.shape[1] and blocks[j, i]:
            for down in range(y, y + size):
                edge = plane[clamp(down, j * size, j * size + size - 1)]
                for across in range(x, x + size):
                    plane[down, np.uint64(across)] = edge[np.uint64(clamp(across, i * size, i * size + size - 1))]
            return
    for down in range(y, y + size):
        for across in range(x, x + size):
            plane[down, np.uint64(across)] = 128
