"""The polygons of one frame: each contour alone, or against a polygon of the frame before where that is cheaper."""

from typing import NamedTuple

import numpy as np
from numba import njit

from vopkit.codecs.bits import Integer, bit_counter
from vopkit.codecs.outlines import Rings, ring_points
from vopkit.codecs.vertex.graph import Contour, Graph, build_graph
from vopkit.codecs.vertex.motion import estimate_motion, map_contour, match_vertices, unmap_contour
from vopkit.codecs.vertex.search import CodeLengths, cheapest_polygon
from vopkit.codecs.vertex.syntax import (
    NO_REFERENCE,
    CodedFrame,
    Context,
    Heading,
    first_context,
    next_context,
    write_ring,
)
from vopkit.codecs.vertex.tables import INSERTION_BITS, step_lengths

_LONGEST_PREDICTED_CONTOUR = 200_000  # keeps the search's states within some tens of megabytes


class Search(NamedTuple):
    """What the searches of one frame share."""

    contours: Rings
    tolerances: np.ndarray  # for each contour point
    radius: int  # no tolerance is greater
    span: int  # the most contour points that an edge may pass
    coordinate_lengths: np.ndarray


class _Fit(NamedTuple):
    heading: Heading
    points: np.ndarray
    sources: np.ndarray


@njit(cache=True, nogil=True)
def fit_intra(search: Search) -> CodedFrame:
    contours = search.contours
    frame = _blank_frame(contours, np.bool_(False))
    lengths = CodeLengths(search.coordinate_lengths, np.empty(0, np.int64), 0)
    for ring in range(len(contours.ids)):
        contour = _contour(search, ring)
        no_matches = np.empty((len(contour.points), 0), np.int32)
        graph = build_graph(contour, contour.points[:0], no_matches, min(search.span, len(contour.points)))
        heading = Heading(contours.ids[ring], contours.holes[ring], NO_REFERENCE, 0, 0)
        _store(frame, ring, _fit_along(graph, lengths, np.int64(0), heading))
    return _trimmed(frame)


@njit(cache=True, nogil=True)
def fit_inter(search: Search, intra: CodedFrame, previous: Rings, pairs: np.ndarray, blank: np.ndarray) -> CodedFrame:
    """Improve on `intra` ring by ring. `pairs` is from `pair_rings`, and `blank` is a frame of int32 zeros."""
    contours = search.contours
    frame, context = _blank_frame(contours, np.bool_(True)), first_context()
    for ring in range(len(contours.ids)):
        heading = Heading(contours.ids[ring], contours.holes[ring], NO_REFERENCE, 0, 0)
        fit = _Fit(heading, ring_points(intra.rings, ring), intra.sources[intra.rings.starts[ring] :])
        if pairs[ring, 0] != NO_REFERENCE and len(ring_points(contours, ring)) <= _LONGEST_PREDICTED_CONTOUR:
            guess = Heading(heading.object_id, heading.hole, pairs[ring, 0], pairs[ring, 1], pairs[ring, 2])
            fit = _predicted_if_cheaper(search, ring, fit, guess, context, previous, blank)
        _store(frame, ring, fit)
        context = next_context(context, fit.heading, fit.points)
    return _trimmed(frame)


@njit(cache=True, nogil=True)
def _predicted_if_cheaper(
    search: Search, ring: int, best: _Fit, guess: Heading, context: Context, previous: Rings, blank: np.ndarray
) -> _Fit:
    contour, moved = _contour(search, ring), ring_points(previous, guess.reference).copy()
    contour_map = map_contour(contour.points, blank)
    dx, dy = estimate_motion(contour_map, moved, guess.dx, guess.dy)
    for vertex in range(len(moved)):
        moved[vertex, 0] += dx
        moved[vertex, 1] += dy
    matches, first = match_vertices(contour, contour_map, moved, search.radius)
    unmap_contour(contour.points, contour_map)
    if first < 0:
        return best
    contour, matches = _rotated(contour, matches, first)
    graph = build_graph(contour, moved, matches, min(search.span, len(contour.points)))
    lengths = CodeLengths(search.coordinate_lengths, step_lengths(len(moved)), INSERTION_BITS)
    heading = Heading(guess.object_id, guess.hole, guess.reference, dx, dy)
    # The paper's two start nodes are the contour's first point and the reference's first vertex. Where they are
    # one pixel, inserting it cannot be the cheaper way.
    points = graph.nodes.points
    for start in range(1 if points[0, 0] == points[1, 0] and points[0, 1] == points[1, 1] else 0, 2):
        fit = _fit_along(graph, lengths, start, heading)
        if _bits_for(fit, context, previous) < _bits_for(best, context, previous):
            best = fit
    return best


@njit(cache=True, nogil=True)
def _contour(search: Search, ring: int) -> Contour:
    first, end = search.contours.starts[ring], search.contours.starts[ring + 1]
    return Contour(search.contours.points[first:end], search.tolerances[first:end])


@njit(cache=True, nogil=True)
def _rotated(contour: Contour, matches: np.ndarray, first: int) -> tuple[Contour, np.ndarray]:
    """Start the contour where the reference starts: a shape's topmost pixel can jump from frame to frame."""
    count = len(contour.points)
    points, tolerances, rotated = contour.points.copy(), contour.tolerances.copy(), matches.copy()
    for position in range(count):
        source = first + position - count  # a negative index wraps
        points[position, 0], points[position, 1] = contour.points[source, 0], contour.points[source, 1]
        tolerances[position] = contour.tolerances[source]
        for slot in range(matches.shape[1]):
            rotated[position, slot] = matches[source, slot]
    return Contour(points, tolerances), rotated


@njit(cache=True, nogil=True)
def _fit_along(graph: Graph, lengths: CodeLengths, start: Integer, heading: Heading) -> _Fit:
    path = cheapest_polygon(graph, lengths, start)
    points, sources = np.empty((len(path), 2), np.int64), np.empty(len(path), np.int64)
    for index, node in enumerate(path):
        points[index, 0], points[index, 1] = graph.nodes.points[node, 0], graph.nodes.points[node, 1]
        sources[index] = graph.nodes.sources[node]
    return _Fit(heading, points, sources)


@njit(cache=True, nogil=True)
def _bits_for(fit: _Fit, context: Context, previous: Rings) -> int:
    counter = bit_counter()
    write_ring(counter, context, fit.heading, fit.points, fit.sources, previous)
    return counter.position[0]


@njit(cache=True, nogil=True)
def _blank_frame(contours: Rings, is_predicted: np.bool_) -> CodedFrame:
    count, most = len(contours.ids), len(contours.points)
    rings = Rings(contours.ids, contours.holes, np.zeros(count + 1, np.int64), np.empty((most, 2), np.int64))
    return CodedFrame(rings, is_predicted, np.empty((count, 3), np.int64), np.empty(most, np.int64))


@njit(cache=True, nogil=True)
def _store(frame: CodedFrame, ring: int, fit: _Fit) -> None:
    first, points, reference = frame.rings.starts[ring], frame.rings.points, frame.references[ring]
    frame.rings.starts[ring + 1] = first + len(fit.points)
    reference[0], reference[1], reference[2] = fit.heading.reference, fit.heading.dx, fit.heading.dy
    for index in range(len(fit.points)):
        points[first + index, 0], points[first + index, 1] = fit.points[index, 0], fit.points[index, 1]
        frame.sources[first + index] = fit.sources[index]


@njit(cache=True, nogil=True)
def _trimmed(frame: CodedFrame) -> CodedFrame:
    ids, holes, starts, points = frame.rings
    rings = Rings(ids, holes, starts, points[: starts[-1]])
    return CodedFrame(rings, frame.is_predicted, frame.references, frame.sources[: starts[-1]])
