"""Walking round an outline, and coding the two pixels ahead at each step.

Contexts are taken relative to the heading and to the side of the last turn, so the eight turned and mirrored forms of
a shape share their statistics.
"""

import numpy as np

from vopkit.codecs.jit import inlined, int64, step
from vopkit.codecs.lossless import motion
from vopkit.codecs.lossless.canvas import (
    BY_OUTLINE,
    EAST_PASSED,
    OUTSIDE,
    UNKNOWN,
    WALK_TALLIES,
    WEST_PASSED,
    Canvas,
    code_other_id,
    code_tallied,
    is_rare,
    mark_square,
    tally,
)
from vopkit.codecs.lossless.mixer import CONTEXTS, Mixer, code_mixed
from vopkit.codecs.lossless.motion import Matcher

EAST, SOUTH, WEST, NORTH = range(4)
_DX, _DY = np.array([1, 0, -1, 0]), np.array([0, 1, 0, -1])
TRAIL = 64
# Pixels as (steps ahead, steps to the side of the last turn) from the pixel ahead on that side.
_KNOWN_PLACES = np.array([(1, 0), (1, -1), (0, 1), (0, -2), (0, -1), (-1, 1), (-1, -2), (1, 1), (1, -2)])
_REFERENCE_PLACES = np.array(
    [
        *[(0, 0), (0, -1), (-1, 0), (-1, -1), (1, 0), (1, -1), (0, 1), (0, -2)],
        *[(-1, 1), (-1, -2), (1, 1), (1, -2), (-2, 0), (-2, -1)],
    ]
)


@step
def walk(canvas: Canvas, mixer: Mixer, matcher: Matcher, trail: np.ndarray, first: int, first_heading: int) -> None:
    """Go once round from the left side of pixel `first`, with its object on the right."""
    known, stride, keys = canvas.known, canvas.stride, mixer.keys
    object_id = known[first]
    at, heading = first, first_heading
    y, x = divmod(at, stride)  # of the corner ahead
    y, x = (y, x) if heading == NORTH else (y + 1, x + 1)
    shift = int64(canvas.shifts[y >> 4, x >> 4])
    motion.restart(matcher, shift)
    # `turns` has two bits a step: straight on, a turn like the last, or one unlike it. `runs` has a byte for each turn,
    # which adds the straight run before it. `least` is the misses of the best shift.
    steps = turns = runs = run = least = 0
    leftward = False
    trail[:, 0], trail[:, 1] = x, y
    while True:
        forward, left = _DX[heading] + _DY[heading] * stride, _DY[heading] - _DX[heading] * stride
        if heading & 1:
            canvas.marks[at] |= WEST_PASSED if heading == NORTH else EAST_PASSED
        near, side = (at + forward + left, left) if leftward else (at + forward, -left)
        for second in range(2):
            pixel = near - second * side
            if known[pixel] != UNKNOWN:
                continue
            # A 1 says that the pixel is unlike the one behind it.
            behind_inside = leftward == (second == 1)
            kind = 1 + ((known[near] == object_id) == leftward) if second else 0
            around = _known_pattern(known, near, forward, side, object_id, leftward, 2)
            context = WALK_TALLIES + (kind << 10 | around << 6 | min(run >> 4, 3) << 4 | turns & 15)
            bit = int((canvas.truth[pixel] == object_id) != behind_inside)
            if is_rare(canvas, context):
                bit = code_tallied(canvas, bit, context)
            else:
                motion.look(matcher, pixel, stride)
                vote, shift = motion.vote(matcher, least, object_id)
                vote = -vote if behind_inside else vote
                canvas.shifts[y >> 4, x >> 4] = shift
                around = _known_pattern(known, near, forward, side, object_id, leftward, len(_KNOWN_PLACES))
                moved = near + motion.offset_of(shift, stride)
                before = _reference_pattern(matcher, moved, forward, side, object_id, leftward)
                fit, pose, straight = min(least >> 9, 7), 2 * heading + leftward, min(run, 63)
                keys[0] = around << 4 | turns & 0xF
                keys[1] = (turns & 0x3FF) << 3 | pose
                keys[2] = turns & 0xFFFFF
                keys[3] = turns & 0xFFFFFFFF
                keys[4] = runs << 6 | straight
                keys[5] = _chord(trail, steps, 18, pose) << 14 | _chord(trail, steps, 6, pose)
                keys[6] = _chord(trail, steps, 36, pose) << 14 | _chord(trail, steps, 13, pose)
                keys[7] = (before & 0xFF) << 8 | fit << 4 | turns & 0xF
                keys[8] = before << 4 | turns & 0xF
                keys[9] = (vote + 2304) >> 7 << 6 | turns & 0x3F
                keys[10] = (around & 0x3FF) << 12 | min(steps, 12) << 8 | (before & 3) << 4 | leftward << 2 | turns & 3
                keys[11] = (runs & 0xFFFF) << 8 | straight << 2 | before & 3
                mixer.inputs[0], mixer.inputs[1] = 256, vote >> 1
                mixer.selected[0] = kind
                mixer.selected[1] = 64 * kind + 8 * _scale(run) + _scale(max(runs >> 2 & 63, runs >> 10 & 63))
                mixer.selected[2] = 64 * kind + 8 * fit + min(steps >> 2, 3) + 4 * (around != 0)
                bit = code_mixed(canvas.coder, canvas.data, bit, mixer, kind, CONTEXTS)
                least = motion.learn(matcher, object_id, bit != behind_inside)
            tally(canvas, bit, context)
            if bit != behind_inside:
                known[pixel] = object_id
            else:
                old_id = matcher.reference[pixel + motion.offset_of(shift, stride)]
                code_other_id(canvas, pixel, object_id, known[at + left] & 255, old_id, 0)
            mark_square(canvas.marks, pixel, stride, 1, BY_OUTLINE)
        if known[at + forward + left] == object_id:
            at, turn = at + forward + left, 3
        elif known[at + forward] == object_id:
            at, turn = at + forward, 0
        else:
            turn = 1
        symbol = 0 if turn == 0 else 1 if (turn == 3) == leftward else 2
        turns = (turns << 2 | symbol) & 0xFFFFFFFF
        if turn:
            runs, run, leftward = (runs << 8 | min(run, 63) << 2 | symbol) & 0xFFFFFF, 0, turn == 3
        else:
            run += 1
        heading = (heading + turn) & 3
        x, y, steps = x + _DX[heading], y + _DY[heading], steps + 1
        trail[steps % TRAIL, 0], trail[steps % TRAIL, 1] = x, y
        if at == first and heading == first_heading:
            return


@inlined
def _scale(length: int) -> int:
    return length if length < 4 else 4 + (length > 5) + (length > 9) + (length > 19)


@inlined
def _chord(trail: np.ndarray, steps: int, back: int, pose: int) -> int:
    """The way that the last steps have come, ahead and to the side, in 14 bits."""
    now, then = steps & TRAIL - 1, (steps - back) & TRAIL - 1
    dx, dy = trail[now, 0] - trail[then, 0], trail[now, 1] - trail[then, 1]
    ahead, aside = dx * _DX[pose >> 1] + dy * _DY[pose >> 1], dx * _DY[pose >> 1] - dy * _DX[pose >> 1]
    return (ahead + 64) << 7 | (aside if pose & 1 else -aside) + 64


@inlined
def _known_pattern(
    known: np.ndarray, near: int, forward: int, side: int, object_id: int, leftward: bool, places: int
) -> int:
    pattern = 0
    for index in range(places):
        value = known[np.uint64(near + _KNOWN_PLACES[index, 0] * forward + _KNOWN_PLACES[index, 1] * side)]
        state = (value != UNKNOWN) << ((value == object_id) != leftward) | 3 * (value == OUTSIDE)
        pattern |= state << 2 * index
    return pattern


@inlined
def _reference_pattern(matcher: Matcher, near: int, forward: int, side: int, object_id: int, leftward: bool) -> int:
    pattern = 0
    for index in range(len(_REFERENCE_PLACES)):
        place = near + _REFERENCE_PLACES[index, 0] * forward + _REFERENCE_PLACES[index, 1] * side
        pattern |= ((matcher.reference[np.uint64(place)] == object_id) != leftward) << index
    return pattern
