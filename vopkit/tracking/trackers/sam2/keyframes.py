"""The forward pass: move each object's crop along the stream's vectors, and let the network find it there."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from itertools import chain, combinations, count, pairwise
from typing import NamedTuple

import numpy as np

from vopkit.models.sam2.network import Sam2
from vopkit.tracking.background import BackgroundModels
from vopkit.tracking.motion.block_motion import BlockMotion
from vopkit.tracking.picture import YuvPicture
from vopkit.tracking.scores import ScoreMap
from vopkit.tracking.trackers.sam2.budget import Budget
from vopkit.tracking.trackers.sam2.crops import CropPlan, FoveatedCrop, SearchRegion
from vopkit.tracking.trackers.sam2.distractors import BackwardCheck, pieces_by_nearness, resolve_claims, suspect_part
from vopkit.tracking.trackers.sam2.memory_bank import MemoryBank, MemoryEntry, Prediction
from vopkit.tracking.trackers.sam2.object_state import Sam2Track
from vopkit.tracking.trackers.sam2.preset import Sam2Preset

_RETRY_WIDENING = 1.5  # how much wider the surroundings are in a second attempt at the same frame
_MOST_DISTRACTORS = 2
_DISTRACTOR_TILES = 0.6  # a distractor's tiles, as a share of an object's
_REMNANT = 0.1  # if no more than this share of a mask is left without a distractor, it is only that one's rim
_STILL = 0.7  # a mask is background if this share of it matches a fixed camera's background model


class Detection(NamedTuple):
    """One object's soft mask in one frame, and the confidence in it."""

    scores: ScoreMap
    confidence: float


class Span(NamedTuple):
    """The frames from one keyframe to the next, both included."""

    pictures: list[YuvPicture]
    motions: list[BlockMotion | None]  # from each picture after the first to the one before it
    paths: dict[int, np.ndarray]  # (pictures, 2): the predicted offsets of the objects that are visible in the first
    first: dict[int, Detection]
    last: dict[int, Detection]


class ForwardPass:
    """Chooses the keyframes and segments them. Tracks are keyed by object id, and distractors by negative ids."""

    def __init__(
        self,
        network: Sam2,
        preset: Sam2Preset,
        tracks: Mapping[int, Sam2Track],
        backgrounds: BackgroundModels,
        pool: Executor,
    ) -> None:
        self._network, self._longest_gap, self._backgrounds = network, preset.longest_gap, backgrounds
        self._pool = pool  # for the memory encoder
        self._tracks, self._distractor_ids = dict(tracks), count(-1, -1)
        self._budget = Budget(preset, len(tracks))

    def spans(
        self, start: YuvPicture, first: dict[int, Detection], steps: Iterator[tuple[YuvPicture, BlockMotion | None]]
    ) -> Iterator[Span]:
        """Yield the spans from `start`, which shows `first`. A step is a picture and its motion to the one before."""
        pictures, motions = [start], []
        for step, following in pairwise(chain(steps, [None])):
            assert step is not None
            pictures.append(step[0])
            motions.append(step[1])
            for track in self._tracks.values():
                track.advance(*step)
            boxes = [track.predicted.box for i, track in self._tracks.items() if i > 0]
            in_contact = any(one.meets(other) for one, other in combinations(boxes, 2))
            self._budget.add_frame(distractors=len(self._tracks) - len(boxes), in_contact=in_contact)
            if following is None or self._is_due(len(motions), start.shape):
                paths = {i: np.array(track.matcher.offsets) for i, track in self._tracks.items() if track.matcher}
                last = self._keyframe(pictures)
                yield Span(pictures, motions, paths, first, last)
                pictures, motions, first = pictures[-1:], [], last

    def _is_due(self, gap: int, shape: tuple[int, int]) -> bool:
        if gap >= self._longest_gap:
            return True
        needed = any(track.urgency >= 1 for track in self._tracks.values())
        return needed and self._budget.allows_keyframe(partial(self._plan, shape))

    def _plan(self, shape: tuple[int, int], tiles: float) -> CropPlan:
        shares = {i: 1 if i > 0 else _DISTRACTOR_TILES for i in self._tracks}
        return CropPlan({i: track.region(shape, tiles * shares[i]) for i, track in self._tracks.items()}, shape)

    def _keyframe(self, pictures: Sequence[YuvPicture]) -> dict[int, Detection]:
        """Find the objects in the last of the pictures since the keyframe before."""
        picture = pictures[-1]
        predictions = self._segment(picture, self._budget.spend(partial(self._plan, picture.shape)))
        again = {
            i: region
            for i, prediction in predictions.items()
            if (region := self._retry_region(i, prediction, picture.shape))
        }
        second = CropPlan(again, picture.shape)
        self._budget.borrow(second.cost)
        predictions = {i: prediction for i, prediction in predictions.items() if i not in again or prediction.is_sure}
        predictions |= {
            i: new for i, new in self._segment(picture, second).items() if new.is_sure or i not in predictions
        }
        claims = {
            i: prediction.scores for i, prediction in predictions.items() if self._is_credible(i, prediction, picture)
        }
        masks = resolve_claims(claims, self._tracks)
        detections = {}
        for i, track in list(self._tracks.items()):
            scores = masks.get(i)
            if scores and i > 0:
                scores = self._without_distractor(scores, track, predictions[i], pictures)
            if not scores:
                track.lose()
                continue
            prediction = predictions[i]
            if i > 0:
                detections[i] = Detection(scores, track.confidence_in(prediction, picture, scores))
            others = [mask for other, mask in masks.items() if 0 < other != i]
            memory = self._pool.submit(MemoryEntry.of, self._network, prediction.crop, scores, prediction.pointer)
            track.bank.add(memory.result, whole=track.observe(picture, scores, prediction.predicted_iou, others))
        self._drop_distractors()
        return detections

    def _is_credible(self, object_id: int, prediction: Prediction, picture: YuvPicture) -> bool:
        if background := self._backgrounds(picture.frame.index):
            view, mask = prediction.scores.view, prediction.scores.mask
            if np.mean((background.trust(view) * (background.change(picture, view) < 0))[mask]) > _STILL:
                return False
        return self._tracks[object_id].accepts(prediction, picture)

    def _retry_region(self, object_id: int, prediction: Prediction, shape: tuple[int, int]) -> SearchRegion | None:
        """Choose a region for a second attempt: at the right scale after a loss, or wider if the mask was cut off."""
        track, scores, affordable = self._tracks[object_id], prediction.scores, self._budget.can_borrow
        if track.matcher:
            wanted = object_id > 0 and prediction.is_cut_off and affordable
        else:
            scores = pieces_by_nearness(scores, track)[0]
            wanted = track.has_plausible_size(scores) and (prediction.object_score > 0 or affordable)
        return SearchRegion.around(scores.hull(), shape, self._budget.fewest_tiles, _RETRY_WIDENING) if wanted else None

    def _segment(self, picture: YuvPicture, plan: CropPlan) -> dict[int, Prediction]:
        predictions: dict[int, Prediction] = {}
        crops = plan.encode(self._network, picture)
        for i in sorted(crops, key=lambda i: self._tracks[i].is_hidden):
            in_sight = [
                prediction.scores for other, prediction in predictions.items() if not self._tracks[other].is_hidden
            ]
            if prediction := self._predict(self._tracks[i], crops[i], in_sight, picture.shape):
                predictions[i] = prediction
        return predictions

    def _predict(
        self, track: Sam2Track, crop: FoveatedCrop, others: Sequence[ScoreMap], shape: tuple[int, int]
    ) -> Prediction | None:
        """Segment one object in its crop. A lost object's crop leaves out the others, lest the network pick one.

        A part that emerges from behind another object may have been remembered as background. So an unsure prediction
        is compared with one made without the latest keyframes' memories. That is done only behind tracked objects,
        since an unknown occluder could not be left out of the crop.
        """
        prediction = track.bank.segment(crop if track.matcher else crop.without(others), shape)
        behind = track.is_hidden and any(other.box.meets(crop.grid.window) for other in others)
        if not behind or (prediction and prediction.is_sure) or not self._budget.can_borrow:
            return prediction
        self._budget.borrow(crop.reading_cost)
        afresh = track.bank.segment(crop.without(others), shape, afresh=True)
        better = afresh and afresh.is_sure and not (prediction and prediction.predicted_iou > afresh.predicted_iou)
        return afresh if better else prediction

    def _without_distractor(
        self, scores: ScoreMap, track: Sam2Track, prediction: Prediction, pictures: Sequence[YuvPicture]
    ) -> ScoreMap | None:
        """If the mask has taken in a distractor, give that a track of its own. Return what is left of the mask."""
        if not (suspect := suspect_part(scores, track)):
            return scores
        check = BackwardCheck(suspect, pictures, track.reference, _DISTRACTOR_TILES * self._budget.fewest_tiles)
        if check.leads_to_the_object:
            return scores
        self._budget.borrow(check.plan.cost)
        left = scores.without(suspect)
        entry = MemoryEntry.of(self._network, prediction.crop.without([left]), suspect)
        if not check.finds_another(self._network, entry):
            return scores
        bank = MemoryBank(self._network, entry, 1)
        self._tracks[next(self._distractor_ids)] = distractor = Sam2Track(bank, pictures[-1], suspect)
        distractor.restart(pictures[-1], suspect)
        return left if left.area > _REMNANT * scores.area else None

    def _drop_distractors(self) -> None:
        """Keep only the latest few distractors, while they are visible and an object is lost or near them."""
        objects = [track for i, track in self._tracks.items() if i > 0]
        for rank, i in enumerate(sorted(i for i in self._tracks if i < 0)):
            box = self._tracks[i].predicted.box
            matters = any(
                not track.matcher or track.predicted.box.meets(box.grown(round(box.side))) for track in objects
            )
            if rank >= _MOST_DISTRACTORS or not (self._tracks[i].matcher and matters):
                del self._tracks[i]
