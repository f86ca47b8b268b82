"""Frames by number for someone who scrubs, plays and steps: decoders stay open, and recent frames are kept."""

from collections import OrderedDict
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from vopkit.media.frame import Frame
from vopkit.media.video.video import Video

_MOST_KEPT_BYTES = 64 << 20
_MOST_KEPT_FRAMES = 100
_DECODERS = 2  # so that two viewers of one video do not undo each other's place
_NEAR = 8  # frames; requests that are sent together may arrive in any order


@dataclass(eq=False)
class _OpenDecoder:
    frames: Generator[Frame, None, None]
    upcoming: int


class FrameCache:
    """Random access to frames, for one thread at a time. Callers share them, so none may change their arrays."""

    def __init__(self, video: Video) -> None:
        self._video = video
        frame_bytes = video.info.width * video.info.height * 3 // 2
        self._most_kept = min(max(_MOST_KEPT_BYTES // frame_bytes, 2), _MOST_KEPT_FRAMES)
        self._kept: OrderedDict[int, Frame] = OrderedDict()
        self._decoders: list[_OpenDecoder] = []  # the one used last comes last

    def frame(self, number: int) -> Frame:
        if number not in self._kept:
            self._decode_up_to(number)
        self._kept.move_to_end(number)
        return self._kept[number]

    def close(self) -> None:
        while self._decoders:
            self._decoders.pop().frames.close()

    def _decode_up_to(self, number: int) -> None:
        decoder = self._take_decoder(number)  # one that fails is not put back
        while decoder.upcoming <= number:
            self._kept[decoder.upcoming] = next(decoder.frames)
            self._kept.move_to_end(decoder.upcoming)
            decoder.upcoming += 1
            if len(self._kept) > self._most_kept:
                self._kept.popitem(last=False)
        self._decoders.append(decoder)
        if len(self._decoders) > _DECODERS:
            self._decoders.pop(0).frames.close()

    def _take_decoder(self, number: int) -> _OpenDecoder:
        entry = self._entry_point(number)
        on_the_way = [one for one in self._decoders if min(entry, number - _NEAR) <= one.upcoming <= number]
        if on_the_way:
            nearest = max(on_the_way, key=lambda one: one.upcoming)
            self._decoders.remove(nearest)
            return nearest
        # What is decoded on the way is kept. Going backwards, one seek should serve many steps even if GOPs are short.
        if any(later in self._kept for later in range(number + 1, number + _NEAR)):
            entry = self._entry_point(max(number - 2 * _NEAR, 0))
        first = max(entry, number + 1 - self._most_kept * 3 // 4)
        return _OpenDecoder(self._video.frames(first), first)

    def _entry_point(self, number: int) -> int:
        entries = self._video.index.entry_points
        before = np.searchsorted(entries, number, side="right")
        return int(entries[before - 1]) if before else 0
