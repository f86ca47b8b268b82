"""A video as numbered frames with their vectors, readable from anywhere and in either direction."""

from collections.abc import Generator
from contextlib import closing
from copy import copy
from itertools import chain, islice

import numpy as np

from vopkit.errors import InputError
from vopkit.limits import Limits
from vopkit.media.frame import Frame
from vopkit.media.source import FieldOrder
from vopkit.media.sources.opening import SourceLike, open_source
from vopkit.media.video.conversion import is_top_field_first, upright_planes
from vopkit.media.video.deinterlacing import deinterlace
from vopkit.media.video.frame_index import FrameIndex
from vopkit.media.video.scan import Progress, build_index
from vopkit.media.video.seeking import Decoded, decode_range
from vopkit.media.video.vectors import stream_vectors

# Going backwards, a run of frames is decoded forwards and held.
_MOST_HELD_FRAMES = 48
_MOST_HELD_BYTES = 96 << 20


class Video:
    """An indexed video. Each iterator opens the file for itself, so any number may run at once, on any threads."""

    def __init__(self, source: SourceLike, index: FrameIndex, limits: Limits | None = None) -> None:
        self.source = open_source(source)
        self.path = self.source.path
        self.index = index
        self.info = index.info
        self.warnings = list(index.warnings)
        self.deinterlace = False
        self._limits = limits or Limits()

    @classmethod
    def open(
        cls,
        source: SourceLike,
        stream: int | None = None,
        *,
        index: FrameIndex | None = None,
        progress: Progress | None = None,
    ) -> "Video":
        """Index the video, unless `index` is that stream's. `progress` is given 0 to 1, and may raise to cancel."""
        source, limits = open_source(source), Limits()
        if index is None or stream not in (None, index.info.stream) or not source.is_described_by(index.info):
            index = build_index(source, stream, limits, progress)
        else:
            source.check_unchanged(index.info)
        return cls(source, index, limits)

    def for_job(self, frames: range, *, deinterlace: bool) -> "Video":
        """This video as a job sees it: `info` describes those frames. All frames keep their numbers.

        With `deinterlace`, each interlaced frame becomes a progressive one at the instant of its first field.
        """
        view = copy(self)
        view.info, changes = self.index.describe(frames)
        view.warnings, view.deinterlace = self.warnings + changes, deinterlace
        return view

    @property
    def field_order(self) -> FieldOrder:
        """The field order of the frames that it yields, while `info` has the source's."""
        return "progressive" if self.deinterlace else self.info.field_order

    def frame(self, number: int) -> Frame:
        self.check_frame(number)
        with closing(self._forward(number, number + 1)) as frames:
            return next(frames)

    def frames(self, start: int = 0, end: int | None = None) -> Generator[Frame, None, None]:
        """Frames `start` to `end - 1`. An `end` past the video's is the video's."""
        return self._forward(*self._checked_range(start, end))

    def frames_backward(self, start: int = 0, end: int | None = None) -> Generator[Frame, None, None]:
        """Frames `end - 1` down to `start`."""
        return self._backward(*self._checked_range(start, end))

    def _checked_range(self, start: int, end: int | None) -> tuple[int, int]:
        if start != len(self.index):
            self.check_frame(start)
        return start, len(self.index) if end is None else min(end, len(self.index))

    def check_frame(self, number: int) -> None:
        if not 0 <= number < len(self.index):
            raise InputError(f"there is no frame {number}: the video has frames 0 to {len(self.index) - 1}")

    def _forward(self, start: int, end: int) -> Generator[Frame, None, None]:
        index, decode = self.index, self._decode_progressive if self.deinterlace else self._decode
        with closing(decode(start, end)) as pictures:
            for number, picture, planes in pictures:
                interlaced = picture.interlaced_frame and not self.deinterlace
                luma, cb, cr = upright_planes(planes, self.info, interlaced=interlaced)
                yield Frame(
                    index=number,
                    picture_type=index.picture_types[number],
                    luma=luma,
                    cb=cb,
                    cr=cr,
                    vectors=stream_vectors(picture, number, index),
                    vectors_trusted=bool(index.trusted[number]),
                    interlaced=interlaced,
                    sideways=bool(self.info.rotation % 180),
                )

    def _decode(self, start: int, end: int) -> Generator[Decoded, None, None]:
        return decode_range(self.source, self.index, self._limits, start, end)

    def _decode_progressive(self, start: int, end: int) -> Generator[Decoded, None, None]:
        """Decode a frame more at each end, so that a frame has the same neighbours however it is reached."""
        if start >= end:
            return
        with closing(self._decode(max(start - 1, 0), min(end + 1, len(self.index)))) as pictures:
            before, current = next(pictures) if start else None, next(pictures)
            for after in islice(chain(pictures, [None]), end - start):
                number, picture, planes = current
                if picture.interlaced_frame:
                    neighbours = self._usable_neighbour(before, current), self._usable_neighbour(after, current)
                    planes = deinterlace(planes, is_top_field_first(picture), *neighbours)
                yield number, picture, planes
                before, current = current, after or current

    def _usable_neighbour(self, other: Decoded | None, current: Decoded) -> list[np.ndarray] | None:
        """The planes of an adjacent frame, unless a cut or a change of format lies between the two."""
        if other is None:
            return None
        (other_number, _, other_planes), (number, _, planes) = other, current
        alike = [plane.shape for plane in other_planes] == [plane.shape for plane in planes]
        return other_planes if alike and not self.index.records["cut"][max(number, other_number)] else None

    def _backward(self, start: int, end: int) -> Generator[Frame, None, None]:
        frame_bytes = self.info.width * self.info.height * 3 // 2
        most_held = min(max(_MOST_HELD_BYTES // frame_bytes, 1), _MOST_HELD_FRAMES)
        entry_points = self.index.entry_points
        while end > start:
            first = max(end - most_held, start)
            entry = np.searchsorted(entry_points, first)
            if first > start and entry < len(entry_points) and entry_points[entry] < end:
                first = int(entry_points[entry])  # so that no frame is decoded twice
            held = list(self._forward(first, end))
            while held:
                yield held.pop()
            end = first
