"""Encoding and decoding a group of frames. Both run the same code, and differ only in their arithmetic coder."""

from collections.abc import Iterator

import numpy as np

from vopkit.codecs import arithmetic
from vopkit.codecs.lossless.canvas import ADAPTIVE_BITS, INTRA_BIT, OUTSIDE, SHIFT_BITS, TALLIES, UNKNOWN, Canvas
from vopkit.codecs.lossless.mixer import new_mixer
from vopkit.codecs.lossless.motion import MARGIN, MAX_SHIFT, NO_SHIFT, estimate_shift, new_matcher
from vopkit.codecs.lossless.scan import code_label_map
from vopkit.codecs.lossless.walk import TRAIL
from vopkit.errors import InputError

_INNER = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]
_MAX_BYTES_PER_PIXEL = 64


class _GroupCoder:
    """The statistics and the reference that last from frame to frame of a group."""

    def __init__(self, width: int, height: int, coder: np.ndarray) -> None:
        shape = (height + 2 * MARGIN, width + 2 * MARGIN)
        self.coder = coder
        self.truth = np.zeros(shape, np.uint8)
        self.previous = np.zeros((height, width), np.uint8)
        self._known = np.full(shape, OUTSIDE, np.int16)
        self._marks, self._starts = np.zeros(shape, np.uint8), np.zeros(shape, np.uint8)
        self._shifts = np.zeros((shape[0] // 16 + 1, shape[1] // 16 + 1), np.uint8)
        self._adaptive = arithmetic.new_contexts(ADAPTIVE_BITS)
        self._tallies = np.zeros((TALLIES, 2), np.int32)
        self._mixer, self._matcher = new_mixer(), new_matcher(self.truth.size)

    def code_frame(self, data: np.ndarray, intra: bool = False, shift: tuple[int, int] = (0, 0)) -> None:
        """Write the frame in `truth`, or read a frame. Either way, that frame becomes `previous`."""
        reference = self._matcher.reference.reshape(self.truth.shape)
        for labels in (reference, self._marks):
            labels.fill(0)
        if not arithmetic.code_adaptive(self.coder, data, int(intra), self._adaptive, INTRA_BIT):
            dx, dy = (arithmetic.code_signed(self.coder, data, part, self._adaptive, SHIFT_BITS) for part in shift)
            if max(abs(dx), abs(dy)) > MAX_SHIFT:
                raise _damaged()
            _copy_shifted(self.previous, reference[_INNER], dx, dy)
            _copy_shifted(self._starts[_INNER], self._marks[_INNER], dx, dy)
        self._starts.fill(0)
        self._shifts.fill(NO_SHIFT)
        self._known[_INNER] = UNKNOWN
        truth, known, marks, starts = (
            labels.ravel() for labels in (self.truth, self._known, self._marks, self._starts)
        )
        words, stride = marks[: marks.size & ~7].view(np.uint64), reference.shape[1]
        canvas = Canvas(
            self.coder, data, self._adaptive, self._tallies, truth, known, marks, words, starts, self._shifts, stride
        )
        if not code_label_map(canvas, self._mixer, self._matcher, np.empty((TRAIL, 2), np.int64)):
            raise _damaged()
        self.previous[:] = self._known[_INNER]


class LosslessEncoder:
    """Encodes one group of frames exactly. `ShapeCodec.new_encoder` describes the arguments.

    `max_error` is ignored. With `intra`, no frame is predicted from the one before, though the statistics still carry
    over.

    Example:
        >>> encoder = LosslessEncoder(width=3, height=2, max_error=0.0, intra=False)
        >>> encoder.add(np.array([[0, 1, 1], [0, 2, 0]], np.uint8))
        >>> next(decode_group(encoder.finish(), width=3, height=2, frames=1, skip=0)).tolist()
        [[0, 1, 1], [0, 2, 0]]
    """

    def __init__(self, width: int, height: int, max_error: float, intra: bool) -> None:
        self._group = _GroupCoder(width, height, arithmetic.new_writer())
        self._intra = intra
        self._data = np.empty(0, np.uint8)

    def add(self, labels: np.ndarray) -> None:
        room = _MAX_BYTES_PER_PIXEL * (labels.size + 4)
        if self.size + room > self._data.size:
            written = self._data[: self.size]
            self._data = np.empty(2 * self.size + room + 65536, np.uint8)  # pages never written take no memory
            self._data[: self.size] = written
        group = self._group
        group.truth[_INNER] = labels
        intra = self._intra or not group.previous.any()
        group.code_frame(self._data, intra, (0, 0) if intra else estimate_shift(labels, group.previous))

    @property
    def size(self) -> int:
        return int(arithmetic.bytes_used(self._group.coder))

    def finish(self) -> bytes:
        return arithmetic.finish_with_mark(self._group.coder, self._data)


def decode_group(payload: bytes, width: int, height: int, frames: int, skip: int) -> Iterator[np.ndarray]:
    """Yield the label maps of a group after the first `skip`, as `ShapeCodec` describes."""
    data = np.frombuffer(payload, np.uint8).copy()  # writable like the writer's, so the kernels compile only once
    group = _GroupCoder(width, height, arithmetic.new_reader(data))
    for frame in range(frames):
        group.code_frame(data)
        if frame == frames - 1 and not arithmetic.ends_here(group.coder, data):
            raise _damaged()
        if frame >= skip:
            yield group.previous.copy()


def _copy_shifted(source: np.ndarray, target: np.ndarray, dx: int, dy: int) -> None:
    rows, columns = source.shape[0] - abs(dy), source.shape[1] - abs(dx)
    if rows > 0 and columns > 0:
        target[max(-dy, 0) :, max(-dx, 0) :][:rows, :columns] = source[max(dy, 0) :, max(dx, 0) :][:rows, :columns]


def _damaged() -> InputError:
    return InputError("the shape file is damaged: its pixels do not decode")
