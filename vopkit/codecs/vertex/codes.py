"""The arithmetic coder's contexts for each field, and the code of a vector."""

from typing import NamedTuple

import numpy as np

from vopkit.codecs.arithmetic import NUMBER_CONTEXTS, ONE, code_adaptive, code_bit, code_number, new_contexts
from vopkit.codecs.jit import allocating_kernel
from vopkit.codecs.vertex.search import MODES

# The first context of each field. They are np.int64, because Numba compiles a function afresh for each literal.
_FIELDS = NUMBER_CONTEXTS * np.arange(32, dtype=np.int64)
GRID, RING_COUNT, REFERENCE, OBJECT, VERTEX_COUNT, VERTEX_CHANGE, REMAINDER, FLAGS = _FIELDS[:8]
PLACE, MOTION = _FIELDS[8], _FIELDS[10]  # x, then y
STEP = _FIELDS[12]  # one for each mode
SIZE, TURN = _FIELDS[15], _FIELDS[19]  # one for corrections after each mode, then one for edges
IS_PREDICTED, HAS_REFERENCE, IS_HOLE, IS_OFF_GRID, IS_INSERTED = FLAGS + np.array([0, 1, 2, 3, 5])

SECTORS = 16


class VertexStream(NamedTuple):
    """An arithmetic coder with its bytes and contexts."""

    coder: np.ndarray
    data: np.ndarray
    contexts: np.ndarray


def fresh_contexts() -> np.ndarray:
    return new_contexts(int(TURN) + (MODES + 1) * NUMBER_CONTEXTS)


@allocating_kernel
def place_on_square(x: int, y: int) -> int:
    """Return how far clockwise from (n, 0) a point lies on the square of 8 n points round the origin."""
    size = max(abs(x), abs(y))
    if x == size:
        return y if y >= 0 else 8 * size + y
    if y == size:
        return 2 * size - x
    return 4 * size - y if x == -size else 6 * size + x


@allocating_kernel
def code_vector(stream: VertexStream, kind: int, x: int, y: int, base_x: int, base_y: int) -> tuple[int, int]:
    """Code a vector as its size, and then its turn from the base vector, by bisecting the square of that size."""
    coder, data, contexts = stream
    size = code_number(coder, data, max(abs(x), abs(y)), contexts, SIZE + kind * NUMBER_CONTEXTS)
    if size == 0 or size > 0xFFFF:
        return size, 0
    base_size = max(abs(base_x), abs(base_y), 1)
    origin = (2 * place_on_square(base_x, base_y) * size + base_size) // (2 * base_size) - size // 4
    turn = (place_on_square(x, y) - origin) % (8 * size)
    first = TURN + kind * NUMBER_CONTEXTS + SECTORS * ((size > 1) + (size > 3) + (size > 7))
    low, high, branch = 0, 8 * size, 1
    while high - low > 1:
        middle = (low + high) // 2
        bit = 1 if turn >= middle else 0
        if branch < SECTORS:
            bit = code_adaptive(coder, data, bit, contexts, first + branch)
        else:
            bit = code_bit(coder, data, bit, ONE * (high - middle) // (high - low))
        low, high, branch = middle if bit else low, high if bit else middle, 2 * branch + bit
    side, along = divmod((low + origin + size) % (8 * size), 2 * size)
    x, y = (size - along, size) if side & 1 else (size, along - size)
    return (-x, -y) if side & 2 else (x, y)
