"""The interface of an output's writer: it is given the job once, then an item for each frame in order."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from vopkit.media.frame import Frame
from vopkit.pipeline.job import VideoJob
from vopkit.pipeline.propagation.mask_store import StoredLabelMap

if TYPE_CHECKING:
    from vopkit.matting.mattes import Matte


@dataclass(frozen=True)
class OutputJob(VideoJob):
    folder: Path  # the package's
    object_ids: Sequence[int]  # the objects to write in rising order, even one that is in no frame
    warnings: list[str] = field(default_factory=list)  # for the manifest; writers append to it, from any thread


@dataclass(frozen=True)
class Item:
    """One frame's masks and picture. Writers share an item across threads, so none may change its arrays."""

    stored: StoredLabelMap
    decoded: Frame | None
    mattes: "Mapping[int, Matte] | None" = None  # with `matte`, for outputs that have `edges`; see edges.py

    @cached_property
    def labels(self) -> np.ndarray:
        """The (height, width) uint8 label map: each pixel's object id, or 0."""
        return self.stored.unpack()

    @property
    def frame(self) -> Frame:
        assert self.decoded is not None, "the output must be registered with needs_frames"
        return self.decoded


class Writer(Protocol):
    """Writes one output's files, on a thread of its own. Name it in `vopkit.pipeline.outputs.OUTPUTS`.

    Args:
        job: The specification, the video, the objects, and the folder to write to.
        items: An item for each of `job.frames`. Keep only a few, so that memory does not grow with the video.

    Example:
        >>> def write_areas(job, items):
        ...     for item in items:
        ...         print(item.stored.frame, np.count_nonzero(item.labels))
        >>> stored = StoredLabelMap.pack(7, np.eye(4, dtype=np.uint8), confidence={}, stopped=[])
        >>> write_areas(None, iter([Item(stored, None)]))
        7 4
    """

    def __call__(self, job: OutputJob, items: Iterator[Item], /) -> None: ...
