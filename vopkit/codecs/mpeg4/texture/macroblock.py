"""Writing and reading a macroblock's texture: its header, its vectors and its blocks."""

import numpy as np

from vopkit.codecs.jit import int64, step
from vopkit.codecs.mpeg4.bits import Bits, read_bits, read_code, write_bits, write_code
from vopkit.codecs.mpeg4.layer import Planes
from vopkit.codecs.mpeg4.picture import (
    STRIDE,
    Coding,
    VopBuffer,
    Workspace,
    block_place,
    clamp,
    fetch,
    is_opaque,
    luma_block_count,
)
from vopkit.codecs.mpeg4.tables import CBPY, DQUANT, MCBPC, MCBPC_STUFFING, ZIGZAG
from vopkit.codecs.mpeg4.texture.coefficients import read_dc, read_events, write_dc, write_events
from vopkit.codecs.mpeg4.texture.intra import add_prediction, dc_scaler, direction, save_predictors
from vopkit.codecs.mpeg4.texture.motion import predict_vector, read_vectors, write_vector_difference
from vopkit.codecs.mpeg4.texture.transform import LARGEST, quantise, reconstruct, store

INTER, INTER_DQUANT, FOUR_VECTORS, INTRA, INTRA_DQUANT = range(5)  # mb_type
_MIN_COARSE_LEVEL = 12


@step
def _load_block(
    alpha: np.ndarray, plane: int, x: int, y: int, solid: bool, intra: bool, block: int, work: Workspace
) -> float:
    """Put a block's samples or residual in `work.samples[0]`, and return its energy.

    Transparent samples may take any value. The mean of an intra block, and 0 in a residual, cost least.
    """
    samples, prediction, energy = work.samples[0], work.prediction[block], 0
    for j in range(8):
        for i in range(8):
            value = int64(work.source[j * STRIDE + i]) - (0 if intra else prediction[8 * j + i])
            samples[8 * j + i] = value
            energy += value * value
    if not solid:
        total, count, opaque = 0.0, 0, 0
        for index in range(64):
            if is_opaque(alpha, plane, x + (index & 7), y + (index >> 3)):
                total, count, opaque = total + samples[index], count + 1, opaque | 1 << index
        for index in range(64):
            if not opaque >> index & 1:
                samples[index] = total / count if intra else 0.0
    return float(energy)


@step
def quantise_macroblock(
    source: Planes,
    picture: VopBuffer,
    row: int,
    column: int,
    intra: bool,
    solid: bool,
    coarse: bool,
    quantiser: int,
    work: Workspace,
) -> int:
    """Fill `work.levels` from the source frame. Bit k of the result is set if block k has any."""
    filled, least = 0, _MIN_COARSE_LEVEL if coarse else 1
    for block in range(6):
        if picture.blocks[row, column] >> block & 1:
            plane, x, y = block_place(row, column, block)
            left, top = picture.x >> (plane > 0), picture.y >> (plane > 0)
            fetch(source[plane], left + x, top + y, 8, True, work.source)
            energy = _load_block(picture.alpha, plane, x, y, solid, intra, block, work)
            if intra or energy > 8 * quantiser * quantiser:  # a fainter residual would not pay for its bits
                scaler = dc_scaler(block, quantiser) if intra else 0
                filled |= quantise(work.samples, quantiser, scaler, least, work.levels[block]) << block
    return filled


@step
def _predict_levels(
    predictors: np.ndarray, blocks: int, row: int, column: int, quantiser: int, ac: bool, work: Workspace
) -> tuple[int, int]:
    """Fill `work.sent` with the levels less their intra prediction.

    The result is a bit mask of the blocks that have AC levels to send, and the sum of those levels' magnitudes.
    """
    coded, total = 0, 0
    for block in range(6):
        if blocks >> block & 1:
            sent = work.sent[block]
            for index in range(64):
                sent[index] = work.levels[block, index]
            save_predictors(predictors, row, column, block, quantiser, sent)
            add_prediction(predictors, row, column, block, quantiser, ac, -1, sent)
            size = 0
            for index in range(1, 64):
                size += abs(sent[index])
            coded, total = coded | (size > 0) << block, total + size
    return coded, total


@step
def choose_ac_prediction(
    predictors: np.ndarray, blocks: int, row: int, column: int, quantiser: int, work: Workspace
) -> tuple[bool, int]:
    """Fill `work.sent`, with AC prediction if that pays. Return whether it does, and the blocks with AC levels."""
    with_ac = _predict_levels(predictors, blocks, row, column, quantiser, True, work)[1]
    coded, without_ac = _predict_levels(predictors, blocks, row, column, quantiser, False, work)
    if with_ac < without_ac:
        return True, _predict_levels(predictors, blocks, row, column, quantiser, True, work)[0]
    return False, coded


@step
def write_texture(
    bits: Bits, coding: Coding, picture: VopBuffer, row: int, column: int, intra: bool, coded: int, work: Workspace
) -> None:
    """Write `work.levels`. For an inter macroblock, `coded` marks the blocks that have any."""
    blocks, vector, ac = picture.blocks[row, column], picture.vectors[row, column, 0], False
    if coding.predicted:
        skipped = not (intra or coded or vector[0] or vector[1])
        write_bits(bits, int64(skipped), 1)
        if skipped:
            return
    if intra:
        ac, coded = choose_ac_prediction(picture.predictors, blocks, row, column, coding.quantiser, work)

    write_code(bits, MCBPC[int(coding.predicted), 4 * (INTRA if intra else INTER) + (coded >> 3 & 2) + (coded >> 5)])
    write_bits(bits, int64(ac), int64(intra))
    pattern = 0
    for block in range(4):
        if blocks >> block & 1:
            pattern = 2 * pattern + ((coded >> block & 1) == intra)
    write_code(bits, CBPY[luma_block_count(blocks), pattern])
    for axis in range(0 if intra else 2):
        predicted = predict_vector(picture.vectors, picture.blocks, row, column, 0, axis)
        write_vector_difference(bits, vector[axis] - predicted, coding.fcode)
    for block in range(6):
        if intra and blocks >> block & 1:
            write_dc(bits, block, work.sent[block, 0])
        if coded >> block & 1:
            scan = direction(picture.predictors, row, column, block) if ac else ZIGZAG
            write_events(bits, work.sent[block] if intra else work.levels[block], int(intra), scan)


@step
def read_texture(
    bits: Bits, coding: Coding, picture: VopBuffer, row: int, column: int, running: int, work: Workspace
) -> tuple[int, int, int]:
    """Read a macroblock into `work.levels`, and return its mb_type, the blocks that have levels, and its quantiser.

    `running` is the quantiser before this macroblock, or 0 while all have been skipped.
    """
    mcbpc = MCBPC_STUFFING
    while mcbpc == MCBPC_STUFFING:
        if coding.predicted and read_bits(bits, 1):
            return INTER, 0, running
        mcbpc = read_code(bits, MCBPC[int(coding.predicted)])
    mb_type, blocks = mcbpc >> 2, picture.blocks[row, column]
    intra = mb_type >= INTRA
    ac = intra and read_bits(bits, 1) == 1
    coded, pattern = (mcbpc & 2) << 3 | (mcbpc & 1) << 5, read_code(bits, CBPY[luma_block_count(blocks)])
    for block in range(3, -1, -1):
        if blocks >> block & 1:
            coded, pattern = coded | ((pattern & 1) == intra) << block, pattern >> 1
    quantiser = running if running else coding.quantiser
    if mb_type in (INTER_DQUANT, INTRA_DQUANT):
        quantiser = clamp(quantiser + DQUANT[read_bits(bits, 2)], 1, 31)
    if not intra:
        read_vectors(bits, picture.vectors, picture.blocks, row, column, mb_type == FOUR_VECTORS, coding.fcode)

    threshold = coding.dc_threshold
    own_dc = intra and threshold < 7 and (not threshold or (running if running else quantiser) < 11 + 2 * threshold)
    filled = blocks if intra else coded
    for block in range(6):
        if not filled >> block & 1:
            continue
        levels = work.levels[block]
        for index in range(64):
            levels[index] = 0
        if own_dc:
            levels[0] = read_dc(bits, block)
        if coded >> block & 1:
            scan = direction(picture.predictors, row, column, block) if ac else ZIGZAG
            read_events(bits, levels, int(intra), scan, int(own_dc))
        if intra:
            add_prediction(picture.predictors, row, column, block, quantiser, ac, 1, levels)
            save_predictors(picture.predictors, row, column, block, quantiser, levels)
    return mb_type, filled, quantiser


@step
def rebuild_macroblock(
    planes: Planes, blocks: int, row: int, column: int, intra: bool, filled: int, quantiser: int, work: Workspace
) -> None:
    """Store the prediction, with the levels of the `filled` blocks added."""
    for block in range(6):
        if filled >> block & 1:
            scaler = dc_scaler(block, quantiser) if intra else 0
            reconstruct(work.levels[block], quantiser, scaler, LARGEST, work.prediction[block], work.samples[0])
        if blocks >> block & 1:
            plane, x, y = block_place(row, column, block)
            store(planes[plane], x, y, work.prediction[block])
