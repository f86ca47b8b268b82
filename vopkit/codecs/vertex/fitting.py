"""Fitting the polygons of one frame: each contour alone, or predicted from the frame before where that is cheaper."""

from typing import NamedTuple

import numpy as np

from vopkit.codecs.jit import allocating_kernel, allocating_step
from vopkit.codecs.outlines import Rings, ring_points
from vopkit.codecs.vertex.graph import Contour, build_graph, list_nodes
from vopkit.codecs.vertex.motion import WAYS_PER_NODE, estimate_motion, first_vertex, match_vertices
from vopkit.codecs.vertex.search import BIT, INSERTED, CodeLengths, VertexChoices, cheapest_polygon
from vopkit.codecs.vertex.syntax import NO_REFERENCE, CodedFrame

_LONGEST_PREDICTED_CONTOUR = 200_000  # keeps the search's states within some tens of megabytes
_PLACE_BITS = 14  # about what a ring's first vertex costs without a reference


class PolygonSearch(NamedTuple):
    """The contours and settings that all the searches of one frame share."""

    contours: Rings
    tolerances: np.ndarray  # for each contour point
    grid: int  # pixels between the places where vertices are cheap
    span: int  # the most contour points that an edge may pass
    blank: np.ndarray  # a frame of int32 zeros, for kernels to borrow


class Fit(NamedTuple):
    """A frame's polygons, ready to be coded, with the cost of each."""

    frame: CodedFrame
    costs: np.ndarray  # of each ring


def fit_intra(search: PolygonSearch, lengths: CodeLengths) -> Fit:
    """Fit every contour without prediction. Each ring starts at its contour's first point."""
    return _fit_frame(search, lengths, _blank_fit(search.contours), search.contours, np.empty((0, 3), np.int64))


def fit_inter(search: PolygonSearch, lengths: CodeLengths, intra: Fit, previous: Rings, pairs: np.ndarray) -> Fit:
    """Improve on `intra` ring by ring. `pairs` is from `pair_rings`."""
    return _fit_frame(search, lengths, intra, previous, pairs)


def _blank_fit(contours: Rings) -> Fit:
    count, most = len(contours.ids), len(contours.points)
    rings = Rings(contours.ids, contours.holes, np.zeros(count + 1, np.int64), np.empty((most, 2), np.int64))
    return Fit(CodedFrame(rings, np.full(count, NO_REFERENCE), np.empty(most, np.int64)), np.zeros(count, np.int64))


def _fit_frame(search: PolygonSearch, lengths: CodeLengths, intra: Fit, previous: Rings, pairs: np.ndarray) -> Fit:
    fit = _blank_fit(search.contours)
    _fit_rings(search, lengths, intra, previous, pairs, fit)
    rings, references, sources = fit.frame
    count = rings.starts[-1]
    return Fit(CodedFrame(rings._replace(points=rings.points[:count]), references, sources[:count]), fit.costs)


@allocating_kernel
def _fit_rings(
    search: PolygonSearch, lengths: CodeLengths, intra: Fit, previous: Rings, pairs: np.ndarray, fit: Fit
) -> None:
    """Fill in `fit`. Without pairs each contour is searched alone; with them, `intra` is the one to beat."""
    contours, (rings, references, sources) = search.contours, fit.frame
    for ring in range(len(contours.ids)):
        first, end = contours.starts[ring], contours.starts[ring + 1]
        contour = Contour(contours.points[first:end], search.tolerances[first:end])
        points, ways = ring_points(intra.frame.rings, ring), intra.frame.sources[intra.frame.rings.starts[ring] :]
        if not len(pairs):
            points, ways, fit.costs[ring] = _fit_ring(search, lengths, contour, previous.points[:0], first, first)
        elif pairs[ring, 0] != NO_REFERENCE and end - first <= _LONGEST_PREDICTED_CONTOUR:
            reference = ring_points(previous, pairs[ring, 0])
            dx, dy = estimate_motion(contour.points, search.blank, reference, pairs[ring, 1], pairs[ring, 2])
            predicted, predicted_ways, cost = _fit_ring(search, lengths, contour, reference, dx, dy)
            cost += BIT * int(2 * np.log2(1.0 + abs(dx) + abs(dy)) + 2)
            if cost < intra.costs[ring] + BIT * _PLACE_BITS:
                points, ways, references[ring] = predicted, predicted_ways, pairs[ring, 0]
        at = rings.starts[ring]
        rings.starts[ring + 1] = at + len(points)
        for index in range(len(points)):
            rings.points[at + index, 0], rings.points[at + index, 1] = points[index, 0], points[index, 1]
            sources[at + index] = ways[index]


@allocating_step
def _fit_ring(
    search: PolygonSearch, lengths: CodeLengths, contour: Contour, reference: np.ndarray, dx: int, dy: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Fit one contour, and return its vertices, their sources and their cost.

    `reference` is the polygon that predicts it, which has moved by (dx, dy). It is empty for an intra polygon.
    """
    grid, span, (height, width) = search.grid, min(search.span, len(contour.points)), search.blank.shape
    x, y = contour.points[0, 0], contour.points[0, 1]
    if len(reference):
        position, x, y = first_vertex(contour, reference[0, 0] + dx, reference[0, 1] + dy, grid, width, height)
        contour = _rotated(contour, position)
    nodes = list_nodes(contour, x, y, grid, span, width, height)
    ways = np.full((len(nodes.points), WAYS_PER_NODE if len(reference) else 1), INSERTED, np.int32)
    if len(reference):
        match_vertices(nodes.points, reference, dx, dy, grid, search.blank, ways)
    cells, is_off_grid = _cells(nodes.points, grid)
    choices = VertexChoices(cells, is_off_grid, ways, _cells(reference, grid)[0])
    path, cost = cheapest_polygon(build_graph(contour, nodes, span), choices, lengths)
    points, sources = np.empty((len(path), 2), np.int64), np.empty(len(path), np.int64)
    for index in range(len(path)):
        node, sources[index] = path[index, 0], path[index, 1]
        points[index, 0], points[index, 1] = nodes.points[node, 0], nodes.points[node, 1]
    return points, sources, cost


@allocating_step
def _cells(points: np.ndarray, grid: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's cell in a grid through the first point, and whether it lies off that cell's corner."""
    cells, is_off_grid = np.empty((len(points), 2), np.int64), np.zeros(len(points), np.int32)
    for index in range(len(points)):
        for axis in range(2):
            cells[index, axis], rest = divmod(points[index, axis] - points[0, axis], grid)
            is_off_grid[index] |= rest > 0
    return cells, is_off_grid


@allocating_step
def _rotated(contour: Contour, first: int) -> Contour:
    """Start the contour where the reference starts: a shape's topmost pixel can jump from frame to frame."""
    count = len(contour.points)
    points, tolerances = np.empty((count, 2), np.int64), np.empty(count)
    for position in range(count):
        source = first + position - count  # a negative index wraps
        points[position, 0], points[position, 1] = contour.points[source, 0], contour.points[source, 1]
        tolerances[position] = contour.tolerances[source]
    return Contour(points, tolerances)
