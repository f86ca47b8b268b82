"""Runs the detectors over a stream of pictures, a bounded stretch at a time."""

import numpy as np

from vopkit.media.video.shots.cuts import find_cuts
from vopkit.media.video.shots.dissolves import find_dissolves
from vopkit.media.video.shots.fades import LONG_BLANK, LONGEST_RAMP, find_fades
from vopkit.media.video.shots.thumbnails import SHAPE, Sequence, is_blank, shrink
from vopkit.media.video.shots.transition import Transition

_CAPACITY = 1024  # thumbnails
_MARGIN = LONG_BLANK + LONGEST_RAMP + 4  # frames on each side that deciding on a transition can need
_SLACK = 8  # frames by which two overlapping stretches may disagree on where a dissolve is


class CutFinder:
    """Finds the transitions between shots. Its memory does not grow with the video's length."""

    def __init__(self) -> None:
        self._thumbnails = np.empty((_CAPACITY, *SHAPE), np.uint8)
        self._blank = np.empty(_CAPACITY, bool)
        self._numbers = np.empty(_CAPACITY, np.int64)
        self._held = self._count = self._blank_run = 0
        self._decided = 0  # how many of the thumbnails held are only there as context
        self._found: list[Transition] = []

    def add(self, planes: list[np.ndarray]) -> None:
        """See the next picture, as its 8-bit Y, Cb and Cr planes."""
        thumbnail = self._thumbnails[self._held]
        shrink(planes, thumbnail)
        blank = is_blank(thumbnail)
        self._blank_run = self._blank_run + 1 if blank else 0
        if self._blank_run > LONG_BLANK:  # the newest stands for the rest, so that both ends of any fade are held
            self._held -= 1
            self._thumbnails[self._held] = thumbnail
        self._blank[self._held], self._numbers[self._held] = blank, self._count
        self._held += 1
        self._count += 1
        if self._held == _CAPACITY:
            self._decide(_CAPACITY - _MARGIN)
            for held in (self._thumbnails, self._blank, self._numbers):
                held[: 2 * _MARGIN] = held[-2 * _MARGIN :]
            self._held, self._decided = 2 * _MARGIN, _MARGIN - _SLACK

    def finish(self) -> list[Transition]:
        """Return all the transitions in order. No two overlap."""
        if self._held > 1:
            self._decide(self._held)
        return self._found

    def _decide(self, stop: int) -> None:
        sequence = Sequence(self._thumbnails[: self._held], self._blank[: self._held])
        taken = np.zeros(self._held, bool)
        fades = list(find_fades(sequence, taken))
        cuts = list(find_cuts(sequence, taken))
        dissolves = find_dissolves(sequence, taken, [cut.frame for cut in cuts])
        for local in sorted([*fades, *cuts, *dissolves]):
            found = Transition(*self._numbers[list(local)].tolist())
            if self._decided <= local.frame < stop and (not self._found or self._found[-1].last < found.first):
                self._found.append(found)
