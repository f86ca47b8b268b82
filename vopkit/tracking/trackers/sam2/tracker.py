"""The SAM 2 tracker: the network segments the objects in a few keyframes, and motion fills in the frames between.

`keyframes` decides when to run the network, within a `budget`, and `object_state` where. The network reads a foveated
crop (`crops`), conditioned on each object's `memory_bank`, and `distractors` resolves overlapping predictions. On other
threads, the frames since the keyframe before are then filled in (`interpolation`) and drawn.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from copy import copy
from functools import partial
from itertools import chain

import numpy as np

from vopkit.cores import one_blas_thread
from vopkit.media.frame import Frame
from vopkit.models.registry import SAM2
from vopkit.models.sam2.network import Sam2
from vopkit.threads import read_ahead
from vopkit.tracking.background import BackgroundModels
from vopkit.tracking.geometry import measure_objects
from vopkit.tracking.motion.block_motion import pictures_with_motion
from vopkit.tracking.outline import Outliner
from vopkit.tracking.picture import YuvPicture
from vopkit.tracking.prompts.by_sam2 import Sam2Segmenter
from vopkit.tracking.protocol import Example, Prompt, StopCondition, Tracked
from vopkit.tracking.scores import ScoreMap
from vopkit.tracking.trackers.sam2.budget import work_for
from vopkit.tracking.trackers.sam2.crops import CropPlan, SearchRegion
from vopkit.tracking.trackers.sam2.interpolation import interpolate_span
from vopkit.tracking.trackers.sam2.keyframes import Detection, ForwardPass
from vopkit.tracking.trackers.sam2.memory_bank import MemoryBank, MemoryEntry
from vopkit.tracking.trackers.sam2.object_state import ReferenceFrame, Sam2Track
from vopkit.tracking.trackers.sam2.preset import Sam2Preset

_BAND = 0.25  # the watershed decides the pixels whose logit is nearer to zero than this
_HYSTERESIS = 1.5  # the logit that it takes to change a pixel's label where the picture has not changed
_BACKGROUND_WEIGHT = 5.0  # the logit for a unit of evidence from a fixed camera's background model
_FOR_THE_OBJECT = 0.1  # the cap on that evidence in the object's favour, since a shadow differs from the model too
_CALIBRATION = 1.35  # the power to which a confidence is raised, since the network overrates its poor masks
_PROMPT_TILES = 0.65  # the tiles for a prompt's crop, as a share of the preset's `most_tiles`
_USUAL_CONFIDENCE = 0.9  # the confidence in a starting mask that was tracked, not prompted


class Sam2Tracker:
    """A `Tracker` that segments keyframes with SAM 2, and interpolates the masks between them."""

    is_neural = True

    def __init__(self, preset: Sam2Preset, network: Sam2) -> None:
        self._preset, self._network = preset, network
        self._segmenter = Sam2Segmenter(network)
        self._backgrounds: BackgroundModels = lambda frame: None
        self.identity = f"{preset} {SAM2.sha256}"

    def with_background(self, backgrounds: BackgroundModels) -> "Sam2Tracker":
        tracker = copy(self)
        tracker._backgrounds, tracker.identity = backgrounds, f"{self.identity} with backgrounds"
        return tracker

    def define(self, frame: Frame, prompt: Prompt, prior: np.ndarray) -> np.ndarray:
        return self._segmenter.define(frame, prompt, prior)

    def segment_rough(self, frame: Frame, rough: np.ndarray) -> np.ndarray:
        return self._segmenter.segment_rough(frame, rough)

    def follow(
        self, start: Frame, labels: np.ndarray, frames: Iterator[Frame], examples: Sequence[Example]
    ) -> Iterator[Tracked]:
        moving = pictures_with_motion(
            start, frames, vectors=self._preset.vectors, reverse_compensation=self._preset.reverse_compensation
        )
        with (
            one_blas_thread(),
            ThreadPoolExecutor(1, "memory-encoder") as pool,
            closing(read_ahead(moving)) as steps,
        ):
            picture = YuvPicture(start)
            tracks, first = _KnownFrames(self._network, self._preset, picture, labels, examples).start_tracks()
            samples = self._preset.samples * work_for(len(tracks)) / max(len(tracks), 1)
            outliner, band = Outliner(picture, labels, _HYSTERESIS), _BAND if self._preset.watershed else 0.0
            conditions = {i: StopCondition(lost=i not in first) for i in tracks}
            forward = ForwardPass(self._network, self._preset, tracks, self._backgrounds, pool)
            with closing(read_ahead(forward.spans(picture, first, steps), 1)) as spans:
                for picture, detections in chain.from_iterable(interpolate_span(span, samples) for span in spans):
                    scores = {
                        i: self._beside_background(picture, detection.scores) for i, detection in detections.items()
                    }
                    confidence = {i: detection.confidence**_CALIBRATION for i, detection in detections.items()}
                    drawn = outliner.draw(picture, scores, dict.fromkeys(scores, band))
                    stopped = [i for i, condition in conditions.items() if condition.is_met(confidence.get(i, 0))]
                    yield Tracked(picture.frame.index, drawn, confidence, stopped, scores)

    def _beside_background(self, picture: YuvPicture, scores: ScoreMap) -> ScoreMap:
        """Add the evidence of a fixed camera's background model to the scores, which helps to place the outline."""
        if not (background := self._backgrounds(picture.frame.index)):
            return scores
        evidence = np.minimum(background.change(picture, scores.view), _FOR_THE_OBJECT) * background.trust(scores.view)
        return ScoreMap(scores.view, scores.logits + np.float32(_BACKGROUND_WEIGHT) * evidence)


class _KnownFrames:
    """The start and the examples. Each frame is loaded and encoded at most once, for all the objects that it is for."""

    def __init__(
        self, network: Sam2, preset: Sam2Preset, start: YuvPicture, labels: np.ndarray, examples: Sequence[Example]
    ) -> None:
        self._network, self._preset, self._examples = network, preset, examples
        self._object_ids, self._start = sorted({example.object_id for example in examples}), start.frame.index
        self._loaded = {self._start: (start, _score_maps(labels, self._object_ids))}
        self._remembered: dict[int, dict[int, MemoryEntry]] = defaultdict(dict)

    def start_tracks(self) -> tuple[dict[int, Sam2Track], dict[int, Detection]]:
        """Return a track for each object that some prompt shows, and the detections of those in the start frame."""
        tracks = {i: track for i in self._object_ids if (track := self._start_track(i))}
        prompted = {example.object_id for example in self._examples if example.frame == self._start}
        shown = {i: scores for i, scores in self._loaded[self._start][1].items() if i in tracks}
        return tracks, {
            i: Detection(scores, 1.0 if i in prompted else _USUAL_CONFIDENCE) for i, scores in shown.items()
        }

    def _start_track(self, object_id: int) -> Sam2Track | None:
        """Start a track from the object's first usable prompt, and update it with the masks that are known since."""
        own = [example for example in self._examples if example.object_id == object_id]
        prompt = next((one for one in own if one.prompted and object_id in self._load(one)[1]), None)
        if prompt is None:
            return None
        picture, masks = self._load(prompt)
        bank = MemoryBank(self._network, self._remember(prompt.frame, object_id), self._preset.memories)
        track = Sam2Track(bank, picture, masks[object_id])
        sighted = [self._load(example) for example in own if not example.prompted]
        for picture, masks in [*sighted, self._loaded[self._start]]:
            number = picture.frame.index
            if object_id in masks:
                whole = track.restart(picture, masks[object_id])
                if number != prompt.frame:
                    bank.add(partial(self._remember, number, object_id), whole=whole)
            else:
                track.lose()
                if not sighted:
                    track.reference = ReferenceFrame(picture, None)
        return track

    def _load(self, example: Example) -> tuple[YuvPicture, Mapping[int, ScoreMap]]:
        if example.frame not in self._loaded:
            frame, labels = example.load()
            ids = {other.object_id for other in self._examples if other.frame == example.frame}
            self._loaded[example.frame] = YuvPicture(frame), _score_maps(labels, ids)
        return self._loaded[example.frame]

    def _remember(self, number: int, object_id: int) -> MemoryEntry:
        if number not in self._remembered:
            (picture, masks), objects = self._loaded[number], len(self._object_ids)
            tiles = _PROMPT_TILES * self._preset.most_tiles * (work_for(objects) / objects) ** 0.5
            regions = {i: SearchRegion.around(scores.hull(), picture.shape, tiles) for i, scores in masks.items()}
            for i, crop in CropPlan(regions, picture.shape).encode(self._network, picture).items():
                self._remembered[number][i] = MemoryEntry.of(self._network, crop, masks[i])
        return self._remembered[number][object_id]


def _score_maps(labels: np.ndarray, object_ids: Collection[int]) -> dict[int, ScoreMap]:
    windows = {i: extent.window.padded(4, labels.shape) for i, extent in measure_objects(labels).items()}
    return {i: ScoreMap.of_mask(labels[window.slices] == i, window) for i, window in windows.items() if i in object_ids}
