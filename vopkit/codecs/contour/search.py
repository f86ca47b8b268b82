"""The encoder's choices: which stretches of each contour to copy from the reference, and which to chain code.

A copy shares its end points with the stretch that it stands for, and stays in its error band. The choice is a shortest
path along the contour, by estimated bits.
"""

import math
from typing import NamedTuple

import numpy as np

from vopkit.codecs.contour.lattice import NORTH, STEP_X, STEP_Y, successors
from vopkit.codecs.contour.motion import CANDIDATES, ReferenceContours, find_candidates, global_vectors, point_at
from vopkit.codecs.contour.syntax import GLOBAL, TO_THE_END, ZERO
from vopkit.codecs.jit import allocating_kernel
from vopkit.codecs.outlines import Rings

# Costs and limits, set by trying a few values on masks of real footage.
_COPY_BITS = 10.0  # what a copy costs beyond the logarithms of its source and its length
_GAP_BITS = 4.0
_MIN_LINK_BITS = 0.2
_PRUNING_BITS = 7.0  # no copy starts at a point if one further on is reached for at most this much more
_LONGEST_DETOUR = 48  # links of a copy between two points on the contour
_WIDEST_MATCH = 48  # contour points that one point of a copy is compared with
# The search budget is the number of copied links tried for each link of a contour. Busy frames get fewer.
_BUDGET_PER_FRAME, _MIN_BUDGET, _MAX_BUDGET = 100_000, 4, 24
_MAX_PREDICTED_CONTOURS = 20_000  # a frame with more is noise, and not worth the search

# The columns that describe the cheapest path to a point. A length of 0 stands for one chain coded link.
_FROM, _SOURCE, _LENGTH, _LOCAL_X, _LOCAL_Y = range(5)


class SegmentSearch(NamedTuple):
    """The state of the search for one frame's copied and chain coded segments."""

    contours: Rings
    predicted: bool
    turns: np.ndarray  # of the link from each point
    link_bits: np.ndarray
    bands: np.ndarray  # the error band's squared radius at each point, in half pixels: the paper's N
    vectors: np.ndarray
    budget: int
    paths: np.ndarray  # kept between repairs: a row for each point, and one more for each contour
    unsolved: np.ndarray  # whether a point's band is new since its path was found


def new_search(contours: Rings, reference: ReferenceContours, band: int) -> SegmentSearch:
    headings = contours.points[:, 2]
    turns = ((headings[successors(contours)] - headings + 1) & 3) - 1
    budget = min(max(_BUDGET_PER_FRAME // (len(turns) + 1), _MIN_BUDGET), _MAX_BUDGET)
    predicted = len(reference.points) > 0 and len(contours.ids) <= _MAX_PREDICTED_CONTOURS
    bands = np.full(len(turns), band if predicted else 0)
    paths, unsolved = np.zeros((len(turns) + len(contours.ids), 5), np.int64), np.ones(len(turns), np.bool_)
    vectors = global_vectors(contours, reference)
    return SegmentSearch(contours, predicted, turns, _link_bits(turns), bands, vectors, budget, paths, unsolved)


def narrow_band(search: SegmentSearch, where: np.ndarray, band: int) -> None:
    """Narrow the error band to `band` at the points that `where` flags, and mark them to be searched again."""
    wider = where & (search.bands > band)
    search.bands[wider], search.unsolved[wider] = band, True


def _link_bits(turns: np.ndarray) -> np.ndarray:
    """Estimate the bits of each turn, given the three before it, from this frame's own counts."""
    patterns = np.convolve(np.append(turns + 1, 0), (1, 3, 9, 27))[: len(turns)]
    counts = np.bincount(patterns, minlength=81).reshape(27, 3) + 0.5
    return np.maximum(np.log2(counts.sum(axis=1, keepdims=True) / counts), _MIN_LINK_BITS).ravel()[patterns]


def write_script(search: SegmentSearch, reference: ReferenceContours) -> np.ndarray:
    """Run the search, and return the values of the frame's fields as `ContourStream.script` holds them."""
    script = np.zeros(3 + 10 * len(search.contours.ids) + 3 * len(search.turns), np.int64)
    _write_contours(search, reference, script)
    search.unsolved[:] = False
    script, script[0] = script[: script[0] + 1], 0
    return script


@allocating_kernel
def _put(script: np.ndarray, value: int) -> None:
    script[0] += 1
    script[script[0]] = value


@allocating_kernel
def _write_contours(search: SegmentSearch, reference: ReferenceContours, script: np.ndarray) -> None:
    ids, holes, starts, points = search.contours
    predicted = search.predicted
    _put(script, int(predicted))
    _put(script, len(ids))
    last_id = last_x = last_y = expected = ZERO
    for contour in range(len(ids)):
        first, end = starts[contour], starts[contour + 1]
        x, y = points[first, 0], points[first, 1]
        global_x, global_y = search.vectors[ids[contour], 0], search.vectors[ids[contour], 1]
        _put(script, ids[contour] - last_id)
        if predicted and ids[contour] != last_id:
            _put(script, global_x)
            _put(script, global_y)
        _put(script, holes[contour])
        anchor = -1
        if predicted:
            plain_bits = _signed_bits(x - last_x) + _signed_bits(y - last_y)
            anchor = _choose_anchor(reference, x - global_x, y - global_y, expected, plain_bits)
            _put(script, int(anchor >= 0))
        if anchor >= 0:
            _put(script, anchor - expected)
            last_x = reference.points[reference.starts[anchor], 0] + global_x
            last_y = reference.points[reference.starts[anchor], 1] + global_y
            expected = anchor + 1
        _put(script, x - last_x)
        _put(script, y - last_y)
        last_id, last_x, last_y = ids[contour], x, y
        if predicted:
            path = search.paths[first + contour : end + contour + 1]
            if search.unsolved[first:end].any():
                _find_path(search, reference, first, global_x, global_y, path)
            _write_segments(path, search.turns[first:], script)
        else:
            for at in range(first, end):
                _put(script, search.turns[at])


@allocating_kernel
def _signed_bits(value: int) -> float:
    return 1.5 * math.log2(2 * abs(value) + 1)


@allocating_kernel
def _choose_anchor(reference: ReferenceContours, x: int, y: int, expected: int, most_bits: float) -> int:
    """Choose the reference contour from whose start x, y is cheapest to code, or -1 if none beats `most_bits`."""
    candidates = np.empty(CANDIDATES, np.int64)
    best = -1
    for rank in range(find_candidates(reference.places, x, y, NORTH, candidates)):
        contour = reference.owners[candidates[rank]]
        start = reference.points[reference.starts[contour]]
        bits = _signed_bits(contour - expected) + _signed_bits(x - start[0]) + _signed_bits(y - start[1])
        if bits < most_bits:
            best, most_bits = contour, bits
    return best


@allocating_kernel
def _write_segments(path: np.ndarray, turns: np.ndarray, script: np.ndarray) -> None:
    """Append a contour's shortest path to the script, as alternating gaps of coded links and copies."""
    end = at = len(path) - 1
    onward = np.empty(end, np.int64)
    while at > 0:
        onward[path[at, _FROM]] = at
        at = path[at, _FROM]
    while at < end:
        stop = at
        while stop < end and not path[onward[stop], _LENGTH]:
            stop += 1
        _put(script, TO_THE_END if stop == end else stop - at + 1)
        for link in range(at, stop):
            _put(script, turns[link])
        if stop == end:
            break
        at = onward[stop]
        _put(script, path[at, _SOURCE])
        _put(script, path[at, _LENGTH] - 1)


@allocating_kernel
def _find_path(
    search: SegmentSearch, reference: ReferenceContours, first: int, global_x: int, global_y: int, path: np.ndarray
) -> None:
    """Find the shortest path along the contour that starts at point `first`.

    `path` gets a row for each point of the contour, and one more for the return to its start.
    """
    count, points, turns = len(path) - 1, search.contours.points, search.turns
    places, old, following = reference.places, reference.points, reference.following
    _, height, width = places.shape
    track = np.empty((count + 1, 4), np.int64)
    for at in range(count + 1):
        point = first + at % count
        track[at, 0], track[at, 1] = _half_pixels(points[point, 0], points[point, 1], points[point, 2])
        track[at, 2], track[at, 3] = points[point, 2], search.bands[point]
    path[0, _LOCAL_X], path[0, _LOCAL_Y] = global_x, global_y
    bits, least_beyond = np.full(count + 1, np.inf), np.full(count + 1, np.inf)
    bits[0] = 0
    sources = np.empty(CANDIDATES + 1, np.int64)
    credit = search.budget * min(count, 256)
    for at in range(count):
        x, y, heading = points[first + at, 0], points[first + at, 1], points[first + at, 2]
        after_copy = path[at, _LENGTH] > 0
        link_bits = bits[at] + search.link_bits[first + at] + (_GAP_BITS if after_copy else 0.0)
        if link_bits < bits[at + 1]:
            bits[at + 1] = link_bits
            path[at + 1, _FROM], path[at + 1, _LENGTH] = at, 0
            path[at + 1, _LOCAL_X], path[at + 1, _LOCAL_Y] = path[at, _LOCAL_X], path[at, _LOCAL_Y]
        credit += search.budget
        mid_line = at > 0 and not (after_copy or turns[first + at] or turns[first + at - 1])
        if credit < 0 or mid_line or least_beyond[at] <= bits[at] + _PRUNING_BITS:
            continue
        sources[GLOBAL] = point_at(places, x - global_x, y - global_y, heading)
        found = find_candidates(places, x - path[at, _LOCAL_X], y - path[at, _LOCAL_Y], heading, sources[1:])
        furthest = at
        for source in range(found + 1):
            point = sources[source]
            if point >= 0 and (source == GLOBAL or point != sources[GLOBAL]):
                copy = (at, source, point, x - old[point, 0], y - old[point, 1])
                reached, tried = _try_copy(old, following, (width, height), track, copy, bits, path)
                furthest, credit = max(furthest, reached), credit - tried
        for back in range(furthest - 1, at, -1):
            least_beyond[back] = min(least_beyond[back + 1], bits[back + 1])


@allocating_kernel
def _half_pixels(x: int, y: int, heading: int) -> tuple[int, int]:
    return 2 * x + STEP_Y[heading], 2 * y - STEP_X[heading]


@allocating_kernel
def _is_in_band(dx: int, dy: int, band: int) -> bool:
    return dx * dx + dy * dy <= band


@allocating_kernel
def _try_copy(
    old: np.ndarray,
    following: np.ndarray,
    size: tuple[int, int],
    track: np.ndarray,
    copy: tuple[int, int, int, int, int],
    bits: np.ndarray,
    path: np.ndarray,
) -> tuple[int, int]:
    """Follow the moved reference until it leaves the band, and offer a path to each contour point that it meets.

    The copy has to pass the contour's points in order, from `low` to `high` at a time, so it cannot cut off a spike.
    Returns the furthest point met, and the number of links tried.
    """
    (width, height), (start, source, point, dx, dy) = size, copy
    start_bits = bits[start] + _COPY_BITS + math.log2(source + 1)
    low = high = furthest = start
    length = last_met = 0
    while length - last_met < _LONGEST_DETOUR:
        point, length = following[point], length + 1
        column, row, heading = old[point, 0] + dx, old[point, 1] + dy, old[point, 2]
        x, y = _half_pixels(column, row, heading)
        last = min(high + 1, len(track) - 1)
        while low <= last and not _is_in_band(track[low, 0] - x, track[low, 1] - y, track[low, 3]):
            low += 1
        if low > last or not (0 <= column < width and 0 <= row < height):
            break
        high, last = low, min(low + _WIDEST_MATCH, len(track) - 1)
        while high <= last and _is_in_band(track[high, 0] - x, track[high, 1] - y, track[high, 3]):
            if track[high, 0] == x and track[high, 1] == y and track[high, 2] == heading and high > furthest:
                furthest, last_met = high, length
                total = start_bits + math.log2(length)
                if total < bits[high]:
                    bits[high] = total
                    path[high, _FROM], path[high, _SOURCE], path[high, _LENGTH] = start, source, length
                    path[high, _LOCAL_X], path[high, _LOCAL_Y] = dx, dy
            high += 1
        high -= 1
    return furthest, length
