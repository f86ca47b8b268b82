"""End a track at a cut that shot detection has missed, whichever tracker made it.

When the scene's colours change abruptly, and the picture is not the same one in another light, every object becomes
suspect. A suspect's masks are dropped until it resembles an earlier view of itself, as it does after a flash or a wipe.
"""

import math
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from functools import cache, cached_property
from itertools import chain

import cv2
import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.colour import BINS, bhattacharyya, colour_bins
from vopkit.tracking.protocol import DOUBT, Example, Tracked, Tracker

_LAG = 2  # frames back to the one that is compared, since the frame at a cut may hold both shots
_VIEW_INTERVAL, _VIEWS = 10, 3  # how often a view of an object is kept, and how many are
_SCENE_SAMPLES, _OBJECT_SAMPLES = 3000, 1500
_BLACK = 24  # darker samples are left out, since black bars would make any two scenes alike
# Bhattacharyya coefficients of colour histograms, above which there is no change.
_SAME_SCENE, _SAME_OBJECT, _SAME_IN_SUM = 0.72, 0.8, 1.3
_SAME_LAYOUT = 0.6  # the normalised correlation of two pictures that differ only in their light


def follow_within_shot(
    tracker: Tracker, start: Frame, labels: np.ndarray, frames: Iterator[Frame], examples: Sequence[Example]
) -> Iterator[Tracked]:
    """Like `tracker.follow`, but without the masks that lie beyond a cut."""
    waiting: deque[Frame] = deque()  # read by the tracker, which has yet to give their results

    def noted() -> Iterator[Frame]:
        for frame in frames:
            waiting.append(frame)
            yield frame

    guard = _Guard(_Snapshot(start, labels), examples)
    results = tracker.follow(start, labels, noted(), examples)
    try:
        for tracked in results:
            yield guard.check(waiting.popleft(), tracked)
    finally:
        if isinstance(results, Generator):  # it may have threads to stop
            results.close()


class _Snapshot:
    """A frame with its label map."""

    def __init__(self, frame: Frame, labels: np.ndarray) -> None:
        self.frame, self.labels = frame, labels
        step = max(round(math.sqrt(frame.cb.size / _SCENE_SAMPLES)), 1)
        self._image = cv2.merge(
            [frame.luma[:: 2 * step, :: 2 * step], frame.cb[::step, ::step], frame.cr[::step, ::step]]
        )
        self._scene = np.bincount(colour_bins(self._image)[self._image[..., 0] > _BLACK], minlength=BINS)

    def is_cut_from(self, other: "_Snapshot") -> bool:
        if bhattacharyya(self._scene, other._scene) > _SAME_SCENE:
            return False
        return cv2.matchTemplate(other._layout, self._layout[5:-5, 8:-8], cv2.TM_CCOEFF_NORMED).max() < _SAME_LAYOUT

    def resembles(self, other: "_Snapshot", object_id: int) -> bool:
        colours = bhattacharyya(self._colours_of(object_id), other._colours_of(object_id))
        return colours > _SAME_OBJECT or colours + bhattacharyya(self._scene, other._scene) > _SAME_IN_SUM

    def _colours_of(self, object_id: int) -> np.ndarray:
        rows, columns = np.nonzero(self.labels == object_id)
        y, x = (axis[:: len(rows) // _OBJECT_SAMPLES + 1] for axis in (rows, columns))
        samples = np.dstack([self.frame.luma[y, x], self.frame.cb[y // 2, x // 2], self.frame.cr[y // 2, x // 2]])
        return np.bincount(colour_bins(samples).ravel(), minlength=BINS)

    @cached_property
    def _layout(self) -> np.ndarray:
        """The local contrast of the luma between any bars."""
        luma = self._image[..., 0]
        x, y, width, height = cv2.boundingRect((luma > _BLACK).view(np.uint8))
        small = cv2.resize(luma[y : y + height, x : x + width] if width else luma, (48, 32), None, 0, 0, cv2.INTER_AREA)
        return small.astype(np.float32) - cv2.blur(small, (11, 11))


class _Guard:
    def __init__(self, start: _Snapshot, examples: Sequence[Example]) -> None:
        self._examples, self._load = examples, cache(lambda example: _Snapshot(*example.load()))
        self._recent, self._before = deque([start], maxlen=_LAG), start  # the last frame with no suspect
        self._views: dict[int, deque[_Snapshot]] = {one.object_id: deque(maxlen=_VIEWS) for one in examples}
        # An object that is missing at the start may have been dropped in the segment before.
        self._suspects = {i for i in self._views if not (start.labels == i).any()}
        self._dropped: set[int] = set()

    def check(self, frame: Frame, tracked: Tracked) -> Tracked:
        now = _Snapshot(frame, tracked.labels)
        if now.is_cut_from(self._recent[0]):
            self._suspects.update(self._views)
        present = {i for i in self._views if tracked.confidence.get(i, 0) > 0}
        self._suspects -= {i for i in self._suspects & present if self._recognises(now, i)}
        dropped = self._suspects & present
        if not self._suspects:
            self._before = self._recent[0]
        self._recent.append(now)
        for i in present - dropped:
            self._dropped.discard(i)
            if tracked.confidence[i] >= DOUBT and frame.index % _VIEW_INTERVAL == 0:
                self._views[i].append(now)
        if not dropped:
            return tracked
        stopped = sorted({*tracked.stopped, *dropped} - self._dropped)
        self._dropped |= dropped
        labels = np.where(np.isin(tracked.labels, list(dropped)), np.uint8(0), tracked.labels)
        confidence = {i: value for i, value in tracked.confidence.items() if i not in dropped}
        return Tracked(
            tracked.frame, labels, confidence, stopped, {i: tracked.scores[i] for i in tracked.scores.keys() - dropped}
        )

    def _recognises(self, now: _Snapshot, object_id: int) -> bool:
        known = (self._load(example) for example in self._examples if example.object_id == object_id)
        return any(now.resembles(view, object_id) for view in chain([self._before], self._views[object_id], known))
