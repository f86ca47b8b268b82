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
from vopkit.tracking.picture import Picture
from vopkit.tracking.scores import ScoreMap
from vopkit.tracking.trackers.sam2.budget import Budget
from vopkit.tracking.trackers.sam2.crops import Crop, CropPlan, Region
from vopkit.tracking.trackers.sam2.distractors import LookBack, pieces_by_nearness, resolve_overlaps, suspect_part
from vopkit.tracking.trackers.sam2.memory_bank import Answer, MemoryBank, Remembered
from vopkit.tracking.trackers.sam2.object_state import Track
from vopkit.tracking.trackers.sam2.preset import Sam2Preset

_SECOND_LOOK = 1.5  # how much wider it is
_MOST_DISTRACTORS = 2
_DISTRACTOR_TILES = 0.6  # of an object's
_REMNANT = 0.1  # of a mask: no more than its rim is left when a look-alike has been taken out
_STILL = 0.7  # of a mask: if so much is like a fixed camera's empty scene, it is a piece of that


class Sighting(NamedTuple):
    """Of one object in one frame."""

    scores: ScoreMap
    confidence: float


class Span(NamedTuple):
    """The frames from one keyframe to the next, both included."""

    pictures: list[Picture]
    motions: list[BlockMotion | None]  # from each picture after the first to the one before it
    paths: dict[int, np.ndarray]  # (pictures, 2): the predicted offsets of the objects that are in sight in the first
    first: dict[int, Sighting]
    last: dict[int, Sighting]


class ForwardPass:
    """Objects have their ids, and distractors negative ones."""

    def __init__(
        self,
        network: Sam2,
        preset: Sam2Preset,
        tracks: Mapping[int, Track],
        backgrounds: BackgroundModels,
        pool: Executor,
    ) -> None:
        self._network, self._longest_gap, self._backgrounds = network, preset.longest_gap, backgrounds
        self._pool = pool  # for the memory encoder
        self._tracks, self._distractor_ids = dict(tracks), count(-1, -1)
        self._budget = Budget(preset, len(tracks))

    def spans(
        self, start: Picture, first: dict[int, Sighting], steps: Iterator[tuple[Picture, BlockMotion | None]]
    ) -> Iterator[Span]:
        """`first` is what `start` shows. Each step is a picture, and the motion from it to the one before."""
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
                paths = {i: np.array(track.path.offsets) for i, track in self._tracks.items() if track.path}
                last = self._keyframe(pictures)
                yield Span(pictures, motions, paths, first, last)
                pictures, motions, first = pictures[-1:], [], last

    def _is_due(self, gap: int, shape: tuple[int, int]) -> bool:
        if gap >= self._longest_gap:
            return True
        needed = any(track.need >= 1 for track in self._tracks.values())
        return needed and self._budget.allows_keyframe(partial(self._plan, shape))

    def _plan(self, shape: tuple[int, int], tiles: float) -> CropPlan:
        shares = {i: 1 if i > 0 else _DISTRACTOR_TILES for i in self._tracks}
        return CropPlan({i: track.region(shape, tiles * shares[i]) for i, track in self._tracks.items()}, shape)

    def _keyframe(self, pictures: Sequence[Picture]) -> dict[int, Sighting]:
        """Find the objects in the last of the pictures since the keyframe before."""
        picture = pictures[-1]
        answers = self._segment(picture, self._budget.spend(partial(self._plan, picture.shape)))
        again = {i: region for i, answer in answers.items() if (region := self._second_look(i, answer, picture.shape))}
        second = CropPlan(again, picture.shape)
        self._budget.borrow(second.cost)
        answers = {i: answer for i, answer in answers.items() if i not in again or answer.is_sure}
        answers |= {i: new for i, new in self._segment(picture, second).items() if new.is_sure or i not in answers}
        claims = {i: answer.scores for i, answer in answers.items() if self._is_credible(i, answer, picture)}
        masks = resolve_overlaps(claims, self._tracks)
        sightings = {}
        for i, track in list(self._tracks.items()):
            scores = masks.get(i)
            if scores and i > 0:
                scores = self._without_look_alike(scores, track, answers[i], pictures)
            if not scores:
                track.lose()
                continue
            answer = answers[i]
            if i > 0:
                sightings[i] = Sighting(scores, track.judge(answer, picture, scores))
            others = [mask for other, mask in masks.items() if 0 < other != i]
            memory = self._pool.submit(Remembered.of, self._network, answer.crop, scores, answer.pointer)
            track.bank.add(memory.result, whole=track.see(picture, scores, answer.predicted_iou, others))
        self._drop_distractors()
        return sightings

    def _is_credible(self, object_id: int, answer: Answer, picture: Picture) -> bool:
        if background := self._backgrounds(picture.frame.index):
            view, mask = answer.scores.view, answer.scores.mask
            if np.mean((background.trust(view) * (background.change(picture, view) < 0))[mask]) > _STILL:
                return False
        return self._tracks[object_id].may_be(answer, picture)

    def _second_look(self, object_id: int, answer: Answer, shape: tuple[int, int]) -> Region | None:
        """Where to look again: at its proper scale, if the object was lost; or at all of it, if it was cut off."""
        track, scores, affordable = self._tracks[object_id], answer.scores, self._budget.can_borrow
        if track.path:
            wanted = object_id > 0 and answer.is_cut_off and affordable
        else:
            scores = pieces_by_nearness(scores, track)[0]
            wanted = track.is_of_its_size(scores) and (answer.object_score > 0 or affordable)
        return Region.around(scores.hull(), shape, self._budget.fewest_tiles, _SECOND_LOOK) if wanted else None

    def _segment(self, picture: Picture, plan: CropPlan) -> dict[int, Answer]:
        answers: dict[int, Answer] = {}
        crops = plan.encode(self._network, picture)
        for i in sorted(crops, key=lambda i: self._tracks[i].is_hidden):
            in_sight = [answer.scores for other, answer in answers.items() if not self._tracks[other].is_hidden]
            if answer := self._answer(self._tracks[i], crops[i], in_sight, picture.shape):
                answers[i] = answer
        return answers

    def _answer(self, track: Track, crop: Crop, others: Sequence[ScoreMap], shape: tuple[int, int]) -> Answer | None:
        """A lost object is not shown the others, or the network would settle for one of them.

        What comes out from behind one of them may have been remembered as background. So an unsure answer is weighed
        against one that owes nothing to the latest keyframes. An unknown occluder could not be left out of that.
        """
        answer = track.bank.segment(crop if track.path else crop.without(others), shape)
        behind = track.is_hidden and any(other.box.meets(crop.grid.window) for other in others)
        if not behind or (answer and answer.is_sure) or not self._budget.can_borrow:
            return answer
        self._budget.borrow(crop.reading_cost)
        afresh = track.bank.segment(crop.without(others), shape, afresh=True)
        better = afresh and afresh.is_sure and not (answer and answer.predicted_iou > afresh.predicted_iou)
        return afresh if better else answer

    def _without_look_alike(
        self, scores: ScoreMap, track: Track, answer: Answer, pictures: Sequence[Picture]
    ) -> ScoreMap | None:
        """If the mask has taken in a look-alike, give that a track of its own. Return what is left."""
        if not (suspect := suspect_part(scores, track)):
            return scores
        look_back = LookBack(suspect, pictures, track.reference, _DISTRACTOR_TILES * self._budget.fewest_tiles)
        if look_back.leads_to_the_object:
            return scores
        self._budget.borrow(look_back.plan.cost)
        left = scores.without(suspect)
        remembered = Remembered.of(self._network, answer.crop.without([left]), suspect)
        if not look_back.finds_another(self._network, remembered):
            return scores
        bank = MemoryBank(self._network, [remembered], 1)
        self._tracks[next(self._distractor_ids)] = distractor = Track(bank, pictures[-1], suspect)
        distractor.restart(pictures[-1], suspect)
        return left if left.area > _REMNANT * scores.area else None

    def _drop_distractors(self) -> None:
        """Keep the latest few, while they are in sight and an object is lost or near them."""
        objects = [track for i, track in self._tracks.items() if i > 0]
        for rank, i in enumerate(sorted(i for i in self._tracks if i < 0)):
            box = self._tracks[i].predicted.box
            matters = any(not track.path or track.predicted.box.meets(box.grown(round(box.side))) for track in objects)
            if rank >= _MOST_DISTRACTORS or not (self._tracks[i].path and matters):
                del self._tracks[i]
