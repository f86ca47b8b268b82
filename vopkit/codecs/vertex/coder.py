"""Planes to a group's payload and back.

Polygons within tolerance of their contours can still break the error bound once they are drawn: a slit closes, or
one object covers a thin neighbour. So the encoder draws each frame as the decoder will, and searches again with
less tolerance round every fault until there is none.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.codecs.bound import find_faults
from vopkit.codecs.outlines import Rings, draw, trace
from vopkit.codecs.vertex.fitting import Fit, Search, fit_inter, fit_intra
from vopkit.codecs.vertex.lengths import equal_lengths
from vopkit.codecs.vertex.motion import pair_rings
from vopkit.codecs.vertex.search import CodeLengths
from vopkit.codecs.vertex.syntax import FrameReader, FrameWriter, is_drawable

_GREATEST_TOLERANCE = 16.0  # more saves next to nothing, and the work grows with its square
_LEAST_TOLERANCE = 0.5
_REPAIRS = 8  # after so many, the frame is coded exactly
_FIRST_DISCOUNT = 4  # bits off each correspondence in the first predicted frame
_LEAST_FAVOUR = 16  # a predicted ring may always cost one part in this many more
# Edges are kept short in a frame so busy that the search would otherwise try more than this many.
_EDGES_A_FRAME = 4_000_000
_SHORTEST_SPAN, _LONGEST_SPAN = 8, 1024


class Polygon(NamedTuple):
    """Rings as (vertices, 2) arrays of x, y, clockwise on the screen and not closed.

    `outer` follows the border pixels of the object, and each hole the border pixels of the hole.
    The ring of a speck or a thin line may have only one or two vertices.
    """

    outer: np.ndarray
    holes: list[np.ndarray]


class GroupEncoder:
    """Codes a group both with and without prediction, and keeps the smaller: an adaptive code cannot tell sooner."""

    def __init__(self, width: int, height: int, max_error: float, intra: bool) -> None:
        self._max_error = min(max_error, _GREATEST_TOLERANCE)
        self._grid = _grid_for(self._max_error)
        self._blank = np.zeros((height, width), np.int32)
        self._intra = FrameWriter(self._grid, is_predicted=False)
        self._inter = None if intra else FrameWriter(self._grid, is_predicted=True)
        self._predictions = 0

    @property
    def size(self) -> int:
        """Without prediction, so that groups end at the same frames either way."""
        return self._intra.size

    def add(self, plane: np.ndarray) -> None:
        search = _new_search(plane, self._max_error, self._grid, self._blank)
        intra = _fit_intra_within_bound(search, self._intra.lengths(), plane, self._max_error)
        self._intra.write(intra.frame)
        if self._inter:
            self._inter.write(self._predicted(self._inter, search, intra, plane).frame)

    def finish(self) -> bytes:
        return min((writer.finish() for writer in (self._intra, self._inter) if writer), key=len)

    def _predicted(self, writer: FrameWriter, search: Search, intra: Fit, plane: np.ndarray) -> Fit:
        previous = writer.previous
        if not len(previous.ids) or not len(search.contours.ids):
            return intra
        # A code grows shorter only with use, so prediction is favoured until it has had its chance.
        self._predictions += 1
        pairs, lengths = pair_rings(search.contours, previous), writer.lengths(_FIRST_DISCOUNT / self._predictions)
        intra = intra._replace(costs=intra.costs + intra.costs // min(self._predictions, _LEAST_FAVOUR))
        fit = _fit_within_bound(
            lambda: fit_inter(search, lengths, intra, previous, pairs), search, plane, self._max_error
        )
        return fit or intra


def decode_group(payload: bytes, width: int, height: int, frames: int, skip: int) -> Iterator[np.ndarray]:
    """The planes of a group. The first `skip` frames are parsed but not drawn."""
    return (draw(rings, width, height) for rings in islice(decode_rings(payload, width, height, frames), skip, None))


def decode_rings(payload: bytes, width: int, height: int, frames: int) -> Iterator[Rings]:
    reader = FrameReader(payload, width, height)
    for frame in range(frames):
        yield reader.read(is_last=frame == frames - 1)


def group_rings(rings: Rings) -> dict[int, list[Polygon]]:
    """Decoded rings by object. A file does not say whose a hole is: it goes to the smallest outer ring round it."""
    objects: dict[int, list[Polygon]] = {}
    parts = np.split(rings.points.astype(np.int32), rings.starts[1:-1])
    for ring in np.argsort(rings.holes, kind="stable"):
        polygons = objects.setdefault(int(rings.ids[ring]), [])
        if not rings.holes[ring]:
            polygons.append(Polygon(parts[ring], []))
        elif polygons:
            _owner(parts[ring], polygons).holes.append(parts[ring])
    return objects


def _owner(hole: np.ndarray, polygons: list[Polygon]) -> Polygon:
    """Or the nearest, since within the error bound a hole may poke out of its outer ring."""
    point, area = hole[0].tolist(), cv2.contourArea(hole)

    def misfit(polygon: Polygon) -> tuple[bool, float, float]:
        outer_area = cv2.contourArea(polygon.outer)
        return outer_area < area, max(-cv2.pointPolygonTest(polygon.outer, point, True), 0), outer_area

    return min(polygons, key=misfit)


def object_polygons(mask: np.ndarray, max_error: float = 1.5) -> list[Polygon]:
    """The polygons with the fewest vertices, all on the contour, of a (height, width) mask such as `plane == 3`."""
    plane = np.ascontiguousarray(mask != 0).view(np.uint8)
    max_error = min(float(max_error), _GREATEST_TOLERANCE)
    search = _new_search(plane, max_error, 1, np.zeros(plane.shape, np.int32))
    rings = _fit_intra_within_bound(search, equal_lengths(), plane, max_error).frame.rings
    parts = cv2.connectedComponents(plane, connectivity=8)[1]
    polygons: dict[int, Polygon] = {}
    for hole, points in zip(rings.holes, np.split(rings.points, rings.starts[1:-1]), strict=False):
        x, y = points[0]  # first in raster order, so the pixel left of a hole's is in the part round it
        if hole:
            polygons[parts[y, x - 1]].holes.append(points)
        else:
            polygons[parts[y, x]] = Polygon(points, [])
    return list(polygons.values())


def _grid_for(max_error: float) -> int:
    """About the coarsest grid that has a point within tolerance of every pixel."""
    return 1 if max_error < 1 else max(int(max_error * math.sqrt(2)), 2)


def _new_search(plane: np.ndarray, max_error: float, grid: int, blank: np.ndarray) -> Search:
    contours = trace(plane)
    count = len(contours.points)
    span = min(max(_EDGES_A_FRAME // (count + 1), _SHORTEST_SPAN), _LONGEST_SPAN)
    return Search(contours, np.full(count, max_error), grid, span, blank)


def _fit_intra_within_bound(search: Search, lengths: CodeLengths, plane: np.ndarray, max_error: float) -> Fit:
    fit = _fit_within_bound(lambda: fit_intra(search, lengths), search, plane, max_error)
    if fit is None:
        search.tolerances[:] = 0
        return fit_intra(search, lengths)
    return fit


def _fit_within_bound(attempt: Callable[[], Fit], search: Search, plane: np.ndarray, max_error: float) -> Fit | None:
    """Fit, draw and check until nothing is at fault, lowering `search.tolerances` in place."""
    height, width = plane.shape
    # No vertex strays from this window, which is often a small part of the frame.
    left, top, columns, rows = cv2.boundingRect(search.contours.points.astype(np.int32))
    margin = math.ceil(max_error) + 1
    corner = np.array([max(left - margin, 0), max(top - margin, 0)])
    window = plane[corner[1] : top + rows + margin, corner[0] : left + columns + margin]
    for repair in range(_REPAIRS):
        fit = attempt()
        rings = fit.frame.rings
        drawn = draw(rings._replace(points=rings.points - corner), window.shape[1], window.shape[0])
        faults = find_faults(window, drawn, max_error) + corner
        if not len(faults):
            return fit if is_drawable(rings, width, height) else None
        near = _points_near(search.contours, faults, math.ceil(max_error) + repair)
        halved = search.tolerances[near] / 2
        search.tolerances[near] = np.where(halved < _LEAST_TOLERANCE, 0, halved)
    return None


def _points_near(contours: Rings, places: np.ndarray, radius: int) -> np.ndarray:
    """The indices of the contour points within a square of `radius` round any of `places`."""
    corner = places.min(axis=0) - radius
    columns, rows = places.max(axis=0) + radius + 1 - corner
    marked = np.zeros((rows, columns), np.uint8)
    marked[places[:, 1] - corner[1], places[:, 0] - corner[0]] = 1
    marked = cv2.dilate(marked, np.ones((2 * radius + 1, 2 * radius + 1), np.uint8))
    x, y = contours.points[:, 0] - corner[0], contours.points[:, 1] - corner[1]
    inside = np.flatnonzero((x >= 0) & (x < columns) & (y >= 0) & (y < rows))
    return inside[marked[y[inside], x[inside]] > 0]
