"""Walking round an outline, and coding the two pixels ahead at each step.

Contexts are taken relative to the heading and to the side of the last turn, so the eight turned and mirrored forms of
a shape share their statistics.
"""

from typing import NamedTuple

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
_STRAIGHT, _RIGHT, _LEFT = 0, 1, 3  # turns, as what they add to the heading
TRAIL = 64  # the number of past corners that a walk remembers
# The context templates, as (steps ahead, steps to the side of the last turn) from the pixel ahead on that side.
_KNOWN_PLACES = np.array([(1, 0), (1, -1), (0, 1), (0, -2), (0, -1), (-1, 1), (-1, -2), (1, 1), (1, -2)])
_REFERENCE_PLACES = np.array(
    [
        *[(0, 0), (0, -1), (-1, 0), (-1, -1), (1, 0), (1, -1), (0, 1), (0, -2)],
        *[(-1, 1), (-1, -2), (1, 1), (1, -2), (-2, 0), (-2, -1)],
    ]
)


class _WalkState(NamedTuple):
    """The position of a walk on its outline, and the history of its turns."""

    at: int  # the object's pixel on the right, as a flat index
    heading: int
    x: int  # of the corner ahead
    y: int
    steps: int
    turns: int  # two bits for each past step: straight on, a turn like the one before, or a turn unlike it
    runs: int  # a byte for each past turn: the length of the straight run before it, and its two bits
    run: int  # steps since the last turn
    leftward: bool  # whether the last turn was to the left


class _Neighbourhood(NamedTuple):
    """The axes along which one step's context templates are laid, as offsets in the flat label map."""

    near: int  # the pixel ahead on the side of the last turn
    forward: int
    left: int
    side: int  # towards the side of the last turn
    leftward: bool
    object_id: int


class _LocalMotion(NamedTuple):
    """The local shift that has best predicted the last pixels of the outline, and its count of misses."""

    shift: int
    misses: int


@step
def walk(canvas: Canvas, mixer: Mixer, matcher: Matcher, trail: np.ndarray, first: int, first_heading: int) -> None:
    """Follow an outline once round from the left side of pixel `first`, with its object on the right."""
    object_id = int64(canvas.known[first])
    state = _start(first, first_heading, canvas.stride)
    local = _LocalMotion(int64(canvas.shifts[state.y >> 4, state.x >> 4]), int64(0))
    motion.restart(matcher, local.shift)
    trail[:, 0], trail[:, 1] = state.x, state.y
    while True:
        if state.heading & 1:
            canvas.marks[state.at] |= WEST_PASSED if state.heading == NORTH else EAST_PASSED
        ahead = _look_ahead(state, canvas.stride, object_id)
        for second in range(2):
            if canvas.known[ahead.near - second * ahead.side] == UNKNOWN:
                local = _code_pixel(canvas, mixer, matcher, trail, state, ahead, second, local)
        state = _advance(canvas.known, state, ahead)
        trail[state.steps % TRAIL, 0], trail[state.steps % TRAIL, 1] = state.x, state.y
        if state.at == first and state.heading == first_heading:
            return


@inlined
def _start(at: int, heading: int, stride: int) -> _WalkState:
    y, x = divmod(at, stride)
    y, x = (y, x) if heading == NORTH else (y + 1, x + 1)
    zero = int64(0)
    return _WalkState(at, heading, x, y, steps=zero, turns=zero, runs=zero, run=zero, leftward=bool(zero))


@inlined
def _look_ahead(state: _WalkState, stride: int, object_id: int) -> _Neighbourhood:
    dx, dy = _DX[state.heading], _DY[state.heading]
    forward, left = dx + dy * stride, dy - dx * stride
    near, side = (state.at + forward + left, left) if state.leftward else (state.at + forward, -left)
    return _Neighbourhood(near, forward, left, side, state.leftward, object_id)


@inlined
def _advance(known: np.ndarray, state: _WalkState, ahead: _Neighbourhood) -> _WalkState:
    """Take one step along the outline, now that both pixels ahead are known."""
    at, heading, x, y, steps, turns, runs, run, leftward = state
    if known[at + ahead.forward + ahead.left] == ahead.object_id:
        at, turn = at + ahead.forward + ahead.left, _LEFT
    elif known[at + ahead.forward] == ahead.object_id:
        at, turn = at + ahead.forward, _STRAIGHT
    else:
        turn = _RIGHT
    symbol = 0 if turn == _STRAIGHT else 1 if (turn == _LEFT) == leftward else 2
    turns = (turns << 2 | symbol) & 0xFFFFFFFF
    if turn == _STRAIGHT:
        run += 1
    else:
        runs, run, leftward = (runs << 8 | min(run, 63) << 2 | symbol) & 0xFFFFFF, 0, turn == _LEFT
    heading = (heading + turn) & 3
    return _WalkState(at, heading, x + _DX[heading], y + _DY[heading], steps + 1, turns, runs, run, leftward)


@inlined
def _code_pixel(
    canvas: Canvas,
    mixer: Mixer,
    matcher: Matcher,
    trail: np.ndarray,
    state: _WalkState,
    ahead: _Neighbourhood,
    second: int,
    local: _LocalMotion,
) -> _LocalMotion:
    """Code the first or the second pixel ahead, by a bit that is 1 if it is unlike the pixel behind it."""
    known, stride, object_id = canvas.known, canvas.stride, ahead.object_id
    pixel, behind_inside = ahead.near - second * ahead.side, state.leftward == (second == 1)
    kind = 1 + ((known[ahead.near] == object_id) == state.leftward) if second else 0
    context = kind << 10 | _known_pattern(known, ahead, 2) << 6 | min(state.run >> 4, 3) << 4 | state.turns & 15
    context += WALK_TALLIES
    bit = int((canvas.truth[pixel] == object_id) != behind_inside)
    shift, misses = local
    if is_rare(canvas, context):
        bit = code_tallied(canvas, bit, context)
    else:
        motion.look(matcher, pixel, stride)
        vote, shift = motion.vote(matcher, misses, object_id)
        canvas.shifts[state.y >> 4, state.x >> 4] = shift
        around = _known_pattern(known, ahead, len(_KNOWN_PLACES))
        before = _reference_pattern(matcher.reference, ahead, motion.offset_of(shift, stride))
        _set_contexts(mixer, trail, state, kind, around, before, -vote if behind_inside else vote, misses)
        bit = code_mixed(canvas.coder, canvas.data, bit, mixer, kind, CONTEXTS)
        misses = motion.learn(matcher, object_id, bit != behind_inside)
    tally(canvas, bit, context)
    if bit != behind_inside:
        known[pixel] = object_id
    else:
        old_id = matcher.reference[pixel + motion.offset_of(shift, stride)]
        code_other_id(canvas, pixel, object_id, known[state.at + ahead.left] & 255, old_id, 0)
    mark_square(canvas.marks, pixel, stride, 1, BY_OUTLINE)
    return _LocalMotion(shift, misses)


@inlined
def _set_contexts(
    mixer: Mixer, trail: np.ndarray, state: _WalkState, kind: int, around: int, before: int, vote: int, misses: int
) -> None:
    """Give the mixer its contexts, inputs and weight sets for one pixel.

    `around` is the pattern of known pixels, `before` that of the motion-compensated reference, and `vote` the logit
    that the local shifts give to a 1.
    """
    _, heading, _, _, steps, turns, runs, run, leftward = state
    keys, fit, pose, straight = mixer.keys, min(misses >> 9, 7), 2 * heading + leftward, min(run, 63)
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


@inlined
def _scale(length: int) -> int:
    """Quantise the length of a run to one of eight classes."""
    return length if length < 4 else 4 + (length > 5) + (length > 9) + (length > 19)


@inlined
def _chord(trail: np.ndarray, steps: int, back: int, pose: int) -> int:
    """Pack the displacement over the last `back` steps, ahead and to the side, into 14 bits."""
    now, then = steps & TRAIL - 1, (steps - back) & TRAIL - 1
    dx, dy = trail[now, 0] - trail[then, 0], trail[now, 1] - trail[then, 1]
    ahead, aside = dx * _DX[pose >> 1] + dy * _DY[pose >> 1], dx * _DY[pose >> 1] - dy * _DX[pose >> 1]
    return (ahead + 64) << 7 | (aside if pose & 1 else -aside) + 64


@inlined
def _known_pattern(known: np.ndarray, ahead: _Neighbourhood, places: int) -> int:
    """Pack two bits for each of the first `places` of the template: unknown, on either side, or outside the frame."""
    near, forward, _, side, leftward, object_id = ahead
    pattern = 0
    for index in range(places):
        value = known[np.uint64(near + _KNOWN_PLACES[index, 0] * forward + _KNOWN_PLACES[index, 1] * side)]
        state = (value != UNKNOWN) << ((value == object_id) != leftward) | 3 * (value == OUTSIDE)
        pattern |= state << 2 * index
    return pattern


@inlined
def _reference_pattern(reference: np.ndarray, ahead: _Neighbourhood, offset: int) -> int:
    """Pack a bit for each place of the template, moved by `offset` in the previous label map."""
    near, forward, _, side, leftward, object_id = ahead
    pattern = 0
    for index in range(len(_REFERENCE_PLACES)):
        place = near + offset + _REFERENCE_PLACES[index, 0] * forward + _REFERENCE_PLACES[index, 1] * side
        pattern |= ((reference[np.uint64(place)] == object_id) != leftward) << index
    return pattern
