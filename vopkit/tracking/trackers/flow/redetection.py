"""Re-detection: find a lost object again, and not a distractor that was there all along.

The appearance model is back-projected onto a window that widens with time. Blobs of the object's colours that were in
sight together with the object are distractors, and are followed along the stream's vectors. The strongest other blob is
segmented closely, and taken if its size and colours are the object's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from vopkit.tracking.colour import colour_bins, neighbour_vote
from vopkit.tracking.geometry import Window
from vopkit.tracking.motion.block_motion import BlockMotion
from vopkit.tracking.picture import View, YuvPicture, resample, sample_positions
from vopkit.tracking.trackers.flow.object_state import FlowTrack
from vopkit.tracking.trackers.flow.patch import Patch, blur, resample_area

_SEARCH_SAMPLES = 20_000
_TEMPLATE_PLACES = 100_000  # the mean number of positions tried in a frame; a larger window is searched less often
_WIDENING = 0.25  # how much the search window grows in each frame, as a share of the object's side
_DISTRACTOR_REACH = np.ones((13, 13), np.uint8)  # how far a distractor may stray from where the vectors take it
_FOUND_CONFIDENCE = 0.6
_LEAST_SIMILARITY = 0.75  # a Bhattacharyya coefficient
# So that lost objects do not slow the others down: a search on every third frame, and few candidates in it.
_TURNS_BESIDE_OTHERS, _MOST_VERIFIED = 3, 2


@dataclass
class _LostObject:
    """The state of the search for one object."""

    distractors: np.ndarray  # float32, on the view of the whole frame: where distractors are
    last_verified: int = 0


class Redetector:
    """Searches for the lost tracks of one run, which begins at the picture `start`."""

    def __init__(self, start: YuvPicture, samples: int) -> None:
        self._start, self._samples = start, samples
        self._whole = View.of(start.whole, _SEARCH_SAMPLES)
        self._searches: dict[int, _LostObject] = {}
        self._turn = 0

    def search(self, picture: YuvPicture, tracks: Sequence[FlowTrack]) -> None:
        """Restart the lost tracks whose objects are in the picture."""
        lost = [track for track in tracks if track.patch is None]
        self._turn += 1
        if not lost or (len(lost) < len(tracks) and self._turn % _TURNS_BESIDE_OTHERS):
            return
        lost = [track for track in lost if not self._find_by_template(track, picture, tracks)]
        self._searches = {track.id: self._searches.get(track.id) or self._begin(track) for track in lost}
        if not lost:
            return
        view = View.of(Window.around([self._search_window(track, picture) for track in lost]), _SEARCH_SAMPLES)
        taken = np.zeros(view.size[::-1], bool)
        for track in tracks:
            if track.patch:
                taken |= resample(track.patch.score, track.patch.view, view, -1) > 0
        candidates = [
            (track, blob)
            for track, response in zip(lost, _back_project(picture, view, lost), strict=True)
            if (blob := self._best_candidate(self._searches[track.id], np.where(taken, -1, response), view)) is not None
        ]
        candidates.sort(key=lambda pair: self._searches[pair[0].id].last_verified)
        for track, blob in candidates[:_MOST_VERIFIED]:
            self._searches[track.id].last_verified = self._turn
            candidate = Patch.of_mask(picture, blob, view, self._samples)
            if not (blob & taken).any() and (patch := _verify(track, candidate)):
                track.restart(patch, _FOUND_CONFIDENCE)
                del self._searches[track.id]
                taken |= blob

    def move_distractors(self, motion: BlockMotion) -> None:
        """Move the distractors on to the next frame."""
        for search in self._searches.values():
            flow = resample(motion.field, motion.view, self._whole) / np.array(self._whole.steps, np.float32)
            origins = flow + sample_positions(self._whole.size)
            search.distractors = cv2.remap(search.distractors, origins, None, cv2.INTER_LINEAR)

    def _find_by_template(self, track: FlowTrack, picture: YuvPicture, tracks: Sequence[FlowTrack]) -> bool:
        """Restart the track of a small object, which back-projection would blur away, if its template matches."""
        window, sure = self._search_window(track, picture), track.last_sure
        if self._turn % math.ceil(window.width * window.height / _TEMPLATE_PLACES):
            return False
        last_seen, last_box = (sure.picture, sure.box) if sure else (self._start, None)
        small_ones = [other.patch.box for other in tracks if other.patch and other.templates]
        for template in track.templates:
            match = template.find(picture, window, last_seen, last_box)
            if match and not any(map(match.box.meets, small_ones)):
                track.restart(match.to_patch(self._samples), _FOUND_CONFIDENCE)
                return True
        return False

    def _begin(self, track: FlowTrack) -> _LostObject:
        """Begin a search. What had the object's colours while the object was known to be elsewhere is a distractor."""
        sure = track.last_sure
        (response,) = _back_project(sure.picture if sure else self._start, self._whole, [track])
        _, blobs = cv2.connectedComponents((response > 0).view(np.uint8))
        own = blobs[resample_area(sure.mask.astype(np.float32), sure.view, self._whole) > 0] if sure else 0
        return _LostObject(((blobs > 0) & ~np.isin(blobs, own)).astype(np.float32))

    def _search_window(self, track: FlowTrack, picture: YuvPicture) -> Window:
        if not (sure := track.last_sure):
            return picture.whole
        frames = abs(picture.frame.index - sure.picture.frame.index)
        return sure.box.padded(round(32 + track.usual_area**0.5 * (1 + _WIDENING * frames)), picture.shape)

    def _best_candidate(self, search: _LostObject, response: np.ndarray, view: View) -> np.ndarray | None:
        """Return the strongest blob that does not continue a distractor, and record those that do."""
        count, blobs = cv2.connectedComponents((response > 0).view(np.uint8))
        near_distractor = resample(cv2.dilate(search.distractors, _DISTRACTOR_REACH), self._whole, view) > 0.2
        areas = np.bincount(blobs.ravel(), None, count)
        is_distractor = np.bincount(blobs.ravel(), near_distractor.ravel(), count) > 0.3 * areas
        is_distractor[0] = False
        seen = resample(is_distractor.take(blobs.astype(np.intp)).astype(np.float32), view, self._whole, -1)
        search.distractors = np.where(seen < 0, search.distractors, seen)
        strengths = np.bincount(blobs.ravel(), np.maximum(response, 0).ravel(), count) * ~is_distractor
        return blobs == strengths.argmax() if strengths.any() else None


def _back_project(picture: YuvPicture, view: View, tracks: Sequence[FlowTrack]) -> list[np.ndarray]:
    """Back-project each track's colours onto `view`. The result is positive where something has them."""
    bins = colour_bins(picture.sample(view))
    return [blur(track.appearance.against_picture(bins), 1.5) - 0.2 for track in tracks]


def _verify(track: FlowTrack, candidate: Patch) -> Patch | None:
    """Segment a candidate by colour, and return it if it may be the track's object."""
    logit = 0.5 * candidate.score + track.appearance.against_picture(candidate.bins)
    patch = candidate.with_logit(blur(logit + 0.5 * neighbour_vote(candidate.image, np.clip(logit, -1, 1)), 0.5))
    plausible = 0.2 < patch.area / track.usual_area < 4 and track.appearance.similarity(patch) > _LEAST_SIMILARITY
    return patch if plausible else None
