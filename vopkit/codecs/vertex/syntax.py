"""The syntax of a frame's polygons. The same kernels write and read it; docs/formats/vertex.md specifies it."""

from typing import NamedTuple, cast

import numpy as np

from vopkit.codecs import arithmetic
from vopkit.codecs.arithmetic import NUMBER_CONTEXTS, code_adaptive, code_number, code_signed, is_past_end
from vopkit.codecs.jit import allocating_kernel, allocating_step
from vopkit.codecs.outlines import Rings, no_rings, ring_points
from vopkit.codecs.vertex import codes
from vopkit.codecs.vertex.codes import VertexStream, code_vector
from vopkit.codecs.vertex.lengths import code_lengths
from vopkit.codecs.vertex.search import CORRECTED, EDGE, INSERTED, KEPT, NEW, CodeLengths
from vopkit.errors import InputError

NO_REFERENCE = -1
_OUTLINE_PER_PIXEL = 4  # a pixel has four sides, so no label map's contours are longer
_COARSEST_GRID = 64
_ROOM_PER_VERTEX = 16  # in the unit of `with_room`: 64 bytes, where a vertex takes one or two
# Numba compiles a function afresh for each literal that it is given, but not for these.
_ZERO, _EDGE = cast(int, np.int64(0)), cast(int, np.int64(EDGE))


class CodedFrame(NamedTuple):
    """A frame's polygons, with how each ring and vertex is predicted from the frame before."""

    rings: Rings
    references: np.ndarray  # for each ring, one of the frame before, or NO_REFERENCE
    sources: np.ndarray  # for each vertex, the reference ring's vertex that it continues, or INSERTED


class FrameWriter:
    """Writes the frames of one group in turn."""

    def __init__(self, grid: int, is_predicted: bool) -> None:
        self._stream = VertexStream(arithmetic.new_writer(), np.empty(256, np.uint8), codes.fresh_contexts())
        self._grid, self._is_predicted = _code_opening(self._stream, grid, is_predicted)
        self.previous = no_rings()

    @property
    def size(self) -> int:
        return arithmetic.bytes_used(self._stream.coder)

    def lengths(self, step_discount: float = 0) -> CodeLengths:
        longest_step = int(np.diff(self.previous.starts).max(initial=1))
        return code_lengths(self._stream.contexts, self._grid, longest_step, step_discount)

    def write(self, frame: CodedFrame) -> None:
        coder, data, contexts = self._stream
        rings = frame.rings
        data = arithmetic.with_room(coder, data, _ROOM_PER_VERTEX * (len(rings.points) + len(rings.ids) + 1))
        self._stream = VertexStream(coder, data, contexts)
        code_signed(coder, data, len(rings.ids) - len(self.previous.ids), contexts, codes.RING_COUNT)
        _code_ring_headers(self._stream, frame, self.previous)
        _code_vertices(self._stream, frame, self.previous, self._grid)
        if self._is_predicted:
            self.previous = rings

    def finish(self) -> bytes:
        return arithmetic.finish(self._stream.coder, self._stream.data)


class FrameReader:
    """Reads the frames of one group in turn, and returns only rings that are safe to draw."""

    def __init__(self, payload: bytes, width: int, height: int) -> None:
        data = np.frombuffer(payload, np.uint8).copy()
        self._stream = VertexStream(arithmetic.new_reader(data), data, codes.fresh_contexts())
        self._grid, self._is_predicted = _code_opening(self._stream, 1, False)
        self._width, self._height, self._previous = width, height, no_rings()
        _require(self._grid <= _COARSEST_GRID)

    def read(self, is_last: bool) -> Rings:
        (coder, data, contexts), pixels = self._stream, self._width * self._height
        count = len(self._previous.ids) + code_signed(coder, data, 0, contexts, codes.RING_COUNT)
        _require(0 <= count <= 2 * pixels)
        # These zeros take memory only as they are filled, so a false count costs little.
        ids, holes, references = np.zeros((3, count), np.int64)
        rings = no_rings()._replace(ids=ids, holes=holes, starts=np.zeros(count + 1, np.int64))
        _require(_code_ring_headers(self._stream, CodedFrame(rings, references, ids[:0]), self._previous))
        _require(rings.starts[-1] <= _OUTLINE_PER_PIXEL * pixels)
        rings = rings._replace(points=np.zeros((rings.starts[-1], 2), np.int64))
        frame = CodedFrame(rings, references, np.zeros(len(rings.points), np.int64))
        _require(_code_vertices(self._stream, frame, self._previous, self._grid))
        _require(is_drawable(rings, self._width, self._height) and not is_past_end(coder, data))
        _require(not is_last or arithmetic.bytes_used(coder) >= len(data) + 3)  # a reader runs four bytes ahead
        if self._is_predicted:
            self._previous = rings
        return rings


def _require(is_sound: bool) -> None:
    if not is_sound:
        raise InputError("the shape file is damaged: its polygons do not decode")


def _code_opening(stream: VertexStream, grid: int, is_predicted: bool) -> tuple[int, bool]:
    coder, data, contexts = stream
    grid = code_number(coder, data, grid - 1, contexts, codes.GRID) + 1
    return grid, bool(code_adaptive(coder, data, int(is_predicted), contexts, codes.IS_PREDICTED))


@allocating_kernel
def _code_ring_headers(stream: VertexStream, frame: CodedFrame, previous: Rings) -> bool:
    """Code each ring's reference, object, kind and number of vertices. Return False if they are not valid."""
    coder, data, contexts = stream
    ids, holes, starts, _ = frame.rings
    object_id, reference = 1, np.int64(-1)
    for ring in range(len(ids)):
        wanted, count = frame.references[ring], starts[ring + 1] - starts[ring]
        if len(previous.ids) and code_adaptive(coder, data, int(wanted >= 0), contexts, codes.HAS_REFERENCE):
            reference += 1 + code_signed(coder, data, wanted - reference - 1, contexts, codes.REFERENCE)
            if not 0 <= reference < len(previous.ids):
                return False
            frame.references[ring], ids[ring], holes[ring] = (
                reference,
                previous.ids[reference],
                previous.holes[reference],
            )
            before = previous.starts[reference + 1] - previous.starts[reference]
            count = before + code_signed(coder, data, count - before, contexts, codes.VERTEX_CHANGE)
        else:
            frame.references[ring] = NO_REFERENCE
            ids[ring] = object_id + code_number(coder, data, ids[ring] - object_id, contexts, codes.OBJECT)
            holes[ring] = code_adaptive(coder, data, holes[ring], contexts, codes.IS_HOLE)
            count = 1 + code_number(coder, data, count - 1, contexts, codes.VERTEX_COUNT)
        if count < 1 or not object_id <= ids[ring] <= 255 or is_past_end(coder, data):
            return False
        object_id, starts[ring + 1] = ids[ring], starts[ring] + count
    return True


@allocating_kernel
def _code_vertices(stream: VertexStream, frame: CodedFrame, previous: Rings, grid: int) -> bool:
    """Code the vertices of every ring. Return False if they are not valid."""
    coder, data, contexts = stream
    place, motion = np.zeros(2, np.int64), np.zeros(2, np.int64)
    for ring in range(len(frame.references)):
        points, reference = ring_points(frame.rings, ring), previous.points[:0]
        if frame.references[ring] != NO_REFERENCE:
            reference = ring_points(previous, frame.references[ring])
        for axis in range(2):
            field = axis * NUMBER_CONTEXTS + (codes.MOTION if len(reference) else codes.PLACE)
            expected = reference[0, axis] + motion[axis] if len(reference) else place[axis]
            residual = code_signed(coder, data, points[0, axis] - expected, contexts, field)
            points[0, axis] = place[axis] = expected + residual
            motion[axis] += residual if len(reference) else 0
        if not _code_ring(stream, points, frame.sources[frame.rings.starts[ring] :], reference, grid):
            return False
    return True


@allocating_step
def _code_ring(stream: VertexStream, points: np.ndarray, sources: np.ndarray, reference: np.ndarray, grid: int) -> bool:
    """Code a ring's vertices after the first, as cells of a grid through the first."""
    coder, data, contexts = stream
    x = y = edge_x = edge_y = drift_x = drift_y = fix_x = fix_y = last = is_off_grid = _ZERO
    mode = _ZERO + KEPT
    for index in range(1, len(points)):
        new_x, rest_x = divmod(points[index, 0] - points[0, 0], grid)
        new_y, rest_y = divmod(points[index, 1] - points[0, 1], grid)
        is_inserted = int(sources[index] == INSERTED)
        if not len(reference) or code_adaptive(coder, data, is_inserted, contexts, codes.IS_INSERTED + mode):
            edge_x, edge_y = code_vector(stream, _EDGE, new_x - x, new_y - y, edge_x, edge_y)
            mode = NEW
        else:
            skipped = (sources[index] - last - 1) % len(reference)
            skipped = code_number(coder, data, skipped, contexts, codes.STEP + mode * NUMBER_CONTEXTS)
            last = (last + 1 + skipped) % len(reference)
            guess_x = (reference[last, 0] - reference[0, 0]) // grid + drift_x
            guess_y = (reference[last, 1] - reference[0, 1]) // grid + drift_y
            base_x, base_y = (fix_x, fix_y) if mode == CORRECTED else (edge_x, edge_y)
            fix_x, fix_y = code_vector(stream, mode, new_x - guess_x, new_y - guess_y, base_x, base_y)
            edge_x, edge_y = guess_x + fix_x - x, guess_y + fix_y - y
            drift_x, drift_y, mode = drift_x + fix_x, drift_y + fix_y, CORRECTED if fix_x or fix_y else KEPT
        x, y = x + edge_x, y + edge_y
        if grid > 1:
            has_rest = int(rest_x + rest_y > 0)
            is_off_grid = code_adaptive(coder, data, has_rest, contexts, codes.IS_OFF_GRID + is_off_grid)
        rest = 1 + code_number(coder, data, rest_y * grid + rest_x - 1, contexts, codes.REMAINDER) if is_off_grid else 0
        points[index, 0], points[index, 1] = (
            points[0, 0] + x * grid + rest % grid,
            points[0, 1] + y * grid + rest // grid,
        )
        if max(abs(x), abs(y)) > 0xFFFF or is_past_end(coder, data):
            return False
    return True


@allocating_kernel
def is_drawable(rings: Rings, width: int, height: int) -> bool:
    """Tell whether all vertices are in the frame, and the edges no longer than a label map's contours can be."""
    length = 0
    for ring in range(len(rings.ids)):
        points = ring_points(rings, ring)
        for index in range(len(points)):
            x, y = points[index, 0], points[index, 1]
            if not (0 <= x < width and 0 <= y < height):
                return False
            length += max(abs(x - points[index - 1, 0]), abs(y - points[index - 1, 1]))
    return length <= _OUTLINE_PER_PIXEL * width * height
