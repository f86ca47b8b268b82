"""Size conversion of binary alpha blocks (conv_ratio), with which other encoders make shape lossy."""

import numpy as np

from vopkit.codecs.jit import int64, step
from vopkit.codecs.mpeg4.picture import clamp
from vopkit.codecs.mpeg4.shape.cae import at
from vopkit.codecs.mpeg4.tables import UPSAMPLE_THRESHOLD

_RING = np.array([(1, -1), (0, -1), (-1, 0), (-1, 1), (0, 2), (1, 2), (2, 1), (2, 0)])
_TURNS = np.array([(4, 2), (6, 0)])  # [whether y is odd, whether x is odd]


@step
def _merged(position: int, ratio: int) -> tuple[int, int]:
    """Return the first and the count of the full-size positions behind a reduced one. Borders keep their thickness."""
    if position < 0:
        return position, 1
    if position * ratio >= 16:
        return position - 16 // ratio + 16, 1
    return position * ratio, ratio


@step
def shrink(block: np.ndarray, ratio: int) -> None:
    """Downsample a block and its border by `ratio`, in place: each sample is read before it is overwritten."""
    for y in range(-2, 16 // ratio + 2):
        top, height = _merged(y, ratio)
        for x in range(-2, 16 // ratio + 2):
            left, width = _merged(x, ratio)
            opaque = 0
            for index in range(width * height):
                opaque += block[at(left + index % width, top + index // width)]
            block[at(x, y)] = 2 * opaque >= width * height


@step
def _sample(small: np.ndarray, size: int, x: int, y: int) -> int:
    if y < 0 or (x < 0 and y < size):
        return int64(small[at(x, y)])
    return int64(small[at(clamp(x, 0, size - 1), clamp(y, 0, size - 1))])


@step
def _halved(position: int, size: int) -> int:
    return position if position < 0 else position - size if position >= 2 * size else position >> 1


@step
def enlarge(block: np.ndarray, size: int, small: np.ndarray) -> None:
    """Upsample a block of `size` samples a side, with its border, by two. `small` is scratch."""
    for index in range(len(block)):
        small[index] = block[index]
    for y in range(-2, 2 * size):
        for x in range(-2, 2 * size + 2):
            if x < 0 or y < 0 or x >= 2 * size:
                block[at(x, y)] = small[at(_halved(x, size), _halved(y, size))]
                continue
            i, j = (x - 1) >> 1, (y - 1) >> 1
            score, pattern = 2 * _sample(small, size, x >> 1, y >> 1), 0
            for corner in range(4):
                score += 2 * _sample(small, size, i + (corner & 1), j + (corner >> 1))
            for k in range(8):
                place = (k + _TURNS[y & 1, x & 1]) % 8
                sample = _sample(small, size, i + _RING[place, 0], j + _RING[place, 1])
                score, pattern = score + sample, pattern | sample << k
            block[at(x, y)] = score > UPSAMPLE_THRESHOLD[pattern]
