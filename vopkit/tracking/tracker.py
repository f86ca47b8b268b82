"""What the pipeline asks of a tracker."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.background import BackgroundModels

Point = tuple[float, float]

DOUBT = 0.5  # a mask with less confidence should be looked at


@dataclass(frozen=True)
class Prompt:
    """A rough description of an object, in pixels."""

    box: tuple[float, float, float, float] | None = None
    polygon: Sequence[Point] | None = None
    include: Sequence[Point] = ()
    exclude: Sequence[Point] = ()


class Example(NamedTuple):
    """A frame on which the user has defined an object. It is loaded on demand, since there may be many."""

    object_id: int
    frame: int
    load: Callable[[], tuple[Frame, np.ndarray]]  # the frame, and its plane of all objects


class Tracked(NamedTuple):
    frame: int
    labels: np.ndarray  # the label map: each pixel's object id, or 0
    confidence: dict[int, float]  # from 0 to 1, by object
    stopped: list[int]  # the objects that meet the stop condition here


class Tracker(Protocol):
    @property
    def name(self) -> str: ...

    def with_background(self, backgrounds: BackgroundModels) -> "Tracker":
        """This tracker, with whatever use it can make of a fixed camera's empty scene."""

    def define(self, frame: Frame, prompt: Prompt, prior: np.ndarray) -> np.ndarray:
        """The boolean mask that a prompt with a box or points means. `prior` is the mask that it corrects."""

    def segment_rough(self, frame: Frame, rough: np.ndarray) -> np.ndarray:
        """The boolean mask of the object that the boolean mask `rough` marks roughly."""

    def follow(
        self, start: Frame, plane: np.ndarray, frames: Iterator[Frame], examples: Sequence[Example]
    ) -> Iterator[Tracked]:
        """Carry `plane` from `start` through `frames`, which run forwards or backwards from it.

        The result depends on nothing but the arguments. Each object's examples come most telling first.
        """
