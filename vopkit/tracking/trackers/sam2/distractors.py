"""Keep each track off the other objects, and off distractors: similar objects that nobody has prompted.

The network sees each object alone, so two tracks may claim the same pixels. They go to the one that has the higher
logit and was expected there. A distractor is recognised by having been visible while the object was known to be
elsewhere. It then gets a track of its own, which claims its pixels like any other.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

import cv2
import numpy as np

from vopkit.models.sam2.network import Sam2
from vopkit.tracking.colour import bhattacharyya
from vopkit.tracking.motion.displacement import BlockMatcher
from vopkit.tracking.picture import View, YuvPicture
from vopkit.tracking.scores import SURE, ScoreMap
from vopkit.tracking.trackers.sam2.crops import CropPlan, SearchRegion
from vopkit.tracking.trackers.sam2.memory_bank import MemoryBank, MemoryEntry
from vopkit.tracking.trackers.sam2.object_state import ReferenceFrame, Sam2Track

_PREDICTION_WEIGHT = 5.0  # what being expected at a pixel adds to a claim's logit
_LEAST_LEFT = 0.25  # a track that keeps a smaller share of its claim had mistaken another object for its own
_NEAR = 0.1  # how far from the prediction an object's own parts are expected, as a share of its side
_GROWTH = 1.25  # a mask of this many times the usual area may hold a second object
_PART = 0.25  # the least area of that second object, as a share of the usual area
_SIMILAR_COLOURS = 0.6  # the Bhattacharyya coefficient above which two objects may be confused
_CLEARLY_NEARER = 0.015  # the share of an object's side by which a pixel must be nearer to an occluded object
_SAME_THING = 0.3  # the IoU above which a candidate is the thing that it was traced back to


def resolve_claims(claims: Mapping[int, ScoreMap], tracks: Mapping[int, Sam2Track]) -> dict[int, ScoreMap]:
    """Give each contested pixel to one claim, and return the claims that keep enough of their area."""
    claims = {i: _yield_to_hidden_objects(own, tracks[i], tracks.values()) for i, own in claims.items()}
    expected = {i: tracks[i].predicted for i in claims if tracks[i].matcher}

    def prior(object_id: int, own: ScoreMap) -> np.ndarray | float:
        if object_id not in expected:
            return -2 * _PREDICTION_WEIGHT
        return _PREDICTION_WEIGHT / SURE * cv2.blur(expected[object_id].on(own.view), (9, 9))

    resolved = {}
    for object_id, own in claims.items():
        logits = own.logits
        for other_id, other in claims.items():
            if other_id != object_id and other.box.meets(own.box):
                competing = other.on(own.view)
                lead = own.logits + prior(object_id, own) - competing - prior(other_id, own)
                logits = np.where(competing > 0, np.clip(lead, -SURE, logits), logits)
        if (left := ScoreMap(own.view, logits)).area > _LEAST_LEFT * own.area:
            resolved[object_id] = left
    return resolved


def _yield_to_hidden_objects(claim: ScoreMap, track: Sam2Track, others: Iterable[Sam2Track]) -> ScoreMap:
    """Drop the part of a claim where a similar, occluded object should be emerging, even if that has no claim."""
    for other in others:
        if other is track or not (track.matcher and other.is_hidden) or track.is_hidden:
            continue
        if (hidden := other.extrapolated).box.meets(claim.box) and bhattacharyya(
            track.colours, other.colours
        ) > _SIMILAR_COLOURS:
            nearer = _distance_to_mask(track.predicted, claim.view) - _distance_to_mask(hidden, claim.view)
            taken = nearer > _CLEARLY_NEARER * claim.box.side
            claim = ScoreMap(claim.view, np.where(taken, np.minimum(claim.logits, -SURE / 2), claim.logits))
    return claim


def _distance_to_mask(scores: ScoreMap, view: View) -> np.ndarray:
    """Return the distance from each sample of a view to a mask, in pixels."""
    distances = cv2.distanceTransform((scores.on(view) <= 0).view(np.uint8), cv2.DIST_L2, 3)
    return np.minimum(distances, sum(view.size)) * view.steps[0]


def pieces_by_nearness(scores: ScoreMap, track: Sam2Track) -> list[ScoreMap]:
    """List a mask's object-sized components, the nearest to the prediction first; or the mask, if it has under two."""
    pieces, expected = large_pieces(scores, scores.mask, _PART * track.usual_area), track.predicted.centre
    return sorted(pieces, key=lambda piece: math.dist(piece.centre, expected)) if len(pieces) > 1 else [scores]


def suspect_part(scores: ScoreMap, track: Sam2Track) -> ScoreMap | None:
    """Return the part of a mask that may be a distractor: a large new piece, or after a loss the least expected."""
    if not track.matcher:
        return pieces_by_nearness(scores, track)[-1]
    predicted = track.predicted
    if scores.area < _GROWTH * max(track.usual_area, predicted.area) and scores.shared_area(predicted):
        return None
    unexpected = scores.mask & (_distance_to_mask(predicted, scores.view) > _NEAR * predicted.box.side)
    return max(large_pieces(scores, unexpected, _PART * track.usual_area), key=lambda piece: piece.area, default=None)


def large_pieces(scores: ScoreMap, marked: np.ndarray, least_area: float) -> list[ScoreMap]:
    """Split the `marked` samples of a mask into connected components, and return those above `least_area` pixels."""
    _, pieces, statistics, _ = cv2.connectedComponentsWithStats(marked.view(np.uint8))
    large = 1 + np.flatnonzero(statistics[1:, cv2.CC_STAT_AREA] * math.prod(scores.view.steps) > least_area)
    return [ScoreMap(scores.view, np.where(pieces == number, scores.logits, np.float32(-SURE))) for number in large]


class BackwardCheck:
    """Traces a candidate back through `pictures`, the last of which shows it, to a frame where the object is known."""

    def __init__(
        self, candidate: ScoreMap, pictures: Sequence[YuvPicture], reference: ReferenceFrame, tiles: float
    ) -> None:
        self._candidate, self._reference = candidate, reference
        matcher = BlockMatcher(candidate, pictures[-1], np.zeros(2))
        for picture in pictures[-2::-1]:
            matcher.advance(picture, None)
        if reference.picture is not pictures[0]:
            matcher.advance(reference.picture, None)
        self._traced, shape = candidate.shifted(*matcher.offsets[-1]), reference.picture.shape
        self.plan = CropPlan({0: SearchRegion.around(self._traced.hull(), shape, tiles, 2)}, shape)

    @property
    def leads_to_the_object(self) -> bool:
        known = self._reference.scores
        return known is not None and self._traced.shared_area(known) > 0.5 * self._traced.area

    def finds_another(self, network: Sam2, entry: MemoryEntry) -> bool:
        """Tell whether the network finds the candidate in the reference frame, apart from all known objects."""
        picture, own, others = self._reference
        known = [own, *others] if own else others
        crop = self.plan.encode(network, picture)[0].without(known)
        prediction = MemoryBank(network, entry, 0).segment(crop, picture.shape)
        if not prediction or prediction.object_score <= 0:
            return False
        other = reduce(ScoreMap.without, known, prediction.scores)
        return other.area > 0 and other.shifted(*(self._traced.centre - other.centre)).iou(self._traced) > _SAME_THING
