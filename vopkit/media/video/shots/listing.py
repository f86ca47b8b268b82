"""A video's shots as `vopkit shots` prints them and the API serves them."""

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
        times = [round(time, 6) for time in (*index.times.tolist(), index.info.duration or 0.0)]
        transitions = [
            GradualTransition(kind="gradual", first=first, last=last) if first < last else HardCut(kind="cut")
            for _, first, last in index.transitions
        ]
        spans = pairwise([0, *index.cuts, len(index)])
        return cls(
            shots=[
                Shot(start=start, end=end, start_time=times[start], end_time=times[end], transition=transition)
                for (start, end), transition in zip(spans, [None, *transitions], strict=True)
            ]
        )
