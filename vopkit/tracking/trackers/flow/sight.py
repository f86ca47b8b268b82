"""The two ways to tell what an object is: by its colours alone, or with the network's features as well."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, Future
from typing import Protocol

import numpy as np

from vopkit.tracking.colour import colour_bins, histogram_evidence
from vopkit.tracking.geometry import Window
from vopkit.tracking.network import Network
from vopkit.tracking.picture import Picture, View
from vopkit.tracking.tracker import Example
from vopkit.tracking.trackers.flow.appearance import Appearance
from vopkit.tracking.trackers.flow.evidence import Evidence, add_features, sharpened
from vopkit.tracking.trackers.flow.patch import Patch, blur, patches_of
from vopkit.tracking.trackers.flow.settings import Effort
from vopkit.tracking.trackers.flow.tokens import WIDE, Tokens, read_objects, read_window
from vopkit.tracking.trackers.flow.track import Standard, Track

_SURE_ANSWER, _LEAST_FOUND_LIKENESS = 0.15, 0.3
_LESSON_GAP = 3  # frames; a model that learns from each soon repeats its own mistakes
_EARLIER_PROMPT_WEIGHT = 0.2  # so that a correction outranks what it contradicts


class Sight(Protocol):
    standard: Standard

    def decide(self, evidence: Mapping[int, Evidence]) -> dict[int, Patch]:
        """Each object's patch on an anchor frame."""

    def learn(self, tracks: Sequence[Track]) -> None:
        """From the frame that was last decided, now that the tracks have been checked."""

    def survey(self, picture: Picture, view: View, tracks: Sequence[Track]) -> list[np.ndarray]:
        """For each track, an array on `view` that is positive wherever something looks like its object."""

    def recognise(self, track: Track, candidate: Patch) -> Patch | None:
        """Look closely at what a survey found."""


class ColourSight:
    standard = Standard(least_likeness=0.45, likeness=0.6, firmness=0.5)

    def decide(self, evidence: Mapping[int, Evidence]) -> dict[int, Patch]:
        return {object_id: item.guess for object_id, item in evidence.items()}

    def learn(self, tracks: Sequence[Track]) -> None:
        """Each track keeps its own palette."""

    def survey(self, picture: Picture, view: View, tracks: Sequence[Track]) -> list[np.ndarray]:
        bins = colour_bins(picture.sample(view))
        return [blur(histogram_evidence(_among_all(track), bins, 1e-4), 1.5) - 0.2 for track in tracks]

    def recognise(self, track: Track, candidate: Patch) -> Patch | None:
        logit = 0.5 * candidate.score + histogram_evidence(_among_all(track), candidate.bins, 1e-4)
        patch = candidate.with_logit(sharpened(logit, candidate.image))
        return patch if 0.2 < patch.area / track.usual_area < 4 and track.likeness(patch) > 0.75 else None


def _among_all(track: Track) -> np.ndarray:
    """The object's colours beside those of the whole prompted picture, leaving room for a few look-alikes."""
    example = track.example
    own = track.palette[0] * (4 * example.area / example.picture.whole.side**2 / track.palette[0].sum())
    return np.stack([own, track.other_colours]).astype(np.float32)


class FeatureSight:
    standard = Standard(least_likeness=0.1, likeness=0.2, firmness=1.4)

    def __init__(self, network: Network, effort: Effort, examples: Sequence[Example], background: Executor) -> None:
        self._network, self._tokens, self._background = network, effort.tokens, background
        self._crops: list[Tokens] = []
        self._last_lesson = -_LESSON_GAP
        self._learning: list[Future[None]] = []
        by_object: dict[int, list[Example]] = defaultdict(list)
        for example in examples:
            by_object[example.object_id].append(example)
        groups: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for object_id, own in by_object.items():
            groups[tuple(example.frame for example in own)].append(object_id)
        self._models = [self._train(ids, by_object[ids[0]], effort.samples) for ids in groups.values()]
        self._model_of = {object_id: model for model in self._models for object_id in model.object_ids}

    def _train(self, object_ids: list[int], examples: list[Example], samples: int) -> Appearance:
        model, marked = Appearance(object_ids), False
        for example in examples:
            frame, plane = example.load()
            picture = Picture(frame)
            patches = patches_of(picture, plane, object_ids, 4 * samples)
            weight = _EARLIER_PROMPT_WEIGHT if marked else 1.0
            if present := list(patches.values()):
                crops = read_objects(self._network, present, self._tokens)
                if not marked:
                    crops += read_objects(self._network, present, self._tokens, WIDE)
                    model.learn_prompt([self._read(picture, picture.whole)], patches, _EARLIER_PROMPT_WEIGHT)
                marked = True
            else:
                crops, weight = [self._read(picture, picture.whole)], _EARLIER_PROMPT_WEIGHT
            model.learn_prompt(crops, patches, weight)
        model.fit()
        return model

    def _read(self, picture: Picture, window: Window) -> Tokens:
        return read_window(self._network, picture, window, self._tokens)

    def _answer(self, crops: list[Tokens], object_id: int, view: View, rivals: list[int] | None = None) -> np.ndarray:
        while self._learning:
            self._learning.pop().result()
        return self._model_of[object_id].answer(crops, object_id, view, self._model_of if rivals is None else rivals)

    def decide(self, evidence: Mapping[int, Evidence]) -> dict[int, Patch]:
        expected = [item.expected() for item in evidence.values()]
        self._crops = read_objects(self._network, expected, self._tokens) if evidence else []
        patches = {}
        for object_id, item in evidence.items():
            rivals = [i for i, other in evidence.items() if other.carried.view.window.meets(item.carried.box)]
            patches[object_id] = item.with_features(self._answer(self._crops, object_id, item.carried.view, rivals))
        return patches

    def learn(self, tracks: Sequence[Track]) -> None:
        sure = {track.id: track.patch for track in tracks if track.patch and track.is_sure}
        number = next((patch.picture.frame.index for patch in sure.values()), None)
        if number is None or abs(number - self._last_lesson) < _LESSON_GAP:
            return
        self._last_lesson = number
        for model in self._models:
            if sure.keys() & model.object_ids:
                self._learning.append(self._background.submit(model.learn_recent, self._crops, sure))

    def survey(self, picture: Picture, view: View, tracks: Sequence[Track]) -> list[np.ndarray]:
        crops = [self._read(picture, view.window)]
        return [self._answer(crops, track.id, view) + 0.2 for track in tracks]

    def recognise(self, track: Track, candidate: Patch) -> Patch | None:
        answer = self._answer(read_objects(self._network, [candidate], self._tokens // 2), track.id, candidate.view)
        patch = candidate.with_logit(add_features(0.2 * candidate.score, answer, candidate))
        if patch.area < 0.1 * track.usual_area:
            return None
        return (
            patch
            if answer[patch.mask].mean() > _SURE_ANSWER and track.likeness(patch) > _LEAST_FOUND_LIKENESS
            else None
        )
