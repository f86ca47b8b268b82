"""A video's shots as `vopkit shots` prints them and the API serves them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Literal, Self

from pydantic import BaseModel, Field

from vopkit.media.video.frame_index import FrameIndex


class HardCut(BaseModel):
    kind: Literal["cut"]


class GradualTransition(BaseModel):
    """A dissolve, or a fade through black or white. The new shot's `start` lies within it."""

    kind: Literal["gradual"]
    first: int
    last: int = Field(description="Included.")


class Shot(BaseModel):
    start: int = Field(description="The shot's first frame.")
    end: int = Field(description="The first frame after the shot.")
    start_time: float = Field(description="Seconds from the video's first frame.")
    end_time: float
    transition: HardCut | GradualTransition | None = Field(description="Into this shot; null for the first.")


class ShotList(BaseModel):
    shots: list[Shot] = Field(description="In order. Every frame is in exactly one.")

    @classmethod
    def of(cls, index: FrameIndex) -> Self:
        return cls(shots=list(shots_of(index)))


def shots_of(index: FrameIndex) -> Iterator[Shot]:
    def time_of(frame: int) -> float:
        return round(float(index.times[frame]) if frame < len(index) else index.info.duration or 0.0, 6)

    spans = pairwise([0, *index.cuts, len(index)])
    for (start, end), cut in zip(spans, [None, *index.transitions], strict=True):
        transition: HardCut | GradualTransition | None = None if cut is None else HardCut(kind="cut")
        if cut is not None and cut.first < cut.last:
            transition = GradualTransition(kind="gradual", first=cut.first, last=cut.last)
        yield Shot(start=start, end=end, start_time=time_of(start), end_time=time_of(end), transition=transition)
