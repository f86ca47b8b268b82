"""Grey-scale shape: a plane of 8-bit opacity inside the binary shape, coded like a second luma plane.

The grey plane has a `VopBuffer` of its own, which shares the picture's shape and vectors and has no chroma blocks, so
the steps of `texture` serve it too. A macroblock's alpha follows its texture, even skipped texture, and is intra when
that is. It opens with CODA, which says whether it is coded, all 255, or a copy of its prediction.
"""

import cv2
import numpy as np

from vopkit.codecs.jit import int64, step
from vopkit.codecs.mpeg4.bits import Bits, fail, read_bits, read_code, write_bits, write_code
from vopkit.codecs.mpeg4.layer import Layer, Planes
from vopkit.codecs.mpeg4.picture import (
    UNAVAILABLE_DC,
    Coding,
    VopBuffer,
    Workspace,
    block_place,
    luma_block_count,
    paste,
)
from vopkit.codecs.mpeg4.tables import CBPY, ZIGZAG
from vopkit.codecs.mpeg4.texture.coefficients import read_dc, read_events, write_dc, write_events
from vopkit.codecs.mpeg4.texture.intra import add_prediction, dc_scaler, direction, save_predictors
from vopkit.codecs.mpeg4.texture.macroblock import choose_ac_prediction, quantise_macroblock
from vopkit.codecs.mpeg4.texture.motion import compensate
from vopkit.codecs.mpeg4.texture.transform import reconstruct, store

CODED, ALL_255, COPY = range(3)  # CODA
# [whether intra, CODA], held as `tables` holds codes: 00, 01 and 1; 0 and 1.
_CODA = np.array([[0 << 5 | 2, 1 << 5 | 2, 1 << 5 | 1], [0 << 5 | 1, 1 << 5 | 1, 0]], np.int32)
_LUMA_BLOCKS = 0b1111
_COARSEST_INTRA = 63
_UNLIMITED = 1 << 24  # the ISO reference decoder does not limit alpha's coefficients to 2047, and white can pass that


def new_grey_plane(picture: VopBuffer) -> VopBuffer:
    predictors = np.zeros_like(picture.predictors)
    predictors[..., 0] = UNAVAILABLE_DC
    planes = as_planes(np.zeros_like(picture.alpha))
    return picture._replace(planes=planes, blocks=picture.blocks & _LUMA_BLOCKS, predictors=predictors)


def as_planes(alpha: np.ndarray) -> Planes:
    """Put an alpha plane in the place of luma, beside chroma planes that are empty."""
    return np.require(alpha, np.uint8, ["C", "W"]), np.zeros((0, 0), np.uint8), np.zeros((0, 0), np.uint8)


def framed_alpha(grey: VopBuffer | None, layer: Layer) -> np.ndarray:
    """Return a VOP's opacity at the frame's size: the grey plane inside the shape, and 0 outside it."""
    alpha = np.zeros((layer.height, layer.width), np.uint8)
    if grey is not None:
        paste(alpha, grey.planes[0] * grey.alpha, grey.x, grey.y)
    return alpha


def motion_guide(luma: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Return one plane for the motion search that changes with both luma and alpha, since a vector serves both.

    It is the luma itself where the object is solid.
    """
    return cv2.absdiff(luma, ~alpha)


def soft_error(grey: VopBuffer, source: np.ndarray) -> float:
    """Return the mean absolute error of the samples that are neither 0 nor 255 in the frame-sized `source`."""
    height, width = grey.alpha.shape
    source = source[grey.y : grey.y + height, grey.x : grey.x + width]
    soft = (source > 0) & (source < 255)
    errors = grey.planes[0][: soft.shape[0], : soft.shape[1]][soft].astype(np.int16) - source[soft]
    return float(np.abs(errors).mean()) if len(errors) else 0.0


@step
def _save_predictors(grey: VopBuffer, row: int, column: int, block: int, quantiser: int, levels: np.ndarray) -> None:
    save_predictors(grey.predictors, row, column, block, quantiser, levels)
    grey.predictors[row + 1, column + 1, block, 0] = levels[0] * dc_scaler(block, quantiser)  # not limited


@step
def _fill_with_255(grey: VopBuffer, row: int, column: int, intra: bool, quantiser: int, work: Workspace) -> None:
    """Make `work.prediction` all 255. Intra blocks then offer their neighbours the quantised DC of white."""
    for block in range(4):
        for index in range(64):
            work.prediction[block, index], work.levels[block, index] = 255, 0
        if intra and grey.blocks[row, column] >> block & 1:
            scaler = dc_scaler(block, quantiser)
            work.levels[block, 0] = (8 * 255 + scaler // 2) // scaler
            _save_predictors(grey, row, column, block, quantiser, work.levels[block])


@step
def _rebuild(grey: VopBuffer, row: int, column: int, intra: bool, filled: int, quantiser: int, work: Workspace) -> None:
    """Store the prediction, with the levels of the `filled` blocks added."""
    for block in range(4):
        if filled >> block & 1:
            scaler = dc_scaler(block, quantiser) if intra else 0
            reconstruct(work.levels[block], quantiser, scaler, _UNLIMITED, work.prediction[block], work.samples[0])
        if grey.blocks[row, column] >> block & 1:
            _, x, y = block_place(row, column, block)
            store(grey.planes[0], x, y, work.prediction[block])


@step
def _is_all_255(source: np.ndarray, grey: VopBuffer, row: int, column: int) -> bool:
    """Tell whether a macroblock of the frame-sized `source` is 255 wherever the shape is opaque."""
    for y in range(16 * row, 16 * row + 16):
        for x in range(16 * column, 16 * column + 16):
            if grey.alpha[y, x] and source[grey.y + y, grey.x + x] != 255:
                return False
    return True


@step
def _predicts_255(blocks: int, work: Workspace) -> bool:
    for block in range(4):
        for index in range(64 if blocks >> block & 1 else 0):
            if work.prediction[block, index] != 255:
                return False
    return True


@step
def _write_blocks(
    bits: Bits, grey: VopBuffer, row: int, column: int, intra: bool, coded: int, quantiser: int, work: Workspace
) -> None:
    """Write ac_pred_flag_alpha, cbpa and `work.levels`. For an inter macroblock, `coded` marks the blocks with any."""
    blocks, ac, pattern = grey.blocks[row, column], False, 0
    if intra:
        ac, coded = choose_ac_prediction(grey.predictors, blocks, row, column, quantiser, work)
        write_bits(bits, int64(ac), 1)
    for block in range(4):
        if blocks >> block & 1:
            pattern = 2 * pattern + 1 - (coded >> block & 1)  # unlike cbpy, inverted in intra macroblocks too
    write_code(bits, CBPY[luma_block_count(blocks), pattern])
    for block in range(4):
        if intra and blocks >> block & 1:
            write_dc(bits, block, work.sent[block, 0])
        if coded >> block & 1:
            scan = direction(grey.predictors, row, column, block) if ac else ZIGZAG
            write_events(bits, work.sent[block] if intra else work.levels[block], int(intra), scan)


@step
def encode_alpha(
    bits: Bits,
    coding: Coding,
    source: Planes,
    grey: VopBuffer,
    reference: VopBuffer,
    row: int,
    column: int,
    intra: bool,
    solid: bool,
    work: Workspace,
) -> None:
    """Choose, write and reconstruct a macroblock's alpha.

    The alpha quantiser must be under 8. From there on the DC of white can pass 2047, where decoders differ.
    """
    quantiser, filled = coding.alpha_quantiser, int64(0)
    if not intra:
        compensate(grey, reference, row, column, False, coding.rounding, work)
    if _is_all_255(source[0], grey, row, column):  # the only way to be exact
        coda = COPY if not intra and _predicts_255(grey.blocks[row, column], work) else ALL_255
    else:
        filled = quantise_macroblock(source, grey, row, column, intra, solid, False, quantiser, work)
        coda = CODED if filled else COPY
    write_code(bits, _CODA[int(intra), coda])
    if coda == CODED:
        _write_blocks(bits, grey, row, column, intra, filled, quantiser, work)
    elif coda == ALL_255:
        _fill_with_255(grey, row, column, intra, quantiser, work)
    _rebuild(grey, row, column, intra, filled, quantiser, work)


@step
def _alpha_quantiser(coding: Coding, running: int) -> int:
    """Return a macroblock's alpha quantiser. `running` is its texture's, or 0 while all texture has been skipped."""
    if not (coding.alpha_follows_dquant and running):
        return coding.alpha_quantiser
    return max(running * coding.alpha_quantiser // coding.quantiser, 1)


@step
def _read_blocks(
    bits: Bits, grey: VopBuffer, row: int, column: int, intra: bool, quantiser: int, work: Workspace
) -> int:
    """Read ac_pred_flag_alpha, cbpa and the blocks into `work.levels`, and return the blocks that have levels."""
    blocks, coded = grey.blocks[row, column], 0
    ac = intra and read_bits(bits, 1) == 1
    pattern = read_code(bits, CBPY[luma_block_count(blocks)])
    for block in range(3, -1, -1):
        if blocks >> block & 1:
            coded, pattern = coded | (1 - (pattern & 1)) << block, pattern >> 1
    filled = blocks if intra else coded
    for block in range(4):
        if not filled >> block & 1:
            continue
        levels = work.levels[block]
        for index in range(64):
            levels[index] = 0
        if intra:  # whatever intra_dc_vlc_thr says
            levels[0] = read_dc(bits, block)
        if coded >> block & 1:
            scan = direction(grey.predictors, row, column, block) if ac else ZIGZAG
            read_events(bits, levels, int(intra), scan, int(intra))
        if intra:
            add_prediction(grey.predictors, row, column, block, quantiser, ac, 1, levels)
            _save_predictors(grey, row, column, block, quantiser, levels)
    return filled


@step
def decode_alpha(
    bits: Bits,
    coding: Coding,
    grey: VopBuffer,
    reference: VopBuffer,
    row: int,
    column: int,
    blocks: int,
    intra: bool,
    running: int,
    work: Workspace,
) -> None:
    """Read and reconstruct a macroblock's alpha. `blocks` and the quantiser `running` are those of its texture."""
    grey.blocks[row, column] = blocks & _LUMA_BLOCKS
    quantiser, filled = _alpha_quantiser(coding, running), int64(0)
    if intra and quantiser > _COARSEST_INTRA:
        fail(bits)
        return
    coda = read_code(bits, _CODA[int(intra)])
    if coda == ALL_255:
        _fill_with_255(grey, row, column, intra, quantiser, work)
    elif not intra:
        compensate(grey, reference, row, column, False, coding.rounding, work)
    if coda == CODED:
        filled = _read_blocks(bits, grey, row, column, intra, quantiser, work)
    _rebuild(grey, row, column, intra, filled, quantiser, work)
