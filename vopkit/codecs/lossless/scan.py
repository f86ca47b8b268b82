"""The raster scan, which codes the pixels that no walk has met and starts a walk at each new outline."""

import numpy as np

from vopkit.codecs.arithmetic import ONE, code_bit, is_past_end, is_reading
from vopkit.codecs.jit import inlined, kernel
from vopkit.codecs.lossless.canvas import (
    BY_OLD_START,
    BY_START,
    EAST_PASSED,
    RUN_TALLIES,
    SCAN_TALLIES,
    UNKNOWN,
    WEST_PASSED,
    Canvas,
    code_other_id,
    code_tallied,
    is_rare,
    mark_square,
    tally,
)
from vopkit.codecs.lossless.mixer import Mixer, code_mixed
from vopkit.codecs.lossless.motion import MARGIN, Matcher, offset_of
from vopkit.codecs.lossless.walk import NORTH, SOUTH, walk

_KIND = 3
_CONTEXTS = 7
# The context templates, as (dx, dy) with the nearest first.
_KNOWN_PLACES = np.array(
    [
        *[(0, -1), (1, 0), (0, 1), (1, -1), (-1, -1), (-1, 1), (1, 1), (-2, 0), (0, -2), (2, 0), (0, 2)],
        *[(-1, -2), (1, -2), (-2, -1), (2, -1), (-2, 1), (2, 1), (-3, 0), (0, -3), (-2, -2), (2, -2)],
    ]
)
_REFERENCE_PLACES = np.array([(0, 0), (-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (1, -1), (-1, 1), (1, 1)])


@kernel
def code_label_map(canvas: Canvas, mixer: Mixer, matcher: Matcher, trail: np.ndarray) -> bool:
    """Code one label map into `canvas.known`. Return False if a reader ran out of bytes."""
    known, marks, stride = canvas.known, canvas.marks, canvas.stride
    last_id = 1
    for row in range(MARGIN, len(known) // stride - MARGIN):
        at, end = row * stride + MARGIN, (row + 1) * stride - MARGIN
        while at < end:
            left = known[at - 1] & 255
            if known[at] == UNKNOWN:
                if marks[at]:
                    differs = _code_pixel(canvas, mixer, matcher, at, left)
                else:
                    at, differs = _code_run(canvas, at, end, left)
                if not differs:
                    at += 1
                    continue
                above = known[at - stride] & 255
                guess = above if above != left else 0 if left else last_id
                code_other_id(canvas, at, left, guess, matcher.reference[at], 1 + (left == 0))
                mark_square(marks, at, stride, 4, BY_START)
                mark_square(canvas.starts, at, stride, 3, BY_OLD_START)
            if known[at] != left:
                last_id = known[at] or left
                for west in range(2):
                    pixel = at - west
                    if known[pixel] & 255 and not marks[pixel] & (EAST_PASSED if west else WEST_PASSED):
                        walk(canvas, mixer, matcher, trail, pixel, SOUTH if west else NORTH)
            at += 1
        if is_reading(canvas.coder) and is_past_end(canvas.coder, canvas.data):
            return False
    return True


@inlined
def _code_run(canvas: Canvas, start: int, end: int, left: int) -> tuple[int, bool]:
    """Code a run of unmarked pixels, up to the first whose id is not `left`.

    The result is the last pixel coded, and whether that one differs from `left`.
    """
    stop = start + 1
    while stop < end and not canvas.marks[np.uint64(stop)]:
        stop += 1
        if not stop & 7:
            while stop < end and not canvas.mark_words[np.uint64(stop >> 3)]:
                stop += 8
    length = min(stop, end) - start
    truth, same = canvas.truth[start : start + length], length
    if not is_reading(canvas.coder):
        unlike = np.uint8(0)
        for index in range(length):  # without an early exit, this loop is vectorised
            unlike = np.uint8(unlike | truth[index] ^ left)
        if unlike:
            same = 0
            while truth[same] == left:
                same += 1
    scale = 0
    while length >> scale > 1:
        scale += 1
    context = RUN_TALLIES + 16 * (left != 0) + scale
    differs = code_tallied(canvas, int(same < length), context) != 0
    tally(canvas, int(differs), context)
    if differs:
        low, high = 0, length
        while high - low > 1:
            middle = (low + high) >> 1
            if code_bit(canvas.coder, canvas.data, int(same >= middle), ONE // 2):
                low = middle
            else:
                high = middle
        length = low
    known = canvas.known[start : start + length]
    for index in range(length):
        known[index] = left
    return start + length - (not differs), differs


@inlined
def _code_pixel(canvas: Canvas, mixer: Mixer, matcher: Matcher, at: int, left: int) -> bool:
    """Code whether a marked pixel differs from the one on its left."""
    stride, reference = canvas.stride, matcher.reference
    row, column = divmod(at, stride)
    moved = at + offset_of(canvas.shifts[row >> 4, column >> 4], stride)
    context = _known_pattern(canvas, at, left, 3) << 2 | (reference[moved] != left) << 1 | (reference[at] != left)
    context = SCAN_TALLIES + (context << 4 | (canvas.marks[at] & 7) << 1 | (left != 0))
    bit = int(canvas.truth[at] != left)
    if is_rare(canvas, context):
        bit = code_tallied(canvas, bit, context)
    else:
        _set_contexts(canvas, mixer, matcher, at, moved, left)
        bit = code_mixed(canvas.coder, canvas.data, bit, mixer, _KIND, _CONTEXTS)
    tally(canvas, bit, context)
    if not bit:
        canvas.known[at] = left
    return bit != 0


@inlined
def _known_pattern(canvas: Canvas, at: int, left: int, places: int) -> int:
    """Pack two bits for each of the first `places` of the template: unknown, equal to `left`, or different."""
    pattern = 0
    for index in range(places):
        value = canvas.known[np.uint64(at + _KNOWN_PLACES[index, 0] + _KNOWN_PLACES[index, 1] * canvas.stride)]
        pattern |= (value != UNKNOWN) << (value & 255 != left) << 2 * index
    return pattern


@inlined
def _set_contexts(canvas: Canvas, mixer: Mixer, matcher: Matcher, at: int, moved: int, left: int) -> None:
    """Give the mixer its contexts, inputs and weight sets for pixel `at`, which lies at `moved` in the reference."""
    keys, around = mixer.keys, _known_pattern(canvas, at, left, len(_KNOWN_PLACES))
    before = still = 0
    for index in range(len(_REFERENCE_PLACES)):
        offset = _REFERENCE_PLACES[index, 0] + _REFERENCE_PLACES[index, 1] * canvas.stride
        before |= (matcher.reference[np.uint64(moved + offset)] != left) << index
        still |= (matcher.reference[np.uint64(at + offset)] != left) << index
    situation = (canvas.marks[at] & 7) << 1 | (left != 0)
    keys[0] = (around & 0x3F) << 4 | situation
    keys[1] = (around & 0x3FFF) << 4 | situation
    keys[2] = (around & 0x3FFFFF) << 1 | (left != 0)
    keys[3] = around << 1 | (left != 0)
    keys[4] = before << 4 | situation
    keys[5] = still << 4 | situation
    keys[6] = (around & 0x3FFF) << 10 | (before & 31) << 5 | still & 31
    mixer.inputs[0], mixer.inputs[1] = 256, 0
    mixer.selected[0] = _KIND
    mixer.selected[1] = 64 * _KIND + (around & 0x3F)
    mixer.selected[2] = 64 * _KIND + 4 * situation + 2 * (before & 1) + (still & 1)
