"""A VOP as the kernels see it: its header, its box of samples, and the scratch memory for one macroblock."""

from typing import NamedTuple

import numpy as np

from vopkit.codecs.jit import inlined, step
from vopkit.codecs.mpeg4.layer import Layer, Planes

# Scratch blocks are flat, with rows of this length: 16 samples and a border of two.
STRIDE = 20
UNAVAILABLE_DC = 1024


class Coding(NamedTuple):
    """The coding parameters that the headers set for a VOP's macroblocks."""

    shaped: bool
    textured: bool
    predicted: bool
    predicted_shape: bool
    lossy_shape: bool = False
    rounding: int = 0
    quantiser: int = 1
    fcode: int = 1
    dc_threshold: int = 0
    alpha_quantiser: int = 1  # of grey-scale shape
    alpha_follows_dquant: bool = False


class VopBuffer(NamedTuple):
    """The samples and macroblock data of a VOP's bounding box.

    The box's top left corner is at (x, y) of the frame, and its sides are multiples of 16.
    """

    x: int
    y: int
    alpha: np.ndarray  # 0 or 1
    planes: Planes
    blocks: np.ndarray  # [row, column]: bit k is set if block k is not transparent
    bab_types: np.ndarray  # [row, column]
    shape_vectors: np.ndarray  # [row, column, x or y], in samples
    vectors: np.ndarray  # [row, column, luma block, x or y], in half samples
    predictors: np.ndarray  # [row + 1, column + 1, block, 16]: see `texture.intra`


class Workspace(NamedTuple):
    """The scratch arrays for coding one macroblock, which the kernels borrow because they cannot allocate."""

    bab: np.ndarray  # the binary alpha block with its border
    transposed: np.ndarray  # the same, transposed
    moved: np.ndarray  # the motion-compensated one
    window: np.ndarray  # samples of a reference
    source: np.ndarray  # samples to be coded
    corner: np.ndarray  # where in the reference the window lies
    contexts: np.ndarray  # of the samples of a BAB
    words: np.ndarray  # arithmetic code words, a bit to each byte: the plain, the stuffed and the best one
    lines: np.ndarray  # rows of alpha, a bit to each sample
    ranks: np.ndarray  # of the shape vectors in reach
    prediction: np.ndarray  # [block, 64]
    levels: np.ndarray  # [block, 64]
    sent: np.ndarray  # [block, 64]: levels less their prediction
    samples: np.ndarray  # [2, 64]: the transforms' input and output


def new_picture(x: int, y: int, width: int, height: int, coding: Coding) -> VopBuffer:
    rows, columns = -(-height // 16), -(-width // 16)
    side = 8 if coding.textured else 0
    luma, cb, cr = (np.zeros((rows * size, columns * size), np.uint8) for size in (2 * side, side, side))
    predictors = np.zeros((rows + 1, columns + 1, 6 if coding.textured else 0, 16), np.int16)
    predictors[..., 0] = UNAVAILABLE_DC
    return VopBuffer(
        x,
        y,
        np.full((16 * rows, 16 * columns), not coding.shaped, np.uint8),
        (luma, cb, cr),
        np.full((rows, columns), 0b111111, np.int64),
        np.zeros((rows, columns), np.int64),
        np.zeros((rows, columns, 2), np.int64),
        np.zeros((rows, columns, 4, 2), np.int64),
        predictors,
    )


def new_workspace() -> Workspace:
    bab, transposed, moved, window, source = np.zeros((5, STRIDE * (STRIDE + 1)), np.uint8)
    prediction, levels, sent = np.zeros((3, 6, 64), np.int64)
    return Workspace(
        bab,
        transposed,
        moved,
        window,
        source,
        corner=np.zeros(2, np.int64),
        contexts=np.zeros(STRIDE * STRIDE, np.uint16),
        words=np.zeros((3, 256 * 20), np.uint8),  # no sample takes more than 17 bits, and a tenth for stuffing
        lines=np.zeros((3, 48), np.int64),
        ranks=np.zeros(33 * 33, np.int32),
        prediction=prediction,
        levels=levels,
        sent=sent,
        samples=np.zeros((2, 64)),
    )


def framed(picture: VopBuffer | None, layer: Layer) -> tuple[Planes | None, np.ndarray | None]:
    """Return a VOP's planes and mask at the frame's size. Outside the object, the planes are black."""
    mask = np.zeros((layer.height, layer.width), np.uint8)
    if picture is not None:
        paste(mask, picture.alpha, picture.x, picture.y)
    if layer.kind == "shape":
        return None, mask.view(bool)
    fills = (0 if layer.full_range else 16, 128, 128)
    luma, cb, cr = (np.full(shape, fill, np.uint8) for shape, fill in zip(layer.plane_shapes, fills, strict=True))
    if picture is not None:
        alpha = picture.alpha.view(bool)
        chroma_alpha = alpha[::2, ::2] | alpha[::2, 1::2] | alpha[1::2, ::2] | alpha[1::2, 1::2]
        paste(luma, np.where(alpha, picture.planes[0], fills[0]), picture.x, picture.y)
        for target, plane in zip((cb, cr), picture.planes[1:], strict=True):
            paste(target, np.where(chroma_alpha, plane, 128), picture.x // 2, picture.y // 2)
    return (luma, cb, cr), None if layer.kind == "rectangular" else mask.view(bool)


def paste(frame: np.ndarray, box: np.ndarray, x: int, y: int) -> None:
    """Copy a box to (x, y) of a frame, as far as it lies inside."""
    box = box[max(-y, 0) :, max(-x, 0) :]
    target = frame[max(y, 0) :, max(x, 0) :][: box.shape[0], : box.shape[1]]
    target[:] = box[: target.shape[0], : target.shape[1]]


@inlined
def clamp(value: int, low: int, high: int) -> int:
    return low if value < low else high if value > high else value


@inlined
def block_place(row: int, column: int, block: int) -> tuple[int, int, int]:
    """Return a block's plane (0 for Y, 1 for Cb, 2 for Cr), and its x and y in that plane's box."""
    if block < 4:
        return 0, 16 * column + 8 * (block & 1), 16 * row + 8 * (block >> 1)
    return block - 3, 8 * column, 8 * row


@step
def luma_block_count(blocks: int) -> int:
    return (blocks & 1) + (blocks >> 1 & 1) + (blocks >> 2 & 1) + (blocks >> 3 & 1)


@step
def fetch(plane: np.ndarray, x: int, y: int, size: int, repeat_edge: bool, out: np.ndarray) -> None:
    """Copy a square to a scratch block. Outside the plane it repeats the edge, or else is 0."""
    height, width = plane.shape
    if 0 <= x <= width - size and 0 <= y <= height - size:
        for j in range(size):
            for i in range(size):  # unsigned indices spare the test for negative ones
                out[np.uint64(j * STRIDE + i)] = plane[np.uint64(y + j), np.uint64(x + i)]
        return
    if not repeat_edge:
        for index in range(size * STRIDE):
            out[index] = 0
        for j in range(max(-y, 0), min(size, height - y)):
            for i in range(max(-x, 0), min(size, width - x)):
                out[np.uint64(j * STRIDE + i)] = plane[np.uint64(y + j), np.uint64(x + i)]
        return
    for j in range(size):
        line = plane[clamp(y + j, 0, height - 1)]
        for i in range(size):
            out[np.uint64(j * STRIDE + i)] = line[np.uint64(clamp(x + i, 0, width - 1))]


@step
def opaque_blocks(alpha: np.ndarray, row: int, column: int) -> int:
    """Compute a macroblock's entry in `VopBuffer.blocks`. Its chroma blocks are present if any luma block is."""
    blocks = 0
    for block in range(4):
        _, x, y = block_place(row, column, block)
        seen = 0
        for j in range(8):
            for i in range(8):
                seen |= alpha[np.uint64(y + j), np.uint64(x + i)]
        blocks |= seen << block
    return blocks | 0b110000 if blocks else 0


@inlined
def is_opaque(alpha: np.ndarray, plane: int, x: int, y: int) -> bool:
    """A chroma sample is opaque if any of its four luma samples is."""
    if plane == 0:
        return alpha[y, x] != 0
    return (alpha[2 * y, 2 * x] | alpha[2 * y, 2 * x + 1] | alpha[2 * y + 1, 2 * x] | alpha[2 * y + 1, 2 * x + 1]) != 0


@step
def is_solid(alpha: np.ndarray, x: int, y: int) -> bool:
    """Tell whether every sample of the macroblock at (x, y) is opaque."""
    common = 1
    for j in range(16):
        for i in range(16):
            common &= alpha[np.uint64(y + j), np.uint64(x + i)]
        if not common:
            return False
    return True
