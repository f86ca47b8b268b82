"""Motion estimation: each macroblock takes the source stream's own vector, refined by small steps, or is searched.

The reuse of MPEG-1/2 vectors follows Yang and Park.

Where a side of a rectangular layer is no multiple of 16, decoders disagree on the samples beyond it: the ISO reference
decoder repeats the picture's last ones, and FFmpeg uses those of the macroblock grid. No vector here predicts a
visible sample from them.
"""

import numpy as np

from vopkit.codecs.jit import int64, kernel, step
from vopkit.codecs.mpeg4.picture import STRIDE, VopBuffer, Workspace, clamp, fetch
from vopkit.codecs.mpeg4.tables import MVD
from vopkit.codecs.mpeg4.texture.motion import interpolate, predict_vector

UNKNOWN = 1 << 14
_LONGEST = 1000  # half samples; fcode 6 holds it
_FULL_REACH = 16  # samples
_MAX_STEPS = 8
_AREA = 16 * STRIDE
_STEPS = np.array([(-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (1, -1), (-1, 1), (1, 1)])


def source_motion(vectors: np.ndarray, frame: int, width: int, height: int) -> np.ndarray:
    """Rescale the source's vectors to half samples of motion from the frame before.

    The result is indexed [row, column, from the past or the future, x or y].
    """
    motion = np.full((-(-height // 16), -(-width // 16), 2, 2), UNKNOWN, np.int64)
    _rescale(np.require(vectors, requirements=["C", "W"]), frame, motion)
    return motion


@kernel
def _rescale(vectors: np.ndarray, frame: int, motion: np.ndarray) -> None:
    for index in range(len(vectors)):
        vector = vectors[index]
        row, column = (vector["y"] + vector["height"] // 2) >> 4, (vector["x"] + vector["width"] // 2) >> 4
        distance = frame - vector["reference"] if vector["reference"] >= 0 else -vector["direction"]
        if distance and 0 <= row < motion.shape[0] and 0 <= column < motion.shape[1]:
            motion[row, column, int(distance < 0), 0] = np.rint(2 * vector["dx"] / distance)
            motion[row, column, int(distance < 0), 1] = np.rint(2 * vector["dy"] / distance)


@step
def _sad(window: np.ndarray, source: np.ndarray, opaque: np.ndarray, x: int, y: int) -> int:
    """Return the sum of absolute differences (SAD) of the opaque samples, at (x, y) of the window in half samples.

    The loop is flat and runs over the scratch blocks' borders too, so that it is vectorised.
    """
    start, right, down, total = (y >> 1) * STRIDE + (x >> 1), x & 1, (y & 1) * STRIDE, np.int32(0)
    for at in range(len(source)):
        error = np.int16(np.int16(interpolate(window, start + at, right, down, 0)) - np.int16(source[at]))
        total = np.int32(total + np.uint8(np.uint8(abs(error)) & opaque[at]))
    return int(total)


@step
def _load_macroblock(luma: np.ndarray, picture: VopBuffer, row: int, column: int, work: Workspace) -> tuple[int, int]:
    """Load a macroblock's luma into `work.source`, and fill `work.bab` with 255 where it is opaque.

    The result is the number of opaque samples, and their total deviation from their mean.
    """
    source, opaque = work.source[:_AREA], work.bab
    fetch(luma, picture.x + 16 * column, picture.y + 16 * row, 16, True, source)
    for at in range(len(opaque)):
        opaque[at] = 0
    fetch(picture.alpha, 16 * column, 16 * row, 16, True, opaque)
    count = total = deviation = 0
    for at in range(len(source)):
        count += opaque[at]
        opaque[at] *= 255
        total += source[at] & opaque[at]
    mean = total // count
    for at in range(len(source)):
        deviation += abs(source[at] - mean) & opaque[at]
    return count, deviation


@step
def _largest_component(start: int, side: int) -> int:
    """Return how far right, or down, the vector of a macroblock at `start` may point in a picture of this `side`.

    A macroblock that the edge cuts may point 0, as a skipped one does. The room of the others is an even number of
    samples, so the chroma vector, which is rounded towards half samples, keeps within it too.
    """
    return 2 * max((side & ~1) - start - 16, 0) if side % 16 else _LONGEST


@step
def _try_vector(
    luma: np.ndarray, place: tuple[int, ...], vx: int, vy: int, best: tuple[int, int, int], work: Workspace
) -> tuple[int, int, int]:
    """Return the better of `best` and this vector, as (cost, x, y).

    `place` holds the macroblock's x and y in the reference, the predicted vector, the cost of a bit, and the largest x
    and y that a vector may have, to which this one is cut.
    """
    x, y, predicted_x, predicted_y, bit_cost, largest_x, largest_y = place
    if max(abs(vx), abs(vy)) > _LONGEST:
        return best
    vx, vy = min(vx, largest_x), min(vy, largest_y)
    if vx == best[1] and vy == best[2]:
        return best
    length = (MVD[32 + min(abs(vx - predicted_x), 32)] & 31) + (MVD[32 + min(abs(vy - predicted_y), 32)] & 31)
    cost = bit_cost * length if vx or vy else 0  # a still macroblock may be skipped
    corner = work.corner  # one window serves for several nearby vectors
    x, y = 2 * x + vx, 2 * y + vy
    if not (0 <= x - 2 * corner[0] <= 2 * (STRIDE - 16) and 0 <= y - 2 * corner[1] <= 2 * (STRIDE - 16)):
        corner[0], corner[1] = (x >> 1) - 2, (y >> 1) - 2
        fetch(luma, corner[0], corner[1], STRIDE, True, work.window)
    cost += _sad(work.window, work.source[:_AREA], work.bab, x - 2 * corner[0], y - 2 * corner[1])
    return (cost, vx, vy) if cost < best[0] else best


@step
def _descend(
    luma: np.ndarray, place: tuple[int, ...], stride: int, ways: int, best: tuple[int, int, int], work: Workspace
) -> tuple[int, int, int]:
    """Move to the best of `ways` neighbouring vectors, `stride` half samples away, until none is better."""
    for _ in range(_MAX_STEPS):
        start = best
        for way in range(ways):
            best = _try_vector(
                luma, place, start[1] + stride * _STEPS[way, 0], start[2] + stride * _STEPS[way, 1], best, work
            )
        if best[0] == start[0]:
            break
    return best


@kernel
def estimate_motion(
    luma: np.ndarray,
    picture: VopBuffer,
    reference: VopBuffer,
    size: tuple[int, int],
    motion: np.ndarray,
    quantiser: int,
    full_search: bool,
    intra: np.ndarray,
    work: Workspace,
) -> None:
    """Fill `picture.vectors`, and mark in `intra` the macroblocks that no vector predicts well enough.

    `size` is the VOP's width and height, as a decoder is told them.
    """
    before, vectors, blocks = reference.planes[0], picture.vectors, picture.blocks
    work.corner[0] = -UNKNOWN
    for row in range(blocks.shape[0]):
        for column in range(blocks.shape[1]):
            if not blocks[row, column]:
                continue
            count, deviation = _load_macroblock(luma, picture, row, column, work)
            x, y = picture.x + 16 * column, picture.y + 16 * row
            vx, vy = (
                predict_vector(vectors, blocks, row, column, 0, 0),
                predict_vector(vectors, blocks, row, column, 0, 1),
            )
            largest_x, largest_y = _largest_component(16 * column, size[0]), _largest_component(16 * row, size[1])
            place = (x - reference.x, y - reference.y, vx, vy, quantiser, largest_x, largest_y)
            given = motion[clamp(y + 8 >> 4, 0, motion.shape[0] - 1), clamp(x + 8 >> 4, 0, motion.shape[1] - 1)]
            left, above = vectors[row, max(column - 1, 0), 0], vectors[max(row - 1, 0), column, 0]

            best = (int64(1 << 30), int64(UNKNOWN), int64(UNKNOWN))
            for start in (
                (int64(0), int64(0)),
                (vx, vy),
                (given[0, 0], given[0, 1]),
                (given[1, 0], given[1, 1]),
                (left[0], left[1]),
                (above[0], above[1]),
            ):
                best = _try_vector(before, place, start[0], start[1], best, work)
            if full_search:
                vx, vy = best[1] & ~1, best[2] & ~1
                for dy in range(-_FULL_REACH, _FULL_REACH + 1):
                    for dx in range(-_FULL_REACH, _FULL_REACH + 1):
                        best = _try_vector(before, place, vx + 2 * dx, vy + 2 * dy, best, work)
            elif given[0, 0] == UNKNOWN and given[1, 0] == UNKNOWN and best[0] > count * quantiser // 2:
                for stride in (16, 8, 4):
                    best = _descend(before, place, stride, 8, best, work)
            if best[0] > count * quantiser:
                best = _descend(before, place, 2, 4, best, work)
            best = _descend(before, place, 1, 4, best, work)

            intra[row, column] = deviation + count + 16 * quantiser < best[0]
            if not intra[row, column]:
                for block in range(4):
                    vectors[row, column, block, 0], vectors[row, column, block, 1] = best[1], best[2]
