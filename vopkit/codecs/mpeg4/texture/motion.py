"""Texture vectors, in half samples: their prediction, their codes, and motion compensation."""

import numpy as np

from vopkit.codecs.jit import inlined, int64, step
from vopkit.codecs.mpeg4.bits import Bits, read_bits, read_code, write_bits, write_code
from vopkit.codecs.mpeg4.picture import STRIDE, VopBuffer, Workspace, block_place, fetch, luma_block_count
from vopkit.codecs.mpeg4.tables import CHROMA_ROUNDING, MVD

# [block, candidate]: the candidate's row and column offsets, and its block.
_CANDIDATES = np.array(
    [
        [(0, -1, 1), (-1, 0, 2), (-1, 1, 2)],
        [(0, 0, 0), (-1, 0, 3), (-1, 1, 2)],
        [(0, -1, 3), (0, 0, 0), (0, 0, 1)],
        [(0, 0, 2), (0, 0, 0), (0, 0, 1)],
    ]
)


@step
def predict_vector(vectors: np.ndarray, blocks: np.ndarray, row: int, column: int, block: int, axis: int) -> int:
    """Predict one component of a vector by the median of three candidates, of which invalid ones count as 0.

    If only one candidate is valid, it is the prediction.
    """
    valid, total, least, most = 0, 0, 1 << 30, -(1 << 30)
    for index in range(3):
        j, i, k = (
            row + _CANDIDATES[block, index, 0],
            column + _CANDIDATES[block, index, 1],
            _CANDIDATES[block, index, 2],
        )
        value = 0
        if j >= 0 and 0 <= i < blocks.shape[1] and blocks[j, i] & (1 << k if j == row and i == column else 15):
            value, valid = vectors[j, i, k, axis], valid + 1
        total, least, most = total + value, min(least, value), max(most, value)
    return total if valid == 1 else total - least - most


@step
def _wrap(value: int, fcode: int) -> int:
    half = 16 << fcode
    return (value + half & 2 * half - 1) - half


@step
def write_vector_difference(bits: Bits, difference: int, fcode: int) -> None:
    difference = _wrap(difference, fcode)
    rest = abs(difference) - 1
    write_code(bits, MVD[32 + np.sign(difference) * ((rest >> fcode - 1) + 1)])
    if difference:
        write_bits(bits, rest & (1 << fcode - 1) - 1, fcode - 1)


@step
def read_vectors(
    bits: Bits, vectors: np.ndarray, blocks: np.ndarray, row: int, column: int, four: bool, fcode: int
) -> None:
    own, sent = vectors[row, column], blocks[row, column] & 15 if four else 1
    for block in range(4):
        for axis in range(2 if sent >> block & 1 else 0):
            coarse = read_code(bits, MVD) - 32
            size = ((abs(coarse) - 1) << fcode - 1) + read_bits(bits, fcode - 1) + 1 if coarse else 0
            predicted = predict_vector(vectors, blocks, row, column, block, axis)
            own[block, axis] = _wrap(predicted + np.sign(coarse) * size, fcode)
    for block in range(4):  # the others copy their horizontal, vertical or diagonal neighbour
        flip = 0
        while not sent >> (block ^ flip) & 1:
            flip += 1
        own[block, 0], own[block, 1] = own[block ^ flip, 0], own[block ^ flip, 1]


@step
def _chroma_vector(own: np.ndarray, sent: int, axis: int) -> int:
    count, total = luma_block_count(sent), 0
    for block in range(4):
        total += own[block, axis] * (sent >> block & 1)
    return np.sign(total) * (2 * (abs(total) // (4 * count)) + CHROMA_ROUNDING[count, abs(total) % (4 * count)])


@inlined
def interpolate(window: np.ndarray, at: int, right: int, down: int, rounding: int) -> int:
    """Interpolate a sample at a whole or half position: `right` is 0 or 1, and `down` is 0 or a row's stride."""
    upper = window[np.uint64(at)] + window[np.uint64(at + right)]
    lower = window[np.uint64(at + down)] + window[np.uint64(at + down + right)]
    return int64(upper + lower) + 2 - rounding >> 2


@step
def compensate(
    picture: VopBuffer, reference: VopBuffer, row: int, column: int, four: bool, rounding: int, work: Workspace
) -> None:
    """Fill `work.prediction` from the padded reference."""
    own, blocks = picture.vectors[row, column], picture.blocks[row, column]
    sent = blocks if four else 1
    for block in range(6):
        if not blocks >> block & 1:
            continue
        plane, x, y = block_place(row, column, block)
        if plane:
            vx, vy = _chroma_vector(own, sent, 0), _chroma_vector(own, sent, 1)
        else:
            vx, vy = own[block, 0], own[block, 1]
        x += (picture.x - reference.x >> (plane > 0)) + (vx >> 1)
        y += (picture.y - reference.y >> (plane > 0)) + (vy >> 1)
        fetch(reference.planes[plane], x, y, 9, True, work.window)
        prediction = work.prediction[block]
        for j in range(8):
            for i in range(8):
                prediction[8 * j + i] = interpolate(work.window, j * STRIDE + i, vx & 1, (vy & 1) * STRIDE, rounding)
