"""The parts put together. Reading the vectors, the forward pass, learning and drawing each have a thread."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from vopkit.media.frame import Frame
from vopkit.threads import read_ahead
from vopkit.tracking.background import Backdrops
from vopkit.tracking.network import Network
from vopkit.tracking.picture import Picture
from vopkit.tracking.prompts.by_colour import segment
from vopkit.tracking.tracker import Example, Prompt, Tracked
from vopkit.tracking.trackers.flow.backward import blend_run
from vopkit.tracking.trackers.flow.forward import track_forward, with_motion
from vopkit.tracking.trackers.flow.outlines import Outliner
from vopkit.tracking.trackers.flow.patch import patches_of
from vopkit.tracking.trackers.flow.settings import Effort
from vopkit.tracking.trackers.flow.sight import ColourSight, FeatureSight, Sight
from vopkit.tracking.trackers.flow.track import Track


@dataclass(frozen=True)
class Follower:
    name: str
    effort: Effort
    network: Network | None
    backdrops: Backdrops = lambda frame: None

    def knowing(self, backdrops: Backdrops) -> "Follower":
        return replace(self, name=f"{self.name} with backdrops", backdrops=backdrops)

    def define(self, frame: Frame, prompt: Prompt, prior: np.ndarray) -> np.ndarray:
        return segment(frame, prompt, prior, self.network)

    def follow(
        self, start: Frame, plane: np.ndarray, frames: Iterator[Frame], examples: Sequence[Example]
    ) -> Iterator[Tracked]:
        picture = Picture(start)
        tracks = self._tracks(picture, plane, examples)
        outliner = Outliner(picture, plane, watershed=self.effort.watershed)
        # Idle BLAS threads spin, and would take the cores from the network.
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(1, "learning") as background:
            sight: Sight = ColourSight()
            if self.network and tracks:
                sight = FeatureSight(self.network, self.effort, examples, background)
            with (
                closing(read_ahead(with_motion(start, frames, self.effort))) as pictures,
                closing(
                    read_ahead(track_forward(picture, tracks, pictures, sight, self.effort, self.backdrops), 2)
                ) as runs,
            ):
                for run in runs:
                    blend_run(run)
                    for step in run:
                        confidence = {i: outcome.confidence for i, outcome in step.outcomes.items()}
                        drawn = outliner.draw(step.picture, step.outcomes)
                        yield Tracked(step.picture.frame.index, drawn, confidence, step.stopped)

    def _tracks(self, picture: Picture, plane: np.ndarray, examples: Sequence[Example]) -> list[Track]:
        """One for each object that some example shows."""
        samples, tracks = self.effort.samples, {}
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
