"""The SAM 2 tracker's state of one object from keyframe to keyframe: its memory bank, size and expected position."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vopkit.tracking.colour import BINS, bhattacharyya, colour_bins, histograms
from vopkit.tracking.geometry import Window
from vopkit.tracking.motion.block_motion import BlockMotion
from vopkit.tracking.motion.displacement import BlockMatcher
from vopkit.tracking.picture import View, YuvPicture
from vopkit.tracking.projection import AlphaBetaFilter
from vopkit.tracking.scores import ScoreMap
from vopkit.tracking.trackers.sam2.crops import SearchRegion
from vopkit.tracking.trackers.sam2.memory_bank import MemoryBank, Prediction

_DIRECTIONS = np.array([(math.cos(angle), math.sin(angle)) for angle in np.arange(16) * math.pi / 8])
# What is left after a frame of the difference from the usual area or extent. An object that shrinks quickly is more
# likely going behind something than moving away.
_GROWTH_LAG, _SHRINKING_LAG, _EXTENT_LAG, _HIDDEN_EXTENT_LAG = 0.8, 0.96, 0.7, 0.98
_WHOLE = 0.8  # an object is seen whole if it has more than this share of its usual area
_WHOLE_IOU = 0.75  # and a predicted IoU above this
_FRAGMENT = 0.25  # a mask with a smaller share of the usual area does not update that area
_LARGEST_JUMP = 4  # the factor by which an object's area may grow from one keyframe to the next
_AS_EXPECTED = 0.4  # the IoU with the expected mask that makes up for a low object score
_LEAVING = 0.7  # an object is leaving the frame if less than this share of its box is inside
_NO_HESITATION = 1.5  # the object score that such an object needs
_SURE_OBJECT = 3.0  # the object score from which the confidence is not reduced
_DEEP_DOUBT = 0.4  # once the confidence falls below this, it is capped here
_OWN_COLOURS = 0.6  # the Bhattacharyya coefficient with the prompt's colours that lifts the cap
_COLOUR_SAMPLES = 10_000
_VELOCITY_GAIN = 0.7
# A keyframe is due at so much deformation or drift, in sides of the object, or at so much mismatch.
_DEFORMATION, _DRIFT, _MISMATCH = 0.2, 0.4, 0.8
_SEARCH_GAP = 4  # the frames from one search for a lost object to the next
_WIDENING = 0.1  # how much the surroundings of a lost object widen in each frame
_WIDEST = 6  # the largest factor by which they widen
_SEARCH_SCALE = 16  # a search covers at most so many sides of the object at once, or it would not be seen


class ReferenceFrame(NamedTuple):
    """A frame in which the object's mask is known. If `scores` is None, the object is known to be absent."""

    picture: YuvPicture
    scores: ScoreMap | None
    others: Sequence[ScoreMap] = ()  # the other objects there


class Sam2Track:
    """The state of one object or distractor. It starts as lost, and takes its size from the mask of an example."""

    def __init__(self, bank: MemoryBank, picture: YuvPicture, example: ScoreMap) -> None:
        self.bank = bank
        self.reference = ReferenceFrame(picture, example)
        self.usual_area = example.area
        self.colours = _colour_histogram(picture, example)
        self.matcher: BlockMatcher | None = None  # since the last keyframe; None while it is lost
        self._last = self._whole = example  # where it was last seen at all, and last seen whole
        self._extent = _extremes(example.hull())  # around the object and its hidden parts
        self._position_filter = AlphaBetaFilter(example.centre)
        self._drift = 0.0  # how far predictions have lately been off, in sides of the object a frame
        self._doubted = False
        self._detections = self._searches = 0
        self._frames = self._unseen = 0  # since the last keyframe; since the object was seen

    @property
    def predicted(self) -> ScoreMap:
        """The last mask, moved to where the object is expected now."""
        if self.matcher:
            return self._last.shifted(*self.matcher.offsets[-1])
        return self.extrapolated

    @property
    def extrapolated(self) -> ScoreMap:
        """The last whole mask, moved at constant velocity. Unlike block matching, this does not follow an occluder."""
        return self._whole.shifted(*(self._position_filter.position - self._whole.centre))

    @property
    def is_hidden(self) -> bool:
        """Whether the object is lost or partly occluded."""
        return not self.matcher or self._last.area < _WHOLE * self.usual_area

    @property
    def urgency(self) -> float:
        """How much the object needs a keyframe. One is due when this reaches 1."""
        if not self.matcher:
            return self._frames / _SEARCH_GAP
        drift = self._drift * self._frames
        return self.matcher.deformation / _DEFORMATION + drift / _DRIFT + (self.matcher.mismatch / _MISMATCH) ** 2

    def advance(self, picture: YuvPicture, motion: BlockMotion | None) -> None:
        """Move the prediction on by one frame."""
        self._frames, self._unseen = self._frames + 1, self._unseen + 1
        self._position_filter.advance()
        if self.matcher:
            self.matcher.advance(picture, motion)

    def region(self, shape: tuple[int, int], tiles: float) -> SearchRegion:
        """Choose where to search. A lost object is sought near its extrapolation and across the frame, by turns."""
        if self.matcher:
            widening = 1 + min(self._drift * self._frames, 1)
            points = self._extent + self.matcher.offsets[-1]
            if self._last.area < _FRAGMENT * self.usual_area:
                points = np.vstack([points, self.extrapolated.hull()])
            return SearchRegion.around(points, shape, tiles, widening)
        if self._searches % 2:
            points = np.vstack([self.predicted.hull(), self._extent])
            return SearchRegion.around(points, shape, tiles, min(2 + _WIDENING * self._unseen, _WIDEST))
        return SearchRegion.around(self._search_window(shape).corners, shape, tiles)

    def _search_window(self, shape: tuple[int, int]) -> Window:
        rows, columns = (min(math.ceil(length / (_SEARCH_SCALE * self._whole.box.side)), 4) for length in shape)
        row, column = divmod(self._searches // 2 % (rows * columns), columns)
        height, width = shape[0] // rows, shape[1] // columns
        return Window(0, 0, width, height).shifted(column * width, row * height)

    def has_plausible_size(self, scores: ScoreMap) -> bool:
        return scores.area < _LARGEST_JUMP * max(self.usual_area, self._last.area)

    def accepts(self, prediction: Prediction, picture: YuvPicture) -> bool:
        """Tell whether to believe a prediction. With a low object score, it is enough that it lies where expected.

        An object that is leaving the frame needs a high score, or the track would stay on what is left behind.
        """
        if not self.has_plausible_size(prediction.scores):
            return False
        box = self.extrapolated.box
        if box.shared_area(picture.whole) < _LEAVING * box.width * box.height:
            return prediction.object_score > _NO_HESITATION
        return prediction.object_score > 0 or (
            self.matcher is not None and prediction.scores.iou(self.predicted) > _AS_EXPECTED
        )

    def confidence_in(self, prediction: Prediction, picture: YuvPicture, scores: ScoreMap) -> float:
        """Return the confidence in `scores`, which is what is left of a prediction once overlaps are resolved.

        The network soon grows sure of whatever it has taken by mistake. So a very low confidence lasts until the
        colours match the prompt's again.
        """
        presence = min(0.45 + 0.55 * prediction.object_score / _SURE_OBJECT, 1)
        confidence = max(
            prediction.predicted_iou * presence * math.sqrt(min(scores.area / prediction.scores.area, 1)), 0
        )
        if confidence < _DEEP_DOUBT:
            self._doubted = True
        elif self._doubted:
            self._doubted = bhattacharyya(_colour_histogram(picture, scores), self.colours) < _OWN_COLOURS
        return min(confidence, _DEEP_DOUBT) if self._doubted else confidence

    def lose(self) -> None:
        self.matcher, self._frames, self._searches = None, 0, self._searches + 1

    def restart(self, picture: YuvPicture, scores: ScoreMap) -> bool:
        """Like `observe`, for a mask from before the tracking begins. The first tells the object's present size."""
        if not self._detections:
            self.usual_area = scores.area
        self.matcher = None
        return self.observe(picture, scores, 1.0)

    def observe(
        self, picture: YuvPicture, scores: ScoreMap, predicted_iou: float, others: Sequence[ScoreMap] = ()
    ) -> bool:
        """Update the track with a keyframe's mask, and tell whether that shows the whole object."""
        share = min(scores.area / self.usual_area, 1)
        if whole := share > _WHOLE and predicted_iou > _WHOLE_IOU:
            self._whole, self.reference = scores, ReferenceFrame(picture, scores, others)
        self._update_motion(scores, share)
        if share > _FRAGMENT and predicted_iou > _WHOLE_IOU:
            lag = (_GROWTH_LAG if share == 1 else _SHRINKING_LAG) ** self._frames
            self.usual_area = scores.area + lag * (self.usual_area - scores.area)
        self.matcher, self._last = BlockMatcher(scores, picture, self._position_filter.velocity), scores
        self._detections, self._frames, self._unseen, self._searches = self._detections + 1, 0, 0, 0
        return whole

    def _update_motion(self, scores: ScoreMap, share: float) -> None:
        """Correct the position filter and the extent by a mask that has a `share` of the usual area."""
        extent, predicted = _extremes(scores.hull()), self.predicted
        if self.matcher:
            error = float(np.linalg.norm(scores.centre - predicted.centre)) / self._whole.box.side / self._frames
            self._drift = max(error, 0.6 * self._drift)
            beyond = self._extent + self.matcher.offsets[-1] - extent
            beyond *= (beyond * _DIRECTIONS).sum(axis=1, keepdims=True) > 0
            extent = extent + beyond * (_EXTENT_LAG if share > 0.9 else _HIDDEN_EXTENT_LAG) ** self._frames
        elif self._searches:
            self._drift = _DRIFT / 3
        if not self.matcher and not (self._searches and scores.box.meets(predicted.box)):
            self._position_filter, self._detections = AlphaBetaFilter(scores.centre), 0
        trust = 1 if share > _WHOLE else share**2  # the centre of the visible part is not the object's
        self._position_filter.correct(scores.centre, trust, 1 if self._detections == 1 else _VELOCITY_GAIN * trust**2)
        self._extent = extent


def _colour_histogram(picture: YuvPicture, scores: ScoreMap) -> np.ndarray:
    view = View.of(scores.box, _COLOUR_SAMPLES)
    return histograms(colour_bins(picture.sample(view)), np.clip(scores.on(view), -1, 1), BINS)[0]


def _extremes(points: np.ndarray) -> np.ndarray:
    """Select from (n, 2) points the furthest in each of 16 directions."""
    return points[(points @ _DIRECTIONS.T).argmax(axis=0)]
