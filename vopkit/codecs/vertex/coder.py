"""Planes to a group's payload and back.

Polygons within tolerance of their contours can still break the error bound once they are drawn: a slit closes, or
one object covers a thin neighbour. So the encoder draws each frame as the decoder will, and searches again with
less tolerance round every fault until there is none.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.codecs.bits import Bits, bit_counter, bits_left, bits_over
from vopkit.codecs.bound import find_faults
from vopkit.codecs.outlines import Rings, draw, no_rings, trace
from vopkit.codecs.vertex.fitting import Search, fit_inter, fit_intra
from vopkit.codecs.vertex.motion import pair_rings
from vopkit.codecs.vertex.syntax import CodedFrame, is_drawable, read_frame, write_frame
from vopkit.codecs.vertex.tables import coordinate_lengths
from vopkit.errors import InputError

_GREATEST_TOLERANCE = 16.0  # more saves next to nothing, and the work grows with its square
_LEAST_TOLERANCE = 0.5
_REPAIRS = 8  # after so many, the frame is coded exactly
# Edges are kept short in a frame so busy that the search would otherwise try more than this many.
_EDGES_A_FRAME = 4_000_000
_SHORTEST_SPAN, _LONGEST_SPAN = 8, 1024


class Polygon(NamedTuple):
    """Rings as (vertices, 2) arrays of x, y, clockwise on the screen and not closed.

    `outer` runs through border pixels of the object, and each hole through border pixels of the hole.
    The ring of a speck or a thin line may have only one or two vertices.
    """

    outer: np.ndarray
    holes: list[np.ndarray]


class GroupEncoder:
    def __init__(self, width: int, height: int, max_error: float, intra: bool) -> None:
        self._max_error = min(max_error, _GREATEST_TOLERANCE)
        self._intra = intra
        self._blank = np.zeros((height, width), np.int32)
        self._previous = no_rings()
        self._bits = bits_over(b"")

    @property
    def size(self) -> int:
        return (int(self._bits.position[0]) + 7) // 8

    def add(self, plane: np.ndarray) -> None:
        search = _new_search(plane, self._max_error)
        frames = [_fit_intra_within_bound(search, plane, self._max_error)]
        if not self._intra and len(self._previous.ids) and len(search.contours.ids):
            inter = self._fit_inter(search, frames[0], plane)
            if inter is not None and is_drawable(inter.rings, plane.shape[1], plane.shape[0]):
                frames.append(inter)
        # The intra candidate is just what an intra-only file holds, so prediction never makes a file larger.
        lengths = [self._bits_for(frame) for frame in frames]
        frame = frames[lengths.index(min(lengths))]
        self._reserve(min(lengths) // 8 + 1)
        write_frame(self._bits, frame, self._previous)
        self._previous = frame.rings

    def finish(self) -> bytes:
        return self._bits.data[: self.size].tobytes()

    def _fit_inter(self, search: Search, intra: CodedFrame, plane: np.ndarray) -> CodedFrame | None:
        pairs = pair_rings(search.contours, self._previous)

        def fit(search: Search) -> CodedFrame:
            return fit_inter(search, intra, self._previous, pairs, self._blank)

        return _fit_within_bound(fit, search, plane, self._max_error)

    def _bits_for(self, frame: CodedFrame) -> int:
        counter = bit_counter()
        write_frame(counter, frame, self._previous)
        return int(counter.position[0])

    def _reserve(self, size: int) -> None:
        data, position = self._bits
        if self.size + size > len(data):
            self._bits = Bits(np.pad(data, (0, len(data) + size)), position)


def decode_group(payload: bytes, width: int, height: int, frames: int, skip: int) -> Iterator[np.ndarray]:
    """The planes of a group. The first `skip` frames are parsed but not drawn."""
    return (draw(rings, width, height) for rings in islice(decode_rings(payload, width, height, frames), skip, None))


def decode_rings(payload: bytes, width: int, height: int, frames: int) -> Iterator[Rings]:
    bits, rings = bits_over(payload), no_rings()
    for frame in range(frames):
        rings = read_frame(bits, rings, width, height)
        if bits_left(bits) < 0 or (frame == frames - 1 and bits_left(bits) >= 8):
            raise InputError("the shape file is damaged: its polygons do not decode")
        yield rings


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
    """The cheapest intra polygons of one object, given as a (height, width) mask such as `plane == 3`."""
    plane = np.ascontiguousarray(mask != 0).view(np.uint8)
    max_error = min(float(max_error), _GREATEST_TOLERANCE)
    rings = _fit_intra_within_bound(_new_search(plane, max_error), plane, max_error).rings
    parts = cv2.connectedComponents(plane, connectivity=8)[1]
    polygons: dict[int, Polygon] = {}
    for hole, points in zip(rings.holes, np.split(rings.points, rings.starts[1:-1]), strict=False):
        x, y = points[0]  # first in raster order, so the pixel left of a hole's is in the part round it
        if hole:
            polygons[parts[y, x - 1]].holes.append(points)
        else:
            polygons[parts[y, x]] = Polygon(points, [])
    return list(polygons.values())


@lru_cache(maxsize=1)
def _coordinate_lengths() -> np.ndarray:
    return coordinate_lengths(_LONGEST_SPAN + 2 * math.ceil(_GREATEST_TOLERANCE))


def _new_search(plane: np.ndarray, max_error: float) -> Search:
    contours = trace(plane)
    count = len(contours.points)
    span = min(max(_EDGES_A_FRAME // (count + 1), _SHORTEST_SPAN), _LONGEST_SPAN)
    return Search(contours, np.full(count, max_error), int(max_error), span, _coordinate_lengths())


def _fit_intra_within_bound(search: Search, plane: np.ndarray, max_error: float) -> CodedFrame:
    frame = _fit_within_bound(fit_intra, search, plane, max_error)
    if frame is None:
        search.tolerances[:] = 0
        return fit_intra(search)
    return frame


def _fit_within_bound(
    fit: Callable[[Search], CodedFrame], search: Search, plane: np.ndarray, max_error: float
) -> CodedFrame | None:
    """Fit, draw and check until nothing is at fault, lowering `search.tolerances` in place."""
    height, width = plane.shape
    for repair in range(_REPAIRS):
        frame = fit(search)
        faults = find_faults(plane, draw(frame.rings, width, height), max_error)
        if not len(faults):
            return frame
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
