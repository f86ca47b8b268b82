"""The flow tracker, which needs no neural network.

In each frame, every object's score is warped from the frame before (`warp`) and corrected by colour, motion and the
background (`evidence`); a very small object is matched as a whole instead (`template`). The objects then settle their
overlaps and are checked against their appearance models (`object_state`), and those that are lost are searched for
(`redetection`). A watershed draws the label map. Reading the vectors, tracking and drawing each have a
thread.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vopkit.cores import one_blas_thread
from vopkit.media.frame import Frame
from vopkit.threads import read_ahead
from vopkit.tracking.background import BackgroundModels
from vopkit.tracking.motion.block_motion import BlockMotion, no_motion, pictures_with_motion
from vopkit.tracking.outline import Outliner
from vopkit.tracking.picture import YuvPicture
from vopkit.tracking.prompts.by_colour import segment, segment_rough
from vopkit.tracking.protocol import Example, Prompt, Tracked
from vopkit.tracking.scores import ScoreMap
from vopkit.tracking.trackers.flow.evidence import weigh_evidence
from vopkit.tracking.trackers.flow.object_state import Estimate, FlowTrack, resolve_patch_overlaps
from vopkit.tracking.trackers.flow.patch import patches_of
from vopkit.tracking.trackers.flow.preset import FlowPreset
from vopkit.tracking.trackers.flow.redetection import Redetector
from vopkit.tracking.trackers.flow.template import follow_templates
from vopkit.tracking.trackers.flow.warp import warp_patch

_LOG_ODDS = 4  # the log odds that a unit of evidence stands for
_NARROWEST_BAND, _WIDEST_BAND = 0.3, 0.8  # in log odds, on each side of zero
_BAND_PER_PIXEL = 0.08  # how much the band widens for each pixel of change in the projection histograms' spread
_HYSTERESIS = 6.0  # the logit that it takes to change a pixel's label where the picture has not changed


class _FrameResult(NamedTuple):
    picture: YuvPicture
    estimates: dict[int, Estimate]  # of the objects that are visible
    stopped: list[int]


@dataclass(frozen=True)
class FlowTracker:
    """A `Tracker` that warps each mask along optical flow, and corrects it by colour, motion and background."""

    preset: FlowPreset
    backgrounds: BackgroundModels | None = None
    is_neural = False

    @property
    def identity(self) -> str:
        return f"{self.preset}{' with backgrounds' if self.backgrounds else ''}"

    def with_background(self, backgrounds: BackgroundModels) -> "FlowTracker":
        return replace(self, backgrounds=backgrounds)

    def define(self, frame: Frame, prompt: Prompt, prior: np.ndarray) -> np.ndarray:
        return segment(frame, prompt, prior)

    def segment_rough(self, frame: Frame, rough: np.ndarray) -> np.ndarray:
        return segment_rough(YuvPicture(frame), rough)

    def follow(
        self, start: Frame, labels: np.ndarray, frames: Iterator[Frame], examples: Sequence[Example]
    ) -> Iterator[Tracked]:
        first = YuvPicture(start)
        tracks = self._start_tracks(first, labels, examples)
        outliner = Outliner(first, labels, _HYSTERESIS)
        moving = pictures_with_motion(
            start, frames, vectors=self.preset.vectors, reverse_compensation=self.preset.reverse_compensation
        )
        with (
            one_blas_thread(),
            closing(read_ahead(moving)) as pictures,
            closing(read_ahead(self._propagate(first, tracks, pictures), 2)) as results,
        ):
            for picture, estimates, stopped in results:
                confidence = {object_id: estimate.confidence for object_id, estimate in estimates.items()}
                scores = {i: ScoreMap(e.patch.view, _LOG_ODDS * e.patch.logit) for i, e in estimates.items()}
                drawn = outliner.draw(picture, scores, {i: self._band(estimate) for i, estimate in estimates.items()})
                yield Tracked(picture.frame.index, drawn, confidence, stopped, scores)

    def _band(self, estimate: Estimate) -> float:
        return min(_NARROWEST_BAND + _BAND_PER_PIXEL * estimate.spread_change, _WIDEST_BAND) * self.preset.watershed

    def _start_tracks(self, picture: YuvPicture, labels: np.ndarray, examples: Sequence[Example]) -> list[FlowTrack]:
        """Make a track for each object that some example shows. One that `labels` lacks starts as lost."""
        samples, tracks = self.preset.samples, {}
        here = patches_of(picture, labels, {example.object_id for example in examples}, samples)
        shown = {picture.frame.index: here}
        for example in examples:
            if (object_id := example.object_id) not in tracks:
                if example.frame not in shown:
                    frame, its_labels = example.load()
                    wanted = {other.object_id for other in examples if other.frame == example.frame}
                    shown[example.frame] = patches_of(YuvPicture(frame), its_labels, wanted, samples)
                if patch := shown[example.frame].get(object_id):
                    tracks[object_id] = FlowTrack(object_id, patch, here.get(object_id))
        return list(tracks.values())

    def _propagate(
        self, first: YuvPicture, tracks: Sequence[FlowTrack], pictures: Iterator[tuple[YuvPicture, BlockMotion | None]]
    ) -> Iterator[_FrameResult]:
        redetector = Redetector(first, self.preset.samples)
        for picture, motion in pictures:
            motion = motion or no_motion(picture.frame)
            redetector.move_distractors(motion)
            self._advance([track for track in tracks if track.patch], picture, motion)
            redetector.search(picture, tracks)
            estimates = {track.id: estimate for track in tracks if (estimate := track.estimate())}
            yield _FrameResult(
                picture, estimates, [track.id for track in tracks if track.stop_condition.is_met(track.confidence)]
            )

    def _advance(self, tracks: Sequence[FlowTrack], picture: YuvPicture, motion: BlockMotion) -> None:
        """Move the tracks of the visible objects on to the next picture."""
        samples = self.preset.samples_each(len(tracks))
        background = self.backgrounds(picture.frame.index) if self.backgrounds else None
        predictions, patches, matched = {}, {}, {}
        for track in tracks:
            assert track.patch is not None
            if match := follow_templates(track.templates, track.patch, picture, track.velocity):
                patches[track.id], matched[track.id] = match.to_patch(samples), match
                predictions[track.id] = patches[track.id].score
            else:
                warped = warp_patch(track.patch, picture, motion, track.velocity, samples)
                patches[track.id] = weigh_evidence(warped, track.appearance, background, self.preset.weights)
                predictions[track.id] = warped.score
        patches = resolve_patch_overlaps(tracks, predictions, patches)
        for track in tracks:
            own = patches[track.id]
            track.move(own, crowded=any(other is not own and other.box.meets(own.box) for other in patches.values()))
            if track.id in matched:
                track.confirm(matched[track.id])
            else:
                track.check(predictions[track.id])
