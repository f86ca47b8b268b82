"""The directed acyclic graph of all polygons that stay within tolerance of one contour.

A node is a possible vertex, tied to a position on the contour: the contour point itself (an insertion), or a vertex
of the reference polygon within tolerance of it (a correspondence). An edge joins two nodes if every contour point
between them is within tolerance of the segment. Suh, Kim and Kang measure to the whole line, which would cut off
the tip of any spike.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

INSERTED = -1
_SLACK = 1e-6  # a point exactly at the tolerance is within it, however floats round


class Contour(NamedTuple):
    points: np.ndarray  # (count, 2) as x, y
    tolerances: np.ndarray  # in pixels, for each point


class Nodes(NamedTuple):
    """In contour order, the insertion first at each position. The last position is the first again."""

    starts: np.ndarray  # position j has the nodes starts[j] to starts[j + 1]
    points: np.ndarray
    sources: np.ndarray  # the vertex of the reference polygon, or INSERTED


class Graph(NamedTuple):
    nodes: Nodes
    starts: np.ndarray  # node u leads to targets[starts[u] : starts[u + 1]]
    targets: np.ndarray


class _Cone(NamedTuple):
    """The directions in which a ray passes near enough to all points so far. All zeros is every direction."""

    low_x: float
    low_y: float
    high_x: float
    high_y: float


@njit(cache=True, nogil=True)
def build_graph(contour: Contour, reference: np.ndarray, matches: np.ndarray, span: int) -> Graph:
    """`matches[j]` lists the vertices of `reference` near point j, then INSERTED. An edge passes `span` points at most."""
    nodes = _list_nodes(contour.points, reference, matches)
    count = len(contour.points)
    starts = np.empty(len(nodes.sources) + 1, np.int64)
    room = span * (matches.shape[1] + 1)
    targets = np.empty(min(span, count, 48) * len(starts) + room, np.int32)
    edges = 0
    for position in range(count + 1):
        for node in range(nodes.starts[position], nodes.starts[position + 1]):
            if edges + room > len(targets):
                targets = _doubled(targets)
            starts[node] = edges
            edges += _find_edges(contour, nodes, node, position, min(position + span, count), targets[edges:])
    starts[-1] = edges
    return Graph(nodes, starts, targets)


@njit(cache=True, nogil=True)
def _doubled(values: np.ndarray) -> np.ndarray:
    larger = np.empty(2 * len(values), np.int32)
    for index in range(len(values)):
        larger[index] = values[index]
    return larger


@njit(cache=True, nogil=True)
def _list_nodes(contour: np.ndarray, reference: np.ndarray, matches: np.ndarray) -> Nodes:
    most = (len(contour) + 1) * (matches.shape[1] + 1)
    starts = np.empty(len(contour) + 2, np.int64)
    points, sources = np.empty((most, 2), np.int64), np.empty(most, np.int64)
    count = 0
    for position in range(len(contour) + 1):
        at = position if position < len(contour) else 0
        starts[position] = count
        points[count, 0], points[count, 1], sources[count] = contour[at, 0], contour[at, 1], INSERTED
        count += 1
        for slot in range(matches.shape[1]):
            vertex = matches[at, slot]
            if vertex != INSERTED:
                points[count, 0], points[count, 1], sources[count] = reference[vertex, 0], reference[vertex, 1], vertex
                count += 1
    starts[-1] = count
    return Nodes(starts, points[:count], sources[:count])


@njit(cache=True, nogil=True)
def _find_edges(contour: Contour, nodes: Nodes, node: int, first: int, last: int, targets: np.ndarray) -> int:
    """Fill `targets` with the nodes, up to position `last`, that `node` at position `first` may be joined to."""
    points, tolerances = contour
    x, y = nodes.points[node, 0], nodes.points[node, 1]
    cone = _Cone(0.0, 0.0, 0.0, 0.0)
    farthest, farthest_squared, count = first, 0, 0
    for position in range(first + 1, last + 1):
        for target in range(nodes.starts[position], nodes.starts[position + 1]):
            dx, dy = nodes.points[target, 0] - x, nodes.points[target, 1] - y
            if not _holds(cone, dx, dy):
                continue
            # The cone vouches for a ray. A segment that stops short of some point needs a closer look.
            if dx * dx + dy * dy >= farthest_squared or (
                _covers(points, tolerances, farthest, farthest + 1, x, y, dx, dy)
                and _covers(points, tolerances, first + 1, position, x, y, dx, dy)
            ):
                targets[count] = target
                count += 1
        if position == last:
            break
        dx, dy, tolerance = points[position, 0] - x, points[position, 1] - y, tolerances[position] + _SLACK
        squared = dx * dx + dy * dy
        if squared > tolerance * tolerance:
            cone, is_open = _narrowed(cone, _cone_round(dx, dy, tolerance), farthest_squared == 0)
            if not is_open:
                break
            if squared > farthest_squared:
                farthest, farthest_squared = position, squared
    return count


@njit(cache=True, nogil=True, inline="always")
def _covers(points: np.ndarray, tolerances: np.ndarray, first: int, end: int, x: int, y: int, dx: int, dy: int) -> bool:
    """Whether the points that lie beyond the end of a segment are within tolerance of that end."""
    covered = True
    for position in range(first, end):
        over_x, over_y = points[position, 0] - x - dx, points[position, 1] - y - dy
        if over_x * dx + over_y * dy >= 0 and over_x**2 + over_y**2 > (tolerances[position] + _SLACK) ** 2:
            covered = False
            break
    return covered


@njit(cache=True, nogil=True)
def _cone_round(dx: int, dy: int, radius: float) -> _Cone:
    """The tangents to a circle round (dx, dy)."""
    tangent = math.sqrt(dx * dx + dy * dy - radius * radius)
    along_x, along_y = dx * tangent, dy * tangent
    return _Cone(along_x + dy * radius, along_y - dx * radius, along_x - dy * radius, along_y + dx * radius)


@njit(cache=True, nogil=True)
def _holds(cone: _Cone, dx: int, dy: int) -> bool:
    return (cone.low_x * dy >= cone.low_y * dx) & (dx * cone.high_y >= dy * cone.high_x)


@njit(cache=True, nogil=True)
def _narrowed(cone: _Cone, other: _Cone, is_whole: bool) -> tuple[_Cone, bool]:
    """The part that two cones share, and whether there is any."""
    if is_whole:
        return other, True
    raises_low = cone.low_x * other.low_y > cone.low_y * other.low_x
    lowers_high = other.high_x * cone.high_y > other.high_y * cone.high_x
    starts_in_time = other.low_x * cone.high_y >= other.low_y * cone.high_x
    ends_in_time = cone.low_x * other.high_y >= cone.low_y * other.high_x
    shared = _Cone(
        other.low_x if raises_low else cone.low_x,
        other.low_y if raises_low else cone.low_y,
        other.high_x if lowers_high else cone.high_x,
        other.high_y if lowers_high else cone.high_y,
    )
    return shared, starts_in_time if raises_low else ends_in_time
