"""The syntax of a macroblock's shape, and its decoding: the bab_type, the vector and the binary alpha block (BAB)."""

import numpy as np

from vopkit.codecs.jit import step
from vopkit.codecs.mpeg4.bits import Bits, read_bits, read_code
from vopkit.codecs.mpeg4.picture import STRIDE, Coding, VopBuffer, Workspace, fetch
from vopkit.codecs.mpeg4.shape.cae import at, decode_block, transpose
from vopkit.codecs.mpeg4.shape.conversion import enlarge, shrink
from vopkit.codecs.mpeg4.tables import BAB_TYPE, FIRST_PREDICTED_CONTEXT, SHAPE_MVD

# bab_type. "Moved" types send a vector difference; COPY and INTER use the predicted vector.
COPY, COPY_MOVED, TRANSPARENT, OPAQUE, INTRA, INTER, INTER_MOVED = range(7)

# Left, above, above right: row and column offsets, and the block whose texture vector may stand in.
_NEIGHBOURS = np.array([(0, -1, 1), (-1, 0, 2), (-1, 1, 2)])


@step
def has_vector(bab_type: int) -> bool:
    return bab_type <= COPY_MOVED or bab_type >= INTER


@step
def type_context(types: np.ndarray, reference_types: np.ndarray, predicted: bool, row: int, column: int) -> int:
    """Return the row of `BAB_TYPE` that codes this macroblock's type."""
    if predicted:
        rows, columns = reference_types.shape
        return FIRST_PREDICTED_CONTEXT + reference_types[min(row, rows - 1), min(column, columns - 1)]
    context = 0
    for j, i in ((row - 1, column - 1), (row - 1, column), (row - 1, column + 1), (row, column - 1)):
        context = 3 * context + (types[j, i] - TRANSPARENT if j >= 0 and 0 <= i < types.shape[1] else 0)
    return context


@step
def predict_shape_vector(picture: VopBuffer, textured: bool, row: int, column: int) -> tuple[int, int]:
    """Predict a shape vector by the first neighbour that has one, or else by the first texture vector."""
    for index in range(6 if textured else 3):
        j, i = row + _NEIGHBOURS[index % 3, 0], column + _NEIGHBOURS[index % 3, 1]
        if j < 0 or not 0 <= i < picture.blocks.shape[1]:
            continue
        if index < 3 and has_vector(picture.bab_types[j, i]):
            return picture.shape_vectors[j, i, 0], picture.shape_vectors[j, i, 1]
        if index >= 3 and picture.blocks[j, i]:
            vector = picture.vectors[j, i, _NEIGHBOURS[index % 3, 2]]
            return int(vector[0] / 2), int(vector[1] / 2)
    return 0, 0


@step
def fetch_bordered(alpha: np.ndarray, x: int, y: int, out: np.ndarray) -> None:
    fetch(alpha, x - 2, y - 2, STRIDE, False, out)


@step
def extend_left_border(bab: np.ndarray, size: int) -> None:
    """Repeat the last row of the left border downwards, where nothing has been decoded yet."""
    for x in range(-2, 0):
        bab[at(x, size)] = bab[at(x, size + 1)] = bab[at(x, size - 1)]


@step
def _read_difference(bits: Bits, after_zero: bool) -> int:
    magnitude = read_code(bits, SHAPE_MVD[int(after_zero)])
    return magnitude if magnitude and read_bits(bits, 1) else -magnitude


@step
def _decode_samples(bits: Bits, lossy: bool, inter: bool, work: Workspace) -> None:
    ratio = 2 << read_bits(bits, 1) if lossy and read_bits(bits, 1) else 1
    size = 16 // ratio
    if ratio > 1:
        shrink(work.bab, ratio)
        shrink(work.moved, ratio)
    extend_left_border(work.bab, size)
    transposed = not read_bits(bits, 1)
    if transposed:
        transpose(work.bab)
        transpose(work.moved)
    decode_block(bits, work.bab, work.moved, inter, size)
    if transposed:
        transpose(work.bab)
    while size < 16:
        enlarge(work.bab, size, work.moved)
        size *= 2


@step
def decode_shape(
    bits: Bits, coding: Coding, picture: VopBuffer, reference: VopBuffer, row: int, column: int, work: Workspace
) -> None:
    """Decode the shape of one macroblock into `picture.alpha`."""
    x, y = 16 * column, 16 * row
    context = type_context(picture.bab_types, reference.bab_types, coding.predicted_shape, row, column)
    # A reader that has failed gives type 0, which would spoil the next macroblock's intra context.
    bab_type = max(read_code(bits, BAB_TYPE[context]), COPY if coding.predicted_shape else TRANSPARENT)
    picture.bab_types[row, column] = bab_type
    if bab_type == TRANSPARENT:
        return
    if has_vector(bab_type):
        vx, vy = predict_shape_vector(picture, coding.textured, row, column)
        if bab_type in (COPY_MOVED, INTER_MOVED):
            dx = _read_difference(bits, False)
            vx, vy = vx + dx, vy + _read_difference(bits, dx == 0)
        picture.shape_vectors[row, column, 0], picture.shape_vectors[row, column, 1] = vx, vy
        fetch_bordered(reference.alpha, picture.x - reference.x + x + vx, picture.y - reference.y + y + vy, work.moved)
    if bab_type >= INTRA:
        fetch_bordered(picture.alpha, x, y, work.bab)
        _decode_samples(bits, coding.lossy_shape, bab_type != INTRA, work)
    decoded = work.bab if bab_type >= INTRA else work.moved
    for j in range(16):
        for i in range(16):
            picture.alpha[y + j, x + i] = 1 if bab_type == OPAQUE else decoded[at(i, j)]
