"""Finding cuts between shots in a stream of small thumbnails.

A cut ends a track, so a false one costs more than a missed one. A frame starts a new shot only if the change
into it is large, stands alone among its neighbours (which motion does not), and leaves no frame after it
that resembles a frame before it under any shift or change of brightness (which a flash, a fade or a jolt does).
"""

from collections import deque
from itertools import product
from typing import NamedTuple

import av
import cv2
import numpy as np

_THUMBNAIL = (48, 32)
_SAMPLES = (2 * _THUMBNAIL[0], 2 * _THUMBNAIL[1])
_REACH = 6  # frames looked at on each side
_LEAST_FRAMES_A_SIDE = 2
_LEAST_CHANGE = 12.0  # mean absolute difference, in grey levels
_LEAST_PROMINENCE = 2.0  # over the largest other change within reach
_LEAST_CONTRAST = 5.0  # a flatter picture is the bottom of a fade or the top of a flash
_MOST_CORRELATION = 0.6
_SHIFT = (8, 5)  # the largest jolt, in thumbnail pixels


class Transition(NamedTuple):
    """A change of shot. For a hard cut all three frames are the same."""

    frame: int  # the first frame of the new shot
    first: int  # of a dissolve or a fade
    last: int  # included


class CutFinder:
    def __init__(self) -> None:
        self._window: deque[tuple[np.ndarray, float]] = deque(maxlen=2 * _REACH)  # thumbnail, change into it
        self._count = 0
        self._cuts: list[int] = []

    def add(self, picture: av.VideoFrame, planes: list[np.ndarray]) -> None:
        """See the next picture, with its vectors as side data and its coded Y, Cb and Cr planes."""
        luma = planes[0]
        # One field only: in interlaced video a cut can fall between a frame's two fields.
        samples = cv2.resize(luma[::2], _SAMPLES, interpolation=cv2.INTER_LINEAR)
        thumbnail = cv2.resize(samples, _THUMBNAIL, interpolation=cv2.INTER_AREA)
        change = cv2.norm(thumbnail, self._window[-1][0], cv2.NORM_L1) / thumbnail.size if self._window else 0.0
        self._window.append((thumbnail, change))
        self._count += 1
        self._judge(frames_after=_REACH)

    def finish(self) -> list[Transition]:
        for frames_after in range(_REACH - 1, _LEAST_FRAMES_A_SIDE - 1, -1):
            self._judge(frames_after)
        return [Transition(cut, cut, cut) for cut in self._cuts]

    def _judge(self, frames_after: int) -> None:
        split = len(self._window) - frames_after
        if split < _LEAST_FRAMES_A_SIDE or self._window[split][1] < _LEAST_CHANGE:
            return
        thumbnails, changes = zip(*self._window, strict=True)
        if changes[split] < _LEAST_PROMINENCE * max(changes[:split] + changes[split + 1 :]):
            return
        before, after = thumbnails[:split], thumbnails[split:]
        if min(_middle(before[-1]).std(), _middle(after[0]).std()) < _LEAST_CONTRAST:
            return
        pairs = product((before[-1], before[0]), (after[0], after[-1]))
        if all(_correlation(old, new) < _MOST_CORRELATION for old, new in pairs):
            self._cuts.append(self._count - frames_after)


def _middle(thumbnail: np.ndarray) -> np.ndarray:
    """Without the edges, where black bars would make any two pictures alike."""
    across, down = _SHIFT
    return thumbnail[down:-down, across:-across]


def _correlation(old: np.ndarray, new: np.ndarray) -> float:
    """The best normalised correlation of one picture's middle with any part of the other."""
    return float(cv2.matchTemplate(old, _middle(new), cv2.TM_CCOEFF_NORMED).max())
