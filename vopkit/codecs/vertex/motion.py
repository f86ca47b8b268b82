"""Which polygon of the frame before a contour continues, how far it has moved, and which of its vertices still fit."""

from typing import NamedTuple

import numpy as np
from numba import njit

from vopkit.codecs.outlines import Rings, ring_points
from vopkit.codecs.vertex.graph import INSERTED, Contour
from vopkit.codecs.vertex.syntax import NO_REFERENCE

MATCHES_A_POINT = 4
_SEARCH_RANGE = 7  # the paper's, but round the shift of the bounding box, so that fast objects are followed
_MOST_VOTERS = 64
_NEIGHBOURS = 32  # rings are in raster order, so a ring's reference has about the same place in its frame's list


class ContourMap(NamedTuple):
    """The positions at which one contour passes each pixel."""

    latest: np.ndarray  # (height, width): the last such position plus one, or 0
    earlier: np.ndarray  # for each position, the one before it at the same pixel plus one, or 0


@njit(cache=True, nogil=True)
def map_contour(points: np.ndarray, blank: np.ndarray) -> ContourMap:
    """Borrow `blank`, a frame of int32 zeros, until `unmap_contour`."""
    earlier = np.empty(len(points), np.int32)
    for position in range(len(points)):
        x, y = points[position, 0], points[position, 1]
        earlier[position], blank[y, x] = blank[y, x], position + 1
    return ContourMap(blank, earlier)


@njit(cache=True, nogil=True)
def unmap_contour(points: np.ndarray, contour_map: ContourMap) -> None:
    for position in range(len(points)):
        contour_map.latest[points[position, 1], points[position, 0]] = 0


@njit(cache=True, nogil=True)
def bounding_boxes(rings: Rings) -> np.ndarray:
    """(rings, 4): the least x and y, then the greatest."""
    boxes = np.empty((len(rings.ids), 4), np.int64)
    for ring in range(len(rings.ids)):
        points = ring_points(rings, ring)
        for axis in range(2):
            least = greatest = points[0, axis]
            for index in range(len(points)):
                least, greatest = min(least, points[index, axis]), max(greatest, points[index, axis])
            boxes[ring, axis], boxes[ring, axis + 2] = least, greatest
    return boxes


def pair_rings(contours: Rings, previous: Rings) -> np.ndarray:
    """For each contour, the most similar ring of the same object and kind, and the shift between their boxes."""
    first, end = np.searchsorted(previous.ids, contours.ids), np.searchsorted(previous.ids, contours.ids + 1)
    own_first, own_end = np.searchsorted(contours.ids, contours.ids), np.searchsorted(contours.ids, contours.ids + 1)
    expected = first + (np.arange(len(first)) - own_first) * (end - first) // (own_end - own_first)
    first, end = np.maximum(first, expected - _NEIGHBOURS), np.minimum(end, expected + _NEIGHBOURS + 1)
    return _nearest_boxes(contours, previous, first, end)


@njit(cache=True, nogil=True)
def _nearest_boxes(contours: Rings, previous: Rings, first: np.ndarray, end: np.ndarray) -> np.ndarray:
    boxes, old_boxes = bounding_boxes(contours), bounding_boxes(previous)
    pairs = np.empty((len(boxes), 3), np.int64)
    for ring in range(len(boxes)):
        pairs[ring, 0], least = NO_REFERENCE, 1 << 30
        for old in range(first[ring], end[ring]):
            left, top = boxes[ring, 0] - old_boxes[old, 0], boxes[ring, 1] - old_boxes[old, 1]
            right, bottom = boxes[ring, 2] - old_boxes[old, 2], boxes[ring, 3] - old_boxes[old, 3]
            unlikeness = abs(left + right) + abs(top + bottom) + 2 * (abs(right - left) + abs(bottom - top))
            if unlikeness < least and previous.holes[old] == contours.holes[ring]:
                least = unlikeness
                pairs[ring, 0], pairs[ring, 1], pairs[ring, 2] = old, int((left + right) / 2), int((top + bottom) / 2)
    return pairs


@njit(cache=True, nogil=True)
def estimate_motion(contour_map: ContourMap, reference: np.ndarray, guess_x: int, guess_y: int) -> tuple[int, int]:
    """The shift near a guess that lays the vertices of `reference` closest to the contour."""
    reach = min(_SEARCH_RANGE, len(contour_map.earlier) // 4)
    votes = np.zeros((2 * reach + 1, 2 * reach + 1), np.int64)
    for vertex in range(0, len(reference), len(reference) // _MOST_VOTERS + 1):
        _vote(contour_map.latest, reference[vertex, 0] + guess_x - reach, reference[vertex, 1] + guess_y - reach, votes)
    best, best_x, best_y = -(1 << 30), guess_x, guess_y
    for row in range(len(votes)):
        for column in range(len(votes)):
            dx, dy = guess_x + column - reach, guess_y + row - reach
            score = 64 * votes[row, column] - abs(dx) - abs(dy)
            if score > best:
                best, best_x, best_y = score, dx, dy
    return best_x, best_y


@njit(cache=True, nogil=True)
def _vote(on_contour: np.ndarray, left: int, top: int, votes: np.ndarray) -> None:
    """One vertex gives each shift 3 votes if that puts it on the contour, 2 if beside it, and 1 if diagonally so."""
    size = len(votes)
    nearness = np.zeros((size + 4, size + 4), np.int32)
    for y in range(max(top - 1, 0), min(top + size + 1, on_contour.shape[0])):
        for x in range(max(left - 1, 0), min(left + size + 1, on_contour.shape[1])):
            if on_contour[y, x]:
                for dy in range(-1, 2):
                    for dx in range(-1, 2):
                        row, column = y - top + 2 + dy, x - left + 2 + dx
                        nearness[row, column] = max(nearness[row, column], 3 - abs(dx) - abs(dy))
    for row in range(size):
        for column in range(size):
            votes[row, column] += nearness[row + 2, column + 2]


@njit(cache=True, nogil=True)
def match_vertices(contour: Contour, contour_map: ContourMap, moved: np.ndarray, radius: int) -> tuple[np.ndarray, int]:
    """List the vertices of `moved` within tolerance of each contour point.

    Also gives the position nearest to the first vertex that fits anywhere, which heads that position's list, or -1.
    """
    height, width = contour_map.latest.shape
    matches = np.full((len(contour.points), MATCHES_A_POINT), INSERTED, np.int32)
    start, start_vertex, start_distance = -1, len(moved), 0
    for vertex in range(len(moved)):
        x, y = moved[vertex, 0], moved[vertex, 1]
        if not (0 <= x < width and 0 <= y < height):
            continue
        for row in range(max(y - radius, 0), min(y + radius + 1, height)):
            for column in range(max(x - radius, 0), min(x + radius + 1, width)):
                distance = (column - x) ** 2 + (row - y) ** 2
                position = contour_map.latest[row, column] - 1
                while position >= 0:
                    if distance <= contour.tolerances[position] ** 2 + 1e-9:
                        _append(matches, position, vertex)
                        if (vertex, distance) < (start_vertex, start_distance):
                            start, start_vertex, start_distance = position, vertex, distance
                    position = contour_map.earlier[position] - 1
    return matches, start


@njit(cache=True, nogil=True)
def _append(matches: np.ndarray, position: int, vertex: int) -> None:
    for slot in range(MATCHES_A_POINT):
        if matches[position, slot] == INSERTED:
            matches[position, slot] = vertex
            break
