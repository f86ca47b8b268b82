"""Tracing a label map into closed rings of pixels, and drawing rings back into a label map.

An outer ring runs clockwise through the border pixels of an 8-connected part of an object. A hole's ring runs clockwise
through the border pixels of the 4-connected hole itself, so a ring of one point is a speck or a pinhole.
"""

from typing import NamedTuple

import cv2
import numpy as np

from vopkit.codecs.jit import allocating_kernel, allocating_step

_EAST, _SOUTH, _WEST, _NORTH = range(4)
# A crack between two pixels of a row is passed once for the object on each side.
_RIGHT_DONE, _LEFT_DONE = 1, 2
_ON, _OFF = 1, 2


class Rings(NamedTuple):
    """The contours or the polygons of one label map, in order of object id. All arrays are int64."""

    ids: np.ndarray
    holes: np.ndarray  # 1 for a hole, 0 for an outer ring
    starts: np.ndarray  # ring r is points[starts[r] : starts[r + 1]]
    points: np.ndarray  # (count, 2) as x, y


@allocating_kernel
def ring_points(rings: Rings, ring: int) -> np.ndarray:
    return rings.points[rings.starts[ring] : rings.starts[ring + 1]]


def no_rings() -> Rings:
    return Rings(np.empty(0, np.int64), np.empty(0, np.int64), np.zeros(1, np.int64), np.empty((0, 2), np.int64))


def trace(labels: np.ndarray) -> Rings:
    """Find every contour of a (height, width) uint8 label map. Each starts at its first pixel in raster order."""
    left, top, width, height = cv2.boundingRect(labels)
    if not width:
        return no_rings()
    pixels = cv2.copyMakeBorder(
        labels[top : top + height, left : left + width], 1, 1, 1, 1, cv2.BORDER_CONSTANT
    ).ravel()
    cracks = np.flatnonzero(pixels[1:] != pixels[:-1]) + 1
    steps = np.array([1, width + 2, -1, -width - 2])
    passed = np.zeros(len(pixels), np.uint8)
    found = _find_contours(pixels, steps, passed, cracks)
    firsts, ids, holes, lengths = found[np.argsort(found[:, 1], kind="stable")].T.copy()
    starts = np.concatenate(([0], np.cumsum(lengths)))
    rows, columns = np.divmod(_collect_contours(pixels, steps, passed, firsts, holes, starts), width + 2)
    return Rings(ids, holes, starts, np.column_stack((columns + left - 1, rows + top - 1)))


@allocating_kernel
def _find_contours(pixels: np.ndarray, steps: np.ndarray, passed: np.ndarray, cracks: np.ndarray) -> np.ndarray:
    """Return a row for each contour: its first pixel, its object id, whether it is a hole, and its length."""
    found = np.empty((2 * len(cracks), 4), np.int64)
    nowhere = np.empty(0, np.int64)
    count = 0
    for crack in cracks:
        for hole in range(2):
            if pixels[crack - hole] and not passed[crack] & (_LEFT_DONE if hole else _RIGHT_DONE):
                found[count, 0] = crack
                found[count, 1] = pixels[crack - hole]
                found[count, 2] = hole
                found[count, 3] = _follow(pixels, steps, passed, crack, hole, nowhere)
                count += 1
    return found[:count]


@allocating_kernel
def _collect_contours(
    pixels: np.ndarray, steps: np.ndarray, passed: np.ndarray, firsts: np.ndarray, holes: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    visited = np.empty(starts[-1], np.int64)
    for ring in range(len(firsts)):
        _follow(pixels, steps, passed, firsts[ring], holes[ring], visited[starts[ring] : starts[ring + 1]])
    return visited


@allocating_step
def _follow(
    pixels: np.ndarray, steps: np.ndarray, passed: np.ndarray, first: int, hole: int, visited: np.ndarray
) -> int:
    """Walk round a region with its edge on the left. Count its border pixels, and keep those that fit `visited`."""
    object_id = pixels[first - hole]
    at, heading, count = first, _NORTH, 0
    if len(visited):
        visited[0] = first
    while True:
        if heading == _NORTH:
            passed[at] |= _LEFT_DONE if hole else _RIGHT_DONE
        elif heading == _SOUTH:
            passed[at + 1] |= _RIGHT_DONE if hole else _LEFT_DONE
        ahead = at + steps[heading]
        diagonal = ahead + steps[(heading + 3) & 3]
        ahead_inside = (pixels[ahead] == object_id) != hole
        if (pixels[diagonal] == object_id) != hole and (ahead_inside or not hole):
            at, heading, count = diagonal, (heading + 3) & 3, count + 1
        elif ahead_inside:
            at, count = ahead, count + 1
        else:
            heading = (heading + 1) & 3
        if count < len(visited):
            visited[count] = at
        if at == first and heading == _NORTH:
            return max(count, 1)


class _Raster(NamedTuple):
    """The work arrays in which one object is rasterised before it is painted into the label map."""

    crossings: np.ndarray  # the change of the winding number at each pixel, from the pixel on its left
    strokes: np.ndarray  # _ON or _OFF where an edge was drawn
    extents: np.ndarray  # (rows, 2): the first and last column touched


def draw(rings: Rings, width: int, height: int) -> np.ndarray:
    """Fill rings whose points lie in the frame. Drawing what `trace` found gives its label map back exactly."""
    labels = np.zeros((height, width), np.uint8)
    if len(rings.ids):
        left, top, columns, rows = cv2.boundingRect(rings.points.astype(np.int32))
        extents = np.full((rows, 2), -1)
        extents[:, 0] = columns
        raster = _Raster(np.zeros((rows, columns), np.int32), np.zeros((rows, columns), np.uint8), extents)
        _draw_objects(rings, raster, left, top, labels)
    return labels


@allocating_kernel
def _draw_objects(rings: Rings, raster: _Raster, left: int, top: int, labels: np.ndarray) -> None:
    for ring in range(len(rings.ids)):
        points = ring_points(rings, ring)
        for end in range(len(points)):
            x, y = points[end - 1, 0], points[end - 1, 1]
            _draw_edge(raster, x - left, y - top, points[end, 0] - x, points[end, 1] - y, rings.holes[ring])
        if ring + 1 == len(rings.ids) or rings.ids[ring + 1] != rings.ids[ring]:
            _paint_and_clear(raster, rings.ids[ring], left, top, labels)


@allocating_step
def _draw_edge(raster: _Raster, x: int, y: int, dx: int, dy: int, hole: int) -> None:
    crossings, strokes, extents = raster
    length = max(abs(dx), abs(dy), 1)
    for step in range(length):
        column = x + (2 * dx * step + length) // (2 * length)
        row = y + (2 * dy * step + length) // (2 * length)
        strokes[row, column] = _OFF if hole else _ON
        extents[row, 0], extents[row, 1] = min(extents[row, 0], column), max(extents[row, 1], column)
    for row in range(min(y, y + dy), max(y, y + dy)):
        column = x - dx * (y - row) // dy  # rounds up
        crossings[row, column] += 1 if (dy < 0) != hole else -1
        extents[row, 0], extents[row, 1] = min(extents[row, 0], column), max(extents[row, 1], column)


@allocating_step
def _paint_and_clear(raster: _Raster, object_id: int, left: int, top: int, labels: np.ndarray) -> None:
    extents = raster.extents
    for row in range(len(extents)):
        first, end = extents[row, 0], extents[row, 1] + 1
        crossings, strokes = raster.crossings[row, first:end], raster.strokes[row, first:end]
        painted = labels[top + row, left + first : left + end]
        winding = 0
        for column in range(len(painted)):
            winding += crossings[column]
            if strokes[column] == _ON or (winding > 0 and strokes[column] != _OFF):
                painted[column] = object_id
            crossings[column] = strokes[column] = 0
        extents[row, 0], extents[row, 1] = raster.strokes.shape[1], -1
