"""Encoding label maps as a group's payload of polygons, and decoding it.

Polygons within tolerance of their contours can still break the error bound once they are drawn: a slit closes, or one
object covers a thin neighbour. So the encoder draws each frame as the decoder will, and searches again with less
tolerance round every fault until there is none.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.codecs.bound import find_faults
from vopkit.codecs.outlines import Rings, draw, trace
from vopkit.codecs.vertex.fitting import Fit, PolygonSearch, fit_inter, fit_intra
from vopkit.codecs.vertex.lengths import equal_lengths
from vopkit.codecs.vertex.motion import pair_rings
from vopkit.codecs.vertex.search import CodeLengths
from vopkit.codecs.vertex.syntax import FrameReader, FrameWriter, is_drawable

_MAX_TOLERANCE = 16.0  # a larger tolerance saves little, and the work grows with its square
_MIN_TOLERANCE = 0.5
_REPAIRS = 8  # after this many attempts, the frame is coded exactly
_FIRST_DISCOUNT = 4  # bits off each correspondence in the first predicted frame
_MIN_FAVOUR = 16  # a predicted ring may always cost one part in this many more
# Edges are kept short in a frame so busy that the search would otherwise try more than this many.
_EDGES_PER_FRAME = 4_000_000
_CALL_VERTICES = 500  # a call into a library takes as long as testing so many
_SHORTEST_SPAN, _LONGEST_SPAN = 8, 1024


class PolygonWithHoles(NamedTuple):
    """One part of an object. Its rings are (vertices, 2) arrays of x, y, clockwise on the screen and not closed.

    `outer` follows the border pixels of the object, and each hole the border pixels of the hole. The ring of a speck or
    a thin line may have only one or two vertices.
    """

    outer: np.ndarray
    holes: list[np.ndarray]


class VertexEncoder:
    """Encodes one group of frames as polygons. `ShapeCodec.new_encoder` describes the arguments.

    The group is coded both with and without prediction, and the smaller result is kept: with an adaptive code, that
    cannot be told sooner.

    Example:
        >>> encoder = VertexEncoder(width=10, height=8, max_error=0.0, intra=False)
        >>> encoder.add(np.pad(np.ones((4, 6), np.uint8), 2))
        >>> (rings,) = decode_rings(encoder.finish(), width=10, height=8, frames=1)
        >>> rings.points.tolist()
        [[2, 2], [7, 2], [7, 5], [2, 5]]
    """

    def __init__(self, width: int, height: int, max_error: float, intra: bool) -> None:
        self._max_error = min(max_error, _MAX_TOLERANCE)
        self._grid = _grid_for(self._max_error)
        self._blank = np.zeros((height, width), np.int32)
        self._intra = FrameWriter(self._grid, is_predicted=False)
        self._inter = None if intra else FrameWriter(self._grid, is_predicted=True)
        self._predictions = 0

    @property
    def size(self) -> int:
        """The bytes so far without prediction, so that groups end at the same frames with or without `intra`."""
        return self._intra.size

    def add(self, labels: np.ndarray) -> None:
        search = _new_search(labels, self._max_error, self._grid, self._blank)
        intra = _fit_intra_within_bound(search, self._intra.lengths(), labels, self._max_error)
        self._intra.write(intra.frame)
        if self._inter:
            self._inter.write(self._predicted(self._inter, search, intra, labels).frame)

    def finish(self) -> bytes:
        return min((writer.finish() for writer in (self._intra, self._inter) if writer), key=len)

    def _predicted(self, writer: FrameWriter, search: PolygonSearch, intra: Fit, labels: np.ndarray) -> Fit:
        """Fit the frame against the one before, or fall back on `intra` if that is not possible within the bound."""
        previous = writer.previous
        if not len(previous.ids) or not len(search.contours.ids):
            return intra
        # A code grows shorter only with use, so prediction is favoured until its contexts have adapted.
        self._predictions += 1
        pairs, lengths = pair_rings(search.contours, previous), writer.lengths(_FIRST_DISCOUNT / self._predictions)
        intra = intra._replace(costs=intra.costs + intra.costs // min(self._predictions, _MIN_FAVOUR))
        fit = _fit_within_bound(
            lambda: fit_inter(search, lengths, intra, previous, pairs), search, labels, self._max_error
        )
        return fit or intra


def decode_group(payload: bytes, width: int, height: int, frames: int, skip: int) -> Iterator[np.ndarray]:
    """Yield the label maps of a group, as `ShapeCodec` describes. The first `skip` frames are parsed but not drawn."""
    return (draw(rings, width, height) for rings in islice(decode_rings(payload, width, height, frames), skip, None))


def decode_rings(payload: bytes, width: int, height: int, frames: int) -> Iterator[Rings]:
    """Yield the polygons of each frame of a group, without drawing them."""
    reader = FrameReader(payload, width, height)
    for frame in range(frames):
        yield reader.read(is_last=frame == frames - 1)


def group_rings(rings: Rings, spend: Callable[[int], object] = lambda _: None) -> dict[int, list[PolygonWithHoles]]:
    """Sort decoded rings into polygons, by object id.

    A file does not say which polygon a hole belongs to, so the hole goes to the smallest outer ring round it. `spend`
    is told of the work on holes, in vertices that are tested, and may raise.
    """
    objects: dict[int, list[PolygonWithHoles]] = {}
    searches: dict[int, _HoleSearch] = {}
    points, starts = rings.points.astype(np.int32), rings.starts.tolist()
    for ring in np.argsort(rings.holes, kind="stable").tolist():
        object_id, part = int(rings.ids[ring]), points[starts[ring] : starts[ring + 1]]
        polygons = objects.setdefault(object_id, [])
        if not rings.holes[ring]:
            polygons.append(PolygonWithHoles(part, []))
        elif polygons:
            if object_id not in searches:
                searches[object_id] = _HoleSearch(polygons, spend)
            searches[object_id].owner(part).holes.append(part)
    return objects


class _HoleSearch:
    """One object's polygons by rising area, with their boxes, which spare most tests of a point against them."""

    def __init__(self, polygons: list[PolygonWithHoles], spend: Callable[[int], object]) -> None:
        areas = np.array([cv2.contourArea(polygon.outer) for polygon in polygons])
        order = np.argsort(areas, kind="stable")
        self._polygons, self._areas, self._spend = [polygons[i] for i in order], areas[order], spend
        left, top, width, height = np.array([cv2.boundingRect(one.outer) for one in self._polygons], np.int32).T
        self._boxes = np.array([left, top, left + width - 1, top + height - 1])

    def owner(self, hole: np.ndarray) -> PolygonWithHoles:
        """Find the smallest polygon round a hole, or else the nearest: within the error bound, a hole may stick out."""
        x, y = hole[0].tolist()
        first = int(np.searchsorted(self._areas, cv2.contourArea(hole))) % len(self._areas)  # 0 if all are smaller
        if first == len(self._areas) - 1:
            return self._polygons[first]
        left, top, right, bottom = self._boxes[:, first:]
        at_least = np.maximum(np.maximum(left - x, x - right), np.maximum(top - y, y - bottom)).clip(0)
        self._spend(len(at_least) // 2 + 4 * _CALL_VERTICES)

        def distance(place: int) -> float:
            outer = self._polygons[first + place].outer
            self._spend(len(outer) + _CALL_VERTICES)
            return max(-cv2.pointPolygonTest(outer, (x, y), True), 0)

        best = int(at_least.argmin())
        if least := distance(best):
            for place in np.flatnonzero(at_least <= least).tolist():
                if (found := distance(place), place) < (least, best):
                    least, best = found, place
                if not least:
                    break
        return self._polygons[first + best]


def object_polygons(mask: np.ndarray, max_error: float = 1.5) -> list[PolygonWithHoles]:
    """Approximate a mask by the polygons with the fewest vertices, all of which lie on its contour.

    Args:
        mask: A (height, width) array that is not 0 on the object, such as `labels == 3`.
        max_error: How far a polygon may lie from the contour, in pixels.

    Example:
        >>> (polygon,) = object_polygons(np.pad(np.ones((4, 6), bool), 2), max_error=0.5)
        >>> polygon.outer.tolist(), polygon.holes
        ([[2, 2], [7, 2], [7, 5], [2, 5]], [])
    """
    labels = np.ascontiguousarray(mask != 0).view(np.uint8)
    max_error = min(float(max_error), _MAX_TOLERANCE)
    search = _new_search(labels, max_error, 1, np.zeros(labels.shape, np.int32))
    rings = _fit_intra_within_bound(search, equal_lengths(), labels, max_error).frame.rings
    parts = cv2.connectedComponents(labels, connectivity=8)[1]
    polygons: dict[int, PolygonWithHoles] = {}
    for hole, points in zip(rings.holes, np.split(rings.points, rings.starts[1:-1]), strict=False):
        x, y = points[0]  # first in raster order, so the pixel left of a hole's is in the part round it
        if hole:
            polygons[parts[y, x - 1]].holes.append(points)
        else:
            polygons[parts[y, x]] = PolygonWithHoles(points, [])
    return list(polygons.values())


def _grid_for(max_error: float) -> int:
    """Return roughly the coarsest grid spacing that leaves a grid point within tolerance of every pixel."""
    return 1 if max_error < 1 else max(int(max_error * math.sqrt(2)), 2)


def _new_search(labels: np.ndarray, max_error: float, grid: int, blank: np.ndarray) -> PolygonSearch:
    contours = trace(labels)
    count = len(contours.points)
    span = min(max(_EDGES_PER_FRAME // (count + 1), _SHORTEST_SPAN), _LONGEST_SPAN)
    return PolygonSearch(contours, np.full(count, max_error), grid, span, blank)


def _fit_intra_within_bound(search: PolygonSearch, lengths: CodeLengths, labels: np.ndarray, max_error: float) -> Fit:
    fit = _fit_within_bound(lambda: fit_intra(search, lengths), search, labels, max_error)
    if fit is None:
        search.tolerances[:] = 0
        return fit_intra(search, lengths)
    return fit


def _fit_within_bound(
    attempt: Callable[[], Fit], search: PolygonSearch, labels: np.ndarray, max_error: float
) -> Fit | None:
    """Fit, draw and check until nothing is at fault, lowering `search.tolerances` in place."""
    height, width = labels.shape
    # No vertex strays from this window, which is often a small part of the frame.
    left, top, columns, rows = cv2.boundingRect(search.contours.points.astype(np.int32))
    margin = math.ceil(max_error) + 1
    corner = np.array([max(left - margin, 0), max(top - margin, 0)])
    window = labels[corner[1] : top + rows + margin, corner[0] : left + columns + margin]
    for repair in range(_REPAIRS):
        fit = attempt()
        rings = fit.frame.rings
        drawn = draw(rings._replace(points=rings.points - corner), window.shape[1], window.shape[0])
        faults = find_faults(window, drawn, max_error) + corner
        if not len(faults):
            return fit if is_drawable(rings, width, height) else None
        near = _points_near(search.contours, faults, math.ceil(max_error) + repair)
        halved = search.tolerances[near] / 2
        search.tolerances[near] = np.where(halved < _MIN_TOLERANCE, 0, halved)
    return None


def _points_near(contours: Rings, places: np.ndarray, radius: int) -> np.ndarray:
    """Return the indices of the contour points within a square of `radius` round any of `places`."""
    corner = places.min(axis=0) - radius
    columns, rows = places.max(axis=0) + radius + 1 - corner
    marked = np.zeros((rows, columns), np.uint8)
    marked[places[:, 1] - corner[1], places[:, 0] - corner[0]] = 1
    marked = cv2.dilate(marked, np.ones((2 * radius + 1, 2 * radius + 1), np.uint8))
    x, y = contours.points[:, 0] - corner[0], contours.points[:, 1] - corner[1]
    inside = np.flatnonzero((x >= 0) & (x < columns) & (y >= 0) & (y < rows))
    return inside[marked[y[inside], x[inside]] > 0]
