"""Find a lost object again, and not a look-alike that was there all along."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from vopkit.tracking.geometry import Window
from vopkit.tracking.motion.block_motion import BlockMotion
from vopkit.tracking.picture import Picture, View, resample, sample_positions
from vopkit.tracking.trackers.flow.patch import Patch, shrink
from vopkit.tracking.trackers.flow.sight import Sight
from vopkit.tracking.trackers.flow.track import Track

_SURVEY_SAMPLES = 20_000
_WIDENING = 0.25  # the object's side, for each frame since it was seen
_RIVAL_REACH = np.ones((13, 13), np.uint8)  # how far a look-alike may stray from where the vectors take it
_FOUND_CONFIDENCE = 0.6
# So that lost objects do not slow the others down: a search on every third anchor, and few close looks in it.
_TURNS_BESIDE_OTHERS, _MOST_CLOSE_LOOKS = 3, 2


@dataclass
class _Hunt:
    rivals: np.ndarray  # float32, on the whole frame's survey view: where look-alikes are
    last_look: int = 0


class Search:
    def __init__(self, sight: Sight, start: Picture, samples: int) -> None:
        self._sight, self._start, self._samples = sight, start, samples
        self._whole = View.of(start.whole, _SURVEY_SAMPLES)
        self._hunts: dict[int, _Hunt] = {}
        self._turn = 0

    def look(self, picture: Picture, tracks: Sequence[Track]) -> list[Track]:
        """Restart the lost tracks whose objects are in the picture, and return those."""
        lost = [track for track in tracks if track.patch is None]
        self._turn += 1
        if not lost or (len(lost) < len(tracks) and self._turn % _TURNS_BESIDE_OTHERS):
            return []
        self._hunts = {track.id: self._hunts.get(track.id) or self._begin(track) for track in lost}
        view = View.of(Window.around([self._range(track, picture) for track in lost]), _SURVEY_SAMPLES)
        taken = np.zeros(view.size[::-1], bool)
        for track in tracks:
            if track.patch:
                taken |= resample(track.patch.score, track.patch.view, view, -1) > 0
        candidates = [
            (track, blob)
            for track, answer in zip(lost, self._sight.survey(picture, view, lost), strict=True)
            if (blob := self._best_newcomer(self._hunts[track.id], np.where(taken, -1, answer), view)) is not None
        ]
        found = []
        for track, blob in sorted(candidates, key=lambda pair: self._hunts[pair[0].id].last_look)[:_MOST_CLOSE_LOOKS]:
            self._hunts[track.id].last_look = self._turn
            candidate = Patch.of_mask(picture, blob, view, self._samples)
            if not (blob & taken).any() and (patch := self._sight.recognise(track, candidate)):
                track.restart(patch, _FOUND_CONFIDENCE)
                del self._hunts[track.id]
                taken |= blob
                found.append(track)
        return found

    def drift(self, motion: BlockMotion) -> None:
        """Move the look-alikes on to the next frame."""
        for hunt in self._hunts.values():
            flow = resample(motion.field, motion.view, self._whole) / np.array(self._whole.steps, np.float32)
            hunt.rivals = cv2.remap(hunt.rivals, flow + sample_positions(self._whole.size), None, cv2.INTER_LINEAR)

    def _begin(self, track: Track) -> _Hunt:
        """Whatever looked like the object while it was known to be elsewhere is a look-alike."""
        sure = track.last_sure
        (answer,) = self._sight.survey(sure.picture if sure else self._start, self._whole, [track])
        _, blobs = cv2.connectedComponents((answer > 0).view(np.uint8))
        own = blobs[shrink(sure.mask.astype(np.float32), sure.view, self._whole) > 0] if sure else 0
        return _Hunt(((blobs > 0) & ~np.isin(blobs, own)).astype(np.float32))

    def _range(self, track: Track, picture: Picture) -> Window:
        if not (sure := track.last_sure):
            return picture.whole
        frames = abs(picture.frame.index - sure.picture.frame.index)
        return sure.box.padded(round(32 + track.usual_area**0.5 * (1 + _WIDENING * frames)), picture.shape)

    def _best_newcomer(self, hunt: _Hunt, answer: np.ndarray, view: View) -> np.ndarray | None:
        """Of the blobs in a survey, the strongest that does not continue a look-alike. Those that do are noted."""
        count, blobs = cv2.connectedComponents((answer > 0).view(np.uint8))
        near_rival = resample(cv2.dilate(hunt.rivals, _RIVAL_REACH), self._whole, view) > 0.2
        is_rival = np.bincount(blobs.ravel(), near_rival.ravel(), count) > 0.3 * np.bincount(blobs.ravel(), None, count)
        is_rival[0] = False
        seen = resample(is_rival.take(blobs.astype(np.intp)).astype(np.float32), view, self._whole, -1)
        hunt.rivals = np.where(seen < 0, hunt.rivals, seen)
        strengths = np.bincount(blobs.ravel(), np.maximum(answer, 0).ravel(), count) * ~is_rival
        return blobs == strengths.argmax() if strengths.any() else None
