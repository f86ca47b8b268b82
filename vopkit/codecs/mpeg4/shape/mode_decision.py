"""Encoding a macroblock's shape without loss, in whichever type, vector and scan takes the fewest bits."""

import numpy as np

from vopkit.codecs.jit import inlined, int64, step
from vopkit.codecs.mpeg4.bits import Bits, write_bits, write_code
from vopkit.codecs.mpeg4.picture import Coding, VopBuffer, Workspace
from vopkit.codecs.mpeg4.shape.cae import at, encode_block, estimate_bits, find_contexts, transpose
from vopkit.codecs.mpeg4.shape.search import difference_bits, is_solid_at, next_difference, rank_differences
from vopkit.codecs.mpeg4.shape.syntax import (
    COPY,
    COPY_MOVED,
    INTER,
    INTRA,
    OPAQUE,
    TRANSPARENT,
    extend_left_border,
    fetch_bordered,
    has_vector,
    predict_shape_vector,
    type_context,
)
from vopkit.codecs.mpeg4.tables import BAB_TYPE, SHAPE_MVD

_VECTORS_TRIED = 4  # the predicted one, and the best of the search
_NEVER = 1 << 20


@step
def _write_difference(bits: Bits, dx: int, dy: int) -> None:
    for difference, table in ((dx, int64(0)), (dy, int64(dx == 0))):
        write_code(bits, SHAPE_MVD[table, abs(difference)])
        write_bits(bits, int64(difference > 0), int64(difference != 0))


@step
def _shorter_word(inter: bool, to_beat: int, work: Workspace) -> int:
    """Try both scan types, and return the bits of scan_type and code word, or `to_beat` if that is no more.

    A shorter word is kept in `work.words[2]`.
    """
    for scan in range(2):
        if scan and inter:
            transpose(work.moved)
        find_contexts(work.transposed if scan else work.bab, work.moved, inter, work.contexts)
        if estimate_bits(work.contexts) + 1.5 < to_beat:
            length = 1 + encode_block(work.contexts, work.words[0], work.words[1])
            if length < to_beat:
                to_beat, work.words[2, 0] = length, 1 - scan
                for index in range(1, length):
                    work.words[2, index] = work.words[1, index - 1]
    return to_beat


@inlined
def _choose_mode(
    codes: np.ndarray, predicted: bool, alpha: np.ndarray, packed: np.ndarray, x: int, y: int, work: Workspace
) -> tuple[int, int, int, int]:
    """Choose a boundary BAB's bab_type and vector difference, and return them with its code word's length.

    The predicted vector leads to (x, y) of the reference's `alpha`.
    """
    for index in range(len(work.bab)):
        work.transposed[index] = work.bab[index]
    transpose(work.transposed)
    best, choice = _NEVER, (int64(INTRA), int64(0), int64(0), int64(0))
    for attempt in range(_VECTORS_TRIED if predicted else 0):
        dx = dy = 0
        if attempt == 1:
            if best <= (codes[COPY_MOVED] & 31) + difference_bits(0, 1):
                break
            rank_differences(packed, x, y, work.lines, work.ranks)
        if attempt:
            dx, dy = next_difference(work.ranks)
        fetch_bordered(alpha, x + dx, y + dy, work.moved)
        same = _same_samples(work.bab, work.moved)
        bab_type = (COPY if same else INTER) + (attempt > 0)
        header = (codes[bab_type] & 31) + difference_bits(dx, dy)
        length = 0 if same else _shorter_word(True, best - header, work)
        if header + length < best:
            best, choice = header + length, (bab_type, dx, dy, length)
    header = codes[INTRA] & 31
    length = _shorter_word(False, best - header, work)
    return (int64(INTRA), int64(0), int64(0), length) if header + length < best else choice


@step
def _same_samples(bab: np.ndarray, moved: np.ndarray) -> bool:
    for y in range(16):
        for x in range(16):
            if bab[at(x, y)] != moved[at(x, y)]:
                return False
    return True


@step
def encode_shape(
    bits: Bits,
    coding: Coding,
    picture: VopBuffer,
    reference: VopBuffer,
    packed: np.ndarray,
    row: int,
    column: int,
    solid: bool,
    work: Workspace,
) -> None:
    """Choose and write the shape of one macroblock.

    `packed` is the reference's alpha plane with one bit for each sample, lowest first. `solid` says that the BAB is all
    opaque.
    """
    codes = BAB_TYPE[type_context(picture.bab_types, reference.bab_types, coding.predicted_shape, row, column)]
    vx, vy = predict_shape_vector(picture, coding.textured, row, column)
    x, y = picture.x - reference.x + 16 * column + vx, picture.y - reference.y + 16 * row + vy
    dx = dy = length = 0
    if not picture.blocks[row, column]:
        bab_type = TRANSPARENT
    elif solid:
        copied = coding.predicted_shape and codes[COPY] & 31 <= codes[OPAQUE] & 31 and is_solid_at(packed, x, y)
        bab_type = COPY if copied else OPAQUE
    else:
        fetch_bordered(picture.alpha, 16 * column, 16 * row, work.bab)
        extend_left_border(work.bab, 16)
        for j in range(16):
            line = 0
            for i in range(16):
                line |= int64(work.bab[at(i, j)]) << i
            work.lines[0, j] = line
        bab_type, dx, dy, length = _choose_mode(codes, coding.predicted_shape, reference.alpha, packed, x, y, work)

    picture.bab_types[row, column] = bab_type
    write_code(bits, codes[bab_type])
    if has_vector(bab_type):
        picture.shape_vectors[row, column, 0], picture.shape_vectors[row, column, 1] = vx + dx, vy + dy
    if dx or dy:
        _write_difference(bits, dx, dy)
    for index in range(length):
        write_bits(bits, int64(work.words[2, index]), 1)
