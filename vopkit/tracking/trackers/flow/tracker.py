"""The parts put together. Reading the vectors, the forward pass and drawing each have a thread."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from vopkit.media.frame import Frame
from vopkit.threads import read_ahead
from vopkit.tracking.background import BackgroundModels
from vopkit.tracking.picture import Picture
from vopkit.tracking.prompts.by_colour import segment, segment_rough
from vopkit.tracking.tracker import Example, Prompt, Tracked
from vopkit.tracking.trackers.flow.forward import track_forward, with_motion
from vopkit.tracking.trackers.flow.outlines import Outliner
from vopkit.tracking.trackers.flow.patch import patches_of
from vopkit.tracking.trackers.flow.preset import FlowPreset
from vopkit.tracking.trackers.flow.sight import Sight
from vopkit.tracking.trackers.flow.track import Track


@dataclass(frozen=True)
class FlowTracker:
    name: str
    preset: FlowPreset
    backgrounds: BackgroundModels = lambda frame: None

    def with_background(self, backgrounds: BackgroundModels) -> "FlowTracker":
        return replace(self, name=f"{self.name} with backgrounds", backgrounds=backgrounds)

    def define(self, frame: Frame, prompt: Prompt, prior: np.ndarray) -> np.ndarray:
        return segment(frame, prompt, prior)

    def segment_rough(self, frame: Frame, rough: np.ndarray) -> np.ndarray:
        return segment_rough(Picture(frame), rough)

    def follow(
        self, start: Frame, plane: np.ndarray, frames: Iterator[Frame], examples: Sequence[Example]
    ) -> Iterator[Tracked]:
        picture = Picture(start)
        tracks = self._tracks(picture, plane, examples)
        outliner = Outliner(picture, plane, watershed=self.preset.watershed)
        with (
            threadpool_limits(1, "blas"),
            closing(read_ahead(with_motion(start, frames, self.preset))) as pictures,
            closing(
                read_ahead(track_forward(picture, tracks, pictures, Sight(), self.preset, self.backgrounds), 2)
            ) as steps,
        ):
            for step in steps:
                confidence = {i: outcome.confidence for i, outcome in step.outcomes.items()}
                yield Tracked(
                    step.picture.frame.index, outliner.draw(step.picture, step.outcomes), confidence, step.stopped
                )

    def _tracks(self, picture: Picture, plane: np.ndarray, examples: Sequence[Example]) -> list[Track]:
        """One for each object that some example shows."""
        samples, tracks = self.preset.samples, {}
        here = patches_of(picture, plane, {example.object_id for example in examples}, samples)
        shown = {picture.frame.index: here}
        for example in examples:
            if (object_id := example.object_id) not in tracks:
                if example.frame not in shown:
                    frame, its_plane = example.load()
                    wanted = {other.object_id for other in examples if other.frame == example.frame}
                    shown[example.frame] = patches_of(Picture(frame), its_plane, wanted, samples)
                if patch := shown[example.frame].get(object_id):
                    tracks[object_id] = Track(object_id, patch, here.get(object_id))
        return list(tracks.values())
