"""Encoding label maps as a group's payload of chain codes, and decoding it.

The majority filter and the error band each move the outline, and together they can violate the error bound. So the
encoder draws each frame as the decoder will, and narrows the band round every fault until there is none.
"""

import math
from collections.abc import Iterator

import cv2
import numpy as np

from vopkit.codecs import arithmetic
from vopkit.codecs.bound import find_faults
from vopkit.codecs.contour.lattice import draw_lattice, trace_lattice
from vopkit.codecs.contour.motion import next_reference, no_reference
from vopkit.codecs.contour.search import SegmentSearch, narrow_band, new_search, write_script
from vopkit.codecs.contour.smoothing import filter_within_bound
from vopkit.codecs.contour.syntax import CONTEXTS, ContourStream, code_frame
from vopkit.codecs.outlines import Rings
from vopkit.errors import InputError

_MAX_ERROR = 16.0  # a larger error saves little, and the time to check the bound grows with its square
_REPAIRS = 6  # after this many attempts, the filtered label map is coded exactly


class ContourEncoder:
    """Encodes one group of frames as chain codes. `ShapeCodec.new_encoder` describes the arguments.

    Example:
        >>> labels = np.pad(np.ones((4, 6), np.uint8), 2)
        >>> encoder = ContourEncoder(width=10, height=8, max_error=0.0, intra=False)
        >>> encoder.add(labels)
        >>> (decoded,) = decode_group(encoder.finish(), width=10, height=8, frames=1, skip=0)
        >>> np.array_equal(decoded, labels)
        True
    """

    def __init__(self, width: int, height: int, max_error: float, intra: bool) -> None:
        self._max_error = min(max_error, _MAX_ERROR)
        self._intra = intra
        self._reference = no_reference(width, height)
        self._stream = _new_stream(arithmetic.new_writer(), np.empty(0, np.uint8))

    @property
    def size(self) -> int:
        return arithmetic.bytes_used(self._stream.coder)

    def add(self, labels: np.ndarray) -> None:
        filtered = filter_within_bound(labels, self._max_error) if self._max_error else labels
        band = int((2 * self._max_error) ** 2)
        search = new_search(trace_lattice(filtered), self._reference, band)
        self._stream, contours = self._code_within_bound(search, labels)
        if not self._intra:
            self._reference = next_reference(self._reference, contours)

    def finish(self) -> bytes:
        return arithmetic.finish_with_mark(self._stream.coder, self._stream.data)

    def _code_within_bound(self, search: SegmentSearch, labels: np.ndarray) -> tuple[ContourStream, Rings]:
        height, width = labels.shape
        for repair in range(_REPAIRS):
            if not search.bands.any() or (coded := self._code(search)) is None:
                break
            faults = find_faults(labels, draw_lattice(coded[1], width, height), self._max_error)
            if not len(faults):
                return coded
            near = np.zeros_like(labels)
            near[faults[:, 1], faults[:, 0]] = 1
            near = cv2.dilate(near, np.ones((2 * (math.ceil(self._max_error) + repair) + 1,) * 2, np.uint8))
            x, y, _ = search.contours.points.T
            narrow_band(search, near[y, x] > 0, 0 if repair else int(self._max_error**2))
        narrow_band(search, search.bands > 0, 0)
        exact = self._code(search)
        assert exact is not None  # traced contours are always valid
        return exact

    def _code(self, search: SegmentSearch) -> tuple[ContourStream, Rings] | None:
        script = write_script(search, self._reference)
        # An exponential Golomb code takes at most this many bits with its sign, and so does a link.
        bits = int(2 * np.log2(np.abs(script) + 1).sum()) + 2 * len(script)
        data = arithmetic.with_room(self._stream.coder, self._stream.data, bits)
        return code_frame(self._stream._replace(data=data, script=script), self._reference)


def decode_group(payload: bytes, width: int, height: int, frames: int, skip: int) -> Iterator[np.ndarray]:
    """Yield the label maps of a group, as `ShapeCodec` describes. The first `skip` frames are parsed but not drawn."""
    data = np.frombuffer(payload, np.uint8).copy()
    stream, reference = _new_stream(arithmetic.new_reader(data), data), no_reference(width, height)
    for frame in range(frames):
        coded = code_frame(stream, reference)
        if coded is None or (frame == frames - 1 and not arithmetic.ends_here(coded[0].coder, data)):
            raise InputError("the shape file is damaged: its contours do not decode")
        stream, contours = coded
        reference = next_reference(reference, contours)
        if frame >= skip:
            yield draw_lattice(contours, width, height)


def _new_stream(coder: np.ndarray, data: np.ndarray) -> ContourStream:
    return ContourStream(coder, data, arithmetic.new_contexts(CONTEXTS), np.zeros(1, np.int64))
