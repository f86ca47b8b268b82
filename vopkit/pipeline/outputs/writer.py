"""What a writer is given: the job once, then an item for each frame in order."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from vopkit.media.frame import Frame
from vopkit.media.masks.reading import decode_label_map
from vopkit.media.video.video import Video
from vopkit.pipeline.propagation.mask_store import StoredLabelMap
from vopkit.pipeline.spec.schema import JobSpec


@dataclass(frozen=True)
class OutputJob:
    spec: JobSpec
    video: Video
    frames: range
    folder: Path
    ids: Sequence[int] = ()  # in place of the specification's: those in an `alpha` job's masks, or a batch

    @property
    def shots(self) -> list[range]:
        start, stop = self.frames.start, self.frames.stop
        cuts = (int(cut) for cut in self.video.index.cuts if start < cut < stop)
        return [range(*pair) for pair in pairwise([start, *cuts, stop])]

    @property
    def object_ids(self) -> list[int]:
        """The objects to write in rising order, even one that is in no frame."""
        return sorted(self.ids or (item.id for item in self.spec.objects))


@dataclass(frozen=True)
class Item:
    """Writers share an item across threads, so none may change its arrays."""

    stored: StoredLabelMap
    decoded: Frame | None

    @cached_property
    def plane(self) -> np.ndarray:
        return decode_label_map(self.stored.png)

    @property
    def frame(self) -> Frame:
        assert self.decoded is not None, "the output must be registered with needs_frames"
        return self.decoded
