"""Which polygon of the frame before a contour continues, how far it has moved, and which vertices may correspond."""

import numpy as np

from vopkit.codecs.jit import allocating_kernel, allocating_step
from vopkit.codecs.outlines import Rings, ring_points
from vopkit.codecs.vertex.graph import Contour, is_near
from vopkit.codecs.vertex.search import NO_WAY
from vopkit.codecs.vertex.syntax import NO_REFERENCE

WAYS_PER_NODE = 3  # a node is coded as an insertion, or from one of the nearest vertices of the reference
_MATCH_RANGE = 4  # in cells
_AROUND = np.indices((2 * _MATCH_RANGE + 1,) * 2).reshape(2, -1).T - _MATCH_RANGE
_NEAREST_FIRST = _AROUND[np.argsort((_AROUND**2).sum(axis=1), kind="stable")]
_SEARCH_RANGE = 7  # the paper's range, but round the shift of the bounding box, so that fast objects are followed
_MAX_VOTERS = 64
_NEIGHBOURS = 32  # rings are in raster order, so a ring's reference has about the same place in its frame's list


@allocating_step
def bounding_boxes(rings: Rings) -> np.ndarray:
    """Return a (rings, 4) array of each ring's least x and y, and then its greatest."""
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
    """Pair each contour with the previous ring of the same object and kind whose bounding box is nearest.

    Each row of the result holds that ring, or NO_REFERENCE, and the x, y shift between the two boxes.
    """
    first, end = np.searchsorted(previous.ids, contours.ids), np.searchsorted(previous.ids, contours.ids + 1)
    own_first, own_end = np.searchsorted(contours.ids, contours.ids), np.searchsorted(contours.ids, contours.ids + 1)
    expected = first + (np.arange(len(first)) - own_first) * (end - first) // (own_end - own_first)
    first, end = np.maximum(first, expected - _NEIGHBOURS), np.minimum(end, expected + _NEIGHBOURS + 1)
    return _nearest_boxes(contours, previous, first, end)


@allocating_kernel
def _nearest_boxes(contours: Rings, previous: Rings, first: np.ndarray, end: np.ndarray) -> np.ndarray:
    boxes, old_boxes = bounding_boxes(contours), bounding_boxes(previous)
    pairs = np.empty((len(boxes), 3), np.int64)
    for ring in range(len(boxes)):
        pairs[ring, 0], least = NO_REFERENCE, 1 << 30
        for old in range(first[ring], end[ring]):
            left, top = boxes[ring, 0] - old_boxes[old, 0], boxes[ring, 1] - old_boxes[old, 1]
            right, bottom = boxes[ring, 2] - old_boxes[old, 2], boxes[ring, 3] - old_boxes[old, 3]
            distance = abs(left + right) + abs(top + bottom) + 2 * (abs(right - left) + abs(bottom - top))
            if distance < least and previous.holes[old] == contours.holes[ring]:
                least = distance
                pairs[ring, 0], pairs[ring, 1], pairs[ring, 2] = old, int((left + right) / 2), int((top + bottom) / 2)
    return pairs


@allocating_kernel
def estimate_motion(
    contour: np.ndarray, blank: np.ndarray, reference: np.ndarray, guess_x: int, guess_y: int
) -> tuple[int, int]:
    """Find the shift near a guess that lays the vertices of `reference` closest to the contour."""
    reach = min(_SEARCH_RANGE, len(contour) // 4)
    for position in range(len(contour)):
        blank[contour[position, 1], contour[position, 0]] = 1
    votes = np.zeros((2 * reach + 1, 2 * reach + 1), np.int64)
    for vertex in range(0, len(reference), len(reference) // _MAX_VOTERS + 1):
        _vote(blank, reference[vertex, 0] + guess_x - reach, reference[vertex, 1] + guess_y - reach, votes)
    for position in range(len(contour)):
        blank[contour[position, 1], contour[position, 0]] = 0
    best, best_x, best_y = -(1 << 30), guess_x, guess_y
    for row in range(len(votes)):
        for column in range(len(votes)):
            dx, dy = guess_x + column - reach, guess_y + row - reach
            score = 64 * votes[row, column] - abs(dx) - abs(dy)
            if score > best:
                best, best_x, best_y = score, dx, dy
    return best_x, best_y


@allocating_step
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


@allocating_step
def first_vertex(contour: Contour, x: int, y: int, grid: int, width: int, height: int) -> tuple[int, int, int]:
    """Return the contour position nearest to (x, y), and the x and y of a first vertex for it.

    The vertex lies on the grid through (x, y) if it can, and as close to (x, y) as it can.
    """
    points, nearest, least = contour.points, 0, 1 << 62
    for position in range(len(points)):
        distance = (points[position, 0] - x) ** 2 + (points[position, 1] - y) ** 2
        if distance < least:
            nearest, least = position, distance
    best_x, best_y, least = points[nearest, 0], points[nearest, 1], 1 << 62
    left, top = best_x - (best_x - x) % grid, best_y - (best_y - y) % grid
    for corner in range(9):
        column, row = left + grid * (corner % 3 - 1), top + grid * (corner // 3 - 1)
        distance = (column - x) ** 2 + (row - y) ** 2
        if distance < least and 0 <= column < width and 0 <= row < height and is_near(contour, nearest, column, row):
            best_x, best_y, least = column, row, distance
    return nearest, best_x, best_y


@allocating_step
def match_vertices(
    nodes: np.ndarray, reference: np.ndarray, dx: int, dy: int, grid: int, blank: np.ndarray, ways: np.ndarray
) -> None:
    """After each node's first way, list the vertices of `reference` that (dx, dy) moves nearest to it."""
    height, width = blank.shape
    earlier = np.empty(len(reference), np.int32)  # chains the vertices of a cell, counted from 1
    for vertex in range(len(reference)):
        column, row = reference[vertex, 0] // grid, reference[vertex, 1] // grid
        earlier[vertex], blank[row, column] = blank[row, column], vertex + 1
    for node in range(len(nodes)):
        x, y, way = (nodes[node, 0] - dx) // grid, (nodes[node, 1] - dy) // grid, 1
        for offset in range(len(_NEAREST_FIRST)):
            column, row = x + _NEAREST_FIRST[offset, 0], y + _NEAREST_FIRST[offset, 1]
            found = blank[row, column] if 0 <= column < width and 0 <= row < height else 0
            while found and way < ways.shape[1]:
                ways[node, way], found, way = found - 1, earlier[found - 1], way + 1
            if way == ways.shape[1]:
                break
        if way < ways.shape[1]:
            ways[node, way] = NO_WAY
    for vertex in range(len(reference)):
        blank[reference[vertex, 1] // grid, reference[vertex, 0] // grid] = 0
