"""A frame's polygons as bits, and back. docs/shapes.md specifies the layout."""

from typing import NamedTuple

import numpy as np
from numba import njit

from vopkit.codecs.bits import (
    Bits,
    bits_left,
    fail,
    read_bits,
    read_signed,
    read_unsigned,
    write_bits,
    write_signed,
    write_unsigned,
)
from vopkit.codecs.outlines import Rings, ring_points
from vopkit.codecs.vertex.graph import INSERTED
from vopkit.codecs.vertex.tables import INSERTION, read_coordinate, read_step, write_coordinate, write_step

NO_REFERENCE = -1
_OUTLINE_A_PIXEL = 4  # a pixel has four sides, so no plane's contours are longer


class Heading(NamedTuple):
    """What comes before a ring's vertices. Each field is coded against the last ring's."""

    object_id: int
    hole: int
    reference: int  # a ring of the frame before, or NO_REFERENCE
    dx: int  # how far that ring has moved
    dy: int


class Context(NamedTuple):
    """What the rings so far leave for the next to be coded against."""

    object_id: int
    x: int  # the last ring's first vertex
    y: int
    reference: int  # these three are from the last ring that had a reference
    dx: int
    dy: int


class CodedFrame(NamedTuple):
    rings: Rings
    is_predicted: np.bool_
    references: np.ndarray  # (rings, 3): a Heading's reference, dx and dy
    sources: np.ndarray  # for each vertex, the reference ring's vertex that it is, or INSERTED


@njit(cache=True, nogil=True)
def first_context() -> Context:
    return Context(1, 0, 0, -1, 0, 0)


@njit(cache=True, nogil=True)
def next_context(context: Context, heading: Heading, points: np.ndarray) -> Context:
    if heading.reference == NO_REFERENCE:
        return Context(heading.object_id, points[0, 0], points[0, 1], context.reference, context.dx, context.dy)
    return Context(heading.object_id, points[0, 0], points[0, 1], heading.reference, heading.dx, heading.dy)


@njit(cache=True, nogil=True)
def write_frame(bits: Bits, frame: CodedFrame, previous: Rings) -> None:
    rings, context = frame.rings, first_context()
    write_bits(bits, np.int64(frame.is_predicted), np.int64(1))
    write_unsigned(bits, len(rings.ids))
    for ring in range(len(rings.ids)):
        reference = frame.references[ring]
        heading = Heading(rings.ids[ring], rings.holes[ring], reference[0], reference[1], reference[2])
        points = ring_points(rings, ring)
        if frame.is_predicted:
            write_bits(bits, np.int64(heading.reference != NO_REFERENCE), np.int64(1))
        write_ring(bits, context, heading, points, frame.sources[rings.starts[ring] :], previous)
        context = next_context(context, heading, points)


@njit(cache=True, nogil=True)
def write_ring(
    bits: Bits, context: Context, heading: Heading, points: np.ndarray, sources: np.ndarray, previous: Rings
) -> None:
    if heading.reference == NO_REFERENCE:
        write_unsigned(bits, heading.object_id - context.object_id)
        write_bits(bits, heading.hole, np.int64(1))
        write_unsigned(bits, len(points) - 1)
        x, y, vertices = context.x, context.y, 0
    else:
        reference = ring_points(previous, heading.reference)
        write_signed(bits, heading.reference - context.reference - 1)
        write_signed(bits, heading.dx - context.dx)
        write_signed(bits, heading.dy - context.dy)
        write_signed(bits, len(points) - len(reference))
        x, y, vertices = reference[0, 0] + heading.dx, reference[0, 1] + heading.dy, len(reference)
    last = -1
    for index in range(len(points)):
        step = INSERTION
        if sources[index] != INSERTED:
            step, last = (sources[index] - last - 1) % vertices + 1, sources[index]
        if vertices:
            write_step(bits, np.int64(step), vertices)
        if step == INSERTION:
            write_coordinate(bits, points[index, 0] - x)
            write_coordinate(bits, points[index, 1] - y)
        x, y = points[index, 0], points[index, 1]


@njit(cache=True, nogil=True)
def read_frame(bits: Bits, previous: Rings, width: int, height: int) -> Rings:
    """Read rings that are safe to draw. If the bits hold none, `bits_left` is negative afterwards."""
    is_predicted, count = read_bits(bits, 1), read_unsigned(bits)
    room = max(min(bits_left(bits), _OUTLINE_A_PIXEL * width * height), 0)  # a vertex takes a bit at least
    if count > room:
        fail(bits)
        count = 0
    ids, holes, starts = np.empty(count, np.int64), np.empty(count, np.int64), np.zeros(count + 1, np.int64)
    points, context = np.empty((room, 2), np.int64), first_context()
    for ring in range(count):
        has_reference = is_predicted == 1 and read_bits(bits, 1) == 1
        heading, vertices = _read_heading(bits, context, has_reference, previous)
        end = starts[ring] + vertices
        if bits_left(bits) < 0 or not context.object_id <= heading.object_id <= 255 or not starts[ring] < end <= room:
            fail(bits)
            break
        ids[ring], holes[ring], starts[ring + 1] = heading.object_id, heading.hole, end
        _read_vertices(bits, context, heading, previous, points[starts[ring] : end])
        context = next_context(context, heading, points[starts[ring] : end])
    rings = Rings(ids, holes, starts, points[: starts[count]])
    if bits_left(bits) >= 0 and not is_drawable(rings, width, height):
        fail(bits)
    return rings


@njit(cache=True, nogil=True)
def _read_heading(bits: Bits, context: Context, has_reference: bool, previous: Rings) -> tuple[Heading, int]:
    """The heading and the number of vertices, which is 0 if there is no such reference."""
    if not has_reference:
        object_id, hole = context.object_id + read_unsigned(bits), read_bits(bits, 1)
        return Heading(object_id, hole, NO_REFERENCE, 0, 0), read_unsigned(bits) + 1
    reference = context.reference + 1 + read_signed(bits)
    if not 0 <= reference < len(previous.ids):
        return Heading(0, 0, NO_REFERENCE, 0, 0), 0
    dx, dy = context.dx + read_signed(bits), context.dy + read_signed(bits)
    vertices = len(ring_points(previous, reference)) + read_signed(bits)
    return Heading(previous.ids[reference], previous.holes[reference], reference, dx, dy), vertices


@njit(cache=True, nogil=True)
def _read_vertices(bits: Bits, context: Context, heading: Heading, previous: Rings, points: np.ndarray) -> None:
    x, y, reference = context.x, context.y, previous.points[:0]
    if heading.reference != NO_REFERENCE:
        reference = ring_points(previous, heading.reference)
        x, y = reference[0, 0] + heading.dx, reference[0, 1] + heading.dy
    last = -1
    for index in range(len(points)):
        step = read_step(bits, len(reference)) if len(reference) else INSERTION
        if step == INSERTION:
            x += read_coordinate(bits)
            y += read_coordinate(bits)
        else:
            last = (last + step) % len(reference)
            x, y = reference[last, 0] + heading.dx, reference[last, 1] + heading.dy
        points[index, 0], points[index, 1] = x, y


@njit(cache=True, nogil=True)
def is_drawable(rings: Rings, width: int, height: int) -> bool:
    """Whether all vertices are in the frame, and the edges no longer than a plane's contours can be."""
    length = 0
    for ring in range(len(rings.ids)):
        points = ring_points(rings, ring)
        for index in range(len(points)):
            x, y = points[index, 0], points[index, 1]
            if not (0 <= x < width and 0 <= y < height):
                return False
            length += max(abs(x - points[index - 1, 0]), abs(y - points[index - 1, 1]))
    return length <= _OUTLINE_A_PIXEL * width * height
