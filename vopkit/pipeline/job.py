"""A job on an opened video: what both phases of a run work from."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

from vopkit.media.video.video import Video
from vopkit.pipeline.spec.schema import JobSpec, ObjectSpec


@dataclass(frozen=True)
class VideoJob:
    spec: JobSpec
    video: Video

    @property
    def frames(self) -> range:
        """The numbers of the frames that the job covers."""
        return range(self.spec.start, self.spec.end or len(self.video.index))

    @property
    def shots(self) -> list[range]:
        """The job's frames, split at each cut."""
        start, stop = self.frames.start, self.frames.stop
        cuts = (cut for cut in self.video.index.cuts if start < cut < stop)
        return [range(*pair) for pair in pairwise([start, *cuts, stop])]

    def clear_frames(self, shot: range) -> range:
        """A shot without the frames of a dissolve or a fade at its ends, unless that leaves none."""
        start, stop = shot.start, shot.stop
        for transition in self.video.index.gradual:
            if transition.first <= shot.start <= transition.last:
                start = transition.last + 1
            if transition.first <= shot[-1] <= transition.last:
                stop = transition.first
        return range(start, stop) or shot

    def with_objects(self, objects: list[ObjectSpec]) -> Self:
        return replace(self, spec=self.spec.model_copy(update={"objects": objects}))
