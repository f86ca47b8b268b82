"""The directed acyclic graph of all polygons that stay within tolerance of one contour.

A node is a possible vertex, tied to a position on the contour and within tolerance of the point there. An edge joins
two nodes if every contour point between them is within tolerance of the segment. Suh, Kim and Kang measure to the
whole line, which would cut off the tip of any spike.
"""

from typing import NamedTuple

import numpy as np

from vopkit.codecs.jit import allocating_kernel, allocating_step, inlined, step

_SLACK = 1e-6  # a point exactly at the tolerance is within it, however floats round
_NODES_PER_POINT = 4  # the corners of its cell
_LANES = 8  # loops over cones run a multiple of this many times, so that they are vectorised whole
_MISSES, _FITS, _STOPS_SHORT = range(3)


class Contour(NamedTuple):
    points: np.ndarray  # (count, 2) as x, y
    tolerances: np.ndarray  # in pixels, for each point


class Nodes(NamedTuple):
    """The candidate vertices, in contour order.

    The first position has only the first vertex, and so has the last position, which closes the ring.
    """

    starts: np.ndarray  # position j has the nodes starts[j] to starts[j + 1]
    points: np.ndarray


class VertexGraph(NamedTuple):
    """The candidate vertices and the admissible edges between them, as adjacency lists."""

    nodes: Nodes
    starts: np.ndarray  # node u leads to targets[starts[u] : starts[u + 1]]
    targets: np.ndarray


class _Cones(NamedTuple):
    """For each node, the directions in which a ray from it passes near enough to all points swept so far.

    They lie between `low` and `high`; all zeros is every direction. All arrays are float64.
    """

    x: np.ndarray
    y: np.ndarray
    low_x: np.ndarray
    low_y: np.ndarray
    high_x: np.ndarray
    high_y: np.ndarray
    reach: np.ndarray  # the squared distance to the farthest point, 0 before any, and -1 once no direction is left
    farthest: np.ndarray  # that point's position


@allocating_kernel
def build_graph(contour: Contour, nodes: Nodes, span: int) -> VertexGraph:
    """Find every admissible edge between `nodes` that passes over at most `span` contour points."""
    count = len(nodes.points)
    starts, verdicts = np.empty(count + 1, np.int64), np.empty(count + _LANES, np.int64)
    room = min(span, 128) * count
    while True:
        targets = np.empty(room, np.int32)
        if _sweep(contour, _whole_cones(nodes), span, verdicts, VertexGraph(nodes, starts, targets)):
            return VertexGraph(nodes, starts, targets)
        room *= 4


@allocating_step
def list_nodes(contour: Contour, first_x: int, first_y: int, grid: int, span: int, width: int, height: int) -> Nodes:
    """List the candidate vertices: the grid points near the contour, or its own points where there are none.

    The grid runs through the first vertex. A grid point is listed where it comes within tolerance, and again after each
    `span`, so that some polygon always exists.
    """
    count = len(contour.points)
    starts, points = np.zeros(count + 2, np.int64), np.empty((_NODES_PER_POINT * count + 2, 2), np.int64)
    points[0, 0], points[0, 1], total = first_x, first_y, 1
    for position in range(1, count):
        starts[position], is_served = total, False
        x, y = contour.points[position, 0], contour.points[position, 1]
        left, top = x - (x - first_x) % grid, y - (y - first_y) % grid
        for corner in range(_NODES_PER_POINT if grid > 1 else 0):
            column, row = left + grid * (corner & 1), top + grid * (corner >> 1)
            if 0 <= column < width and 0 <= row < height and is_near(contour, position, column, row):
                is_served = True
                before_x, before_y = contour.points[position - 1, 0] - column, contour.points[position - 1, 1] - row
                was_corner = -grid <= before_x < grid and -grid <= before_y < grid
                if not (was_corner and is_near(contour, position - 1, column, row)) or (position - 1) % span == 0:
                    points[total, 0], points[total, 1], total = column, row, total + 1
        if not is_served:
            points[total, 0], points[total, 1], total = x, y, total + 1
    points[total, 0], points[total, 1], starts[count], starts[count + 1] = first_x, first_y, total, total + 1
    return Nodes(starts, points[: total + 1])


@inlined
def is_near(contour: Contour, position: int, x: int, y: int) -> bool:
    squared = (contour.points[position, 0] - x) ** 2 + (contour.points[position, 1] - y) ** 2
    return squared <= contour.tolerances[position] ** 2 + _SLACK**2


@allocating_step
def _whole_cones(nodes: Nodes) -> _Cones:
    rows = np.zeros((8, len(nodes.points) + _LANES))
    for node in range(len(nodes.points)):
        rows[0, node], rows[1, node] = nodes.points[node, 0], nodes.points[node, 1]
    return _Cones(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6], rows[7])


@step
def _sweep(contour: Contour, cones: _Cones, span: int, verdicts: np.ndarray, graph: VertexGraph) -> bool:
    """Fill in the edges from the last to the first. Return False if they do not fit `graph.targets`.

    Going back along the contour, each point narrows the cones of all later nodes at once, until they close.
    """
    nodes, starts, targets = graph
    count, end, edge = len(contour.points), len(nodes.points), len(targets)
    for node in range(nodes.starts[count], end + 1):
        starts[node] = edge
    for position in range(count - 1, -1, -1):
        first, end = nodes.starts[position + 1], min(end, nodes.starts[min(position + span, count) + 1])
        while end > first and cones.reach[end - 1] < 0:
            end -= 1
        lanes = (end - first + _LANES - 1) // _LANES * _LANES
        for node in range(first - 1, nodes.starts[position] - 1, -1):
            if edge < end - first:
                return False
            x, y = nodes.points[node, 0], nodes.points[node, 1]
            _judge(cones, first, lanes, x, y, verdicts)
            for target in range(end - 1, first - 1, -1):
                verdict = verdicts[np.uint64(target)]
                if verdict == _STOPS_SHORT:
                    verdict = _FITS if _covers_rest(contour, nodes, cones, target, position, x, y) else _MISSES
                targets[np.uint64(edge - 1)] = target
                edge -= verdict
            starts[node] = edge
        _narrow(cones, first, lanes, contour, position)
    return True


@inlined
def _judge(cones: _Cones, first: int, lanes: int, x: int, y: int, verdicts: np.ndarray) -> None:
    """Test the segment from each node to (x, y) against that node's cone.

    A cone holds for a whole ray, so a segment that stops short of some swept point is left for `_covers_rest`.
    """
    for lane in range(lanes):
        at = np.uint64(first + lane)
        dx, dy, reach = x - cones.x[at], y - cones.y[at], cones.reach[at]
        holds = (cones.low_x[at] * dy >= cones.low_y[at] * dx) & (dx * cones.high_y[at] >= dy * cones.high_x[at])
        verdicts[at] = (holds & (reach >= 0)) * (_STOPS_SHORT if dx * dx + dy * dy < reach else _FITS)


@inlined
def _narrow(cones: _Cones, first: int, lanes: int, contour: Contour, position: int) -> None:
    """Cut each cone down to what lies between the tangents to the circle of tolerance round one point."""
    x, y, radius = contour.points[position, 0], contour.points[position, 1], contour.tolerances[position] + _SLACK
    for lane in range(lanes):
        at = np.uint64(first + lane)
        low_x, low_y, high_x, high_y = cones.low_x[at], cones.low_y[at], cones.high_x[at], cones.high_y[at]
        dx, dy, reach, farthest = x - cones.x[at], y - cones.y[at], cones.reach[at], cones.farthest[at]
        squared = dx * dx + dy * dy
        tangent = np.sqrt(abs(squared - radius * radius))
        new_low_x, new_low_y = dx * tangent + dy * radius, dy * tangent - dx * radius
        new_high_x, new_high_y = dx * tangent - dy * radius, dy * tangent + dx * radius
        counts = (squared > radius * radius) & (reach >= 0)
        raises_low = counts & ((reach == 0) | (low_x * new_low_y > low_y * new_low_x))
        lowers_high = counts & ((reach == 0) | (new_high_x * high_y > new_high_y * high_x))
        starts_late, ends_early = new_low_x * high_y < new_low_y * high_x, low_x * new_high_y < low_y * new_high_x
        closes = counts & (starts_late if raises_low else ends_early)
        is_farthest = counts & (squared > reach)
        cones.low_x[at] = new_low_x if raises_low else low_x
        cones.low_y[at] = new_low_y if raises_low else low_y
        cones.high_x[at] = new_high_x if lowers_high else high_x
        cones.high_y[at] = new_high_y if lowers_high else high_y
        cones.reach[at] = -1.0 if closes else (squared if is_farthest else reach)
        cones.farthest[at] = position if is_farthest else farthest


@inlined
def _covers_rest(contour: Contour, nodes: Nodes, cones: _Cones, target: int, position: int, x: int, y: int) -> bool:
    """Tell whether the points that lie beyond (x, y), seen from `target`, are within tolerance of (x, y)."""
    dx, dy = x - nodes.points[target, 0], y - nodes.points[target, 1]
    covered = not _overshoots(contour, int(cones.farthest[target]), x, y, dx, dy)  # the likeliest to fail
    between = position + 1
    while covered and nodes.starts[between + 1] <= target:
        covered = not _overshoots(contour, between, x, y, dx, dy)
        between += 1
    return covered


@inlined
def _overshoots(contour: Contour, position: int, x: int, y: int, dx: int, dy: int) -> bool:
    over_x, over_y = contour.points[position, 0] - x, contour.points[position, 1] - y
    return (over_x * dx + over_y * dy >= 0) & (over_x**2 + over_y**2 > (contour.tolerances[position] + _SLACK) ** 2)
