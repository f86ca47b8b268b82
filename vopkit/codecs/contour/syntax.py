"""The fields of a frame, stated once for both writing and reading. docs/formats/contour.md specifies them.

The writer is given a script, the values of the fields in order. Both sides get back the contours that these describe.
"""

from typing import NamedTuple, cast

import numpy as np

from vopkit.codecs.arithmetic import NUMBER_CONTEXTS, code_adaptive, code_number, code_signed, is_past_end
from vopkit.codecs.contour.lattice import NORTH, follow_link
from vopkit.codecs.contour.motion import CANDIDATES, ReferenceContours, find_candidates, point_at
from vopkit.codecs.jit import allocating_kernel
from vopkit.codecs.outlines import Rings

# Numba compiles a function once more for each literal that it is called with, but not for NumPy integers.
_FIELDS = cast(list[int], np.arange(15) * NUMBER_CONTEXTS)  # the first context of each
_PREDICTED, _CONTOURS, _ID_STEP, _VECTOR, _HOLE, _ANCHORED, _ANCHOR, _NUDGE, _START_X, _START_Y = _FIELDS[:10]
_FIRST_GAP, _GAP, _SOURCE, _LENGTH, _LINKS = _FIELDS[10:]
ZERO = cast(int, np.int64(0))
_HISTORIES = 4**6  # the last six turns
CONTEXTS = int(_LINKS) + 8 * _HISTORIES

TO_THE_END = 0  # as a gap; any other is 1 + the number of links
GLOBAL = 0  # as a source; any other is 1 + the rank of a candidate
_DAMAGED, _NO_ROOM = -1, -2
_MAX_LINKS_PER_PIXEL = 4


class ContourStream(NamedTuple):
    """An arithmetic coder with its bytes and contexts, and the values that a writer is to code."""

    coder: np.ndarray
    data: np.ndarray
    contexts: np.ndarray
    script: np.ndarray  # the index of the last value taken, then the values; a reader has none


def code_frame(stream: ContourStream, reference: ReferenceContours) -> tuple[ContourStream, Rings] | None:
    """Code one frame, and return the stream after it with its contours, or None if these are not valid.

    `stream` itself does not advance, so an encoder can try the frame again.
    """
    limit = _MAX_LINKS_PER_PIXEL * reference.places[0].size
    room = 4096 + 2 * max(len(reference.points), len(stream.script))
    while True:
        room = min(room, limit)
        after = ContourStream(stream.coder.copy(), stream.data, stream.contexts.copy(), stream.script.copy())
        heads, points = np.empty((3, room // 4 + 1), np.int64), np.empty((room + 1, 3), np.int64)
        count = _code_contours(after, reference, heads, points)
        if count >= 0:
            ids, holes, starts = heads[:, : count + 1].copy()
            return after, Rings(ids[:count], holes[:count], starts, points[: starts[count]])
        if count == _DAMAGED or room == limit:
            return None
        room *= 4


@allocating_kernel
def _next_value(script: np.ndarray) -> int:
    script[0] += 1
    return script[script[0]] if script[0] < len(script) else 0


@allocating_kernel
def _number(stream: ContourStream, field: int) -> int:
    return code_number(stream.coder, stream.data, _next_value(stream.script), stream.contexts, field)


@allocating_kernel
def _signed(stream: ContourStream, field: int) -> int:
    return code_signed(stream.coder, stream.data, _next_value(stream.script), stream.contexts, field)


@allocating_kernel
def _code_contours(stream: ContourStream, reference: ReferenceContours, heads: np.ndarray, points: np.ndarray) -> int:
    """Code a frame's contours, and fill `heads` with their ids, hole flags and starts.

    The result is the number of contours, or else _DAMAGED or _NO_ROOM.
    """
    predicted = _number(stream, _PREDICTED) != 0
    count = _number(stream, _CONTOURS)
    if count >= heads.shape[1]:
        return _NO_ROOM
    object_id = global_x = global_y = x = y = end = anchor = ZERO
    for contour in range(count):
        step = _number(stream, _ID_STEP)
        object_id += step
        if step and predicted:
            global_x, global_y = _signed(stream, _VECTOR), _signed(stream, _VECTOR)
        hole = _number(stream, _HOLE)
        if predicted and _number(stream, _ANCHORED):
            anchor += _signed(stream, _ANCHOR)
            if not 0 <= anchor < len(reference.starts) - 1:
                return _DAMAGED
            x = reference.points[reference.starts[anchor], 0] + global_x + _signed(stream, _NUDGE)
            y = reference.points[reference.starts[anchor], 1] + global_y + _signed(stream, _NUDGE)
            anchor += 1
        else:
            x += _signed(stream, _START_X)
            y += _signed(stream, _START_Y)
        if not 0 < object_id < 256 or hole > 1:
            return _DAMAGED
        heads[0, contour], heads[1, contour], heads[2, contour] = object_id, hole, end
        points[end, 0], points[end, 1], points[end, 2] = x, y, NORTH
        end = _code_segments(stream, reference, predicted, global_x, global_y, points, end)
        if end < 0:
            return end
    heads[2, count] = end
    return _DAMAGED if is_past_end(stream.coder, stream.data) else count


@allocating_kernel
def _code_segments(
    stream: ContourStream,
    reference: ReferenceContours,
    predicted: bool,
    global_x: int,
    global_y: int,
    points: np.ndarray,
    first: int,
) -> int:
    """Code one contour from `points[first]`, as alternating gaps of coded links and copies, and return its end."""
    coder, data, contexts, script = stream
    places, old, following = reference.places, reference.points, reference.following
    candidates = np.empty(CANDIDATES, np.int64)
    x, y, heading = start = points[first, 0], points[first, 1], points[first, 2]
    at, local_x, local_y = first, global_x, global_y
    pair = history = source = ZERO
    copying = False
    left = _number(stream, _FIRST_GAP) - 1 if predicted else -1  # links in this segment; negative to the end
    while True:
        if at > first and (x, y, heading) == start and not (copying and left):
            return at
        if is_past_end(coder, data) or not (0 <= x < places.shape[2] and 0 <= y < places.shape[1]):
            return _DAMAGED
        if left == 0 and copying:
            copying, left = False, _number(stream, _GAP) - 1
        if left == 0:
            rank = _number(stream, _SOURCE) - 1
            source = -1
            if rank + 1 == GLOBAL:
                source = point_at(places, x - global_x, y - global_y, heading)
            elif rank < find_candidates(places, x - local_x, y - local_y, heading, candidates):
                source = candidates[rank]
            if source < 0:
                return _DAMAGED
            local_x, local_y = x - old[source, 0], y - old[source, 1]
            copying, left = True, _number(stream, _LENGTH) + 1
        if copying:
            source = following[source]
            turn = ((old[source, 2] - heading + 1) & 3) - 1
        else:
            turn = _code_link(coder, data, contexts, _next_value(script), pair, history)
        # A link outside the run's pair of directions starts a run in the nearest pair that holds it.
        pair = min(max(pair, turn - 1), turn) - 2 * turn
        history = (4 * history + turn + 2) % _HISTORIES
        x, y, heading = follow_link(x, y, heading, turn)
        at, left = at + 1, left - 1
        if at == len(points):
            return _NO_ROOM
        points[at, 0], points[at, 1], points[at, 2] = x, y, heading


@allocating_kernel
def _code_link(coder: np.ndarray, data: np.ndarray, contexts: np.ndarray, turn: int, pair: int, history: int) -> int:
    """Code one link by the paper's NDSC chain code, and return its turn.

    The first bit says whether the run of the turns `pair` and `pair` + 1 ends. Where two turns remain possible, a
    second bit chooses between them.
    """
    context = _LINKS + 2 * (4 * history + pair + 2)
    ends = code_adaptive(coder, data, 0 if pair <= turn <= pair + 1 else 1, contexts, context)
    side = -1 if pair < 0 else 1
    if pair == -2 or pair == 1:  # the lattice leaves the run only its diagonal
        if not ends:
            return side
        side = -side
    elif ends:
        return -side
    return side * code_adaptive(coder, data, 1 if turn else 0, contexts, context + 1)
