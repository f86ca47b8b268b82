"""What the pipeline asks of a tracker."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple, Protocol

import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.background import BackgroundModels
from vopkit.tracking.scores import ScoreMap

Point = tuple[float, float]

DOUBT = 0.5  # a mask with less confidence should be looked at
_DEEP_DOUBT = 0.3


@dataclass(frozen=True)
class Prompt:
    """A rough description of an object, in pixels."""

    box: tuple[float, float, float, float] | None = None
    polygon: Sequence[Point] | None = None
    include: Sequence[Point] = ()
    exclude: Sequence[Point] = ()


class Example(NamedTuple):
    """A frame whose mask of an object is known. It is loaded on demand, since there may be many."""

    object_id: int
    frame: int
    load: Callable[[], tuple[Frame, np.ndarray]]  # the frame, and its label map of all objects
    prompted: bool = True  # or else it is the last frame so far in which the object was tracked whole


class Tracked(NamedTuple):
    frame: int
    labels: np.ndarray  # the label map: each pixel's object id, or 0
    confidence: dict[int, float]  # from 0 to 1, by object
    stopped: list[int]  # the objects that meet the stop condition here
    scores: Mapping[int, ScoreMap] = MappingProxyType({})  # the soft masks behind the labels, if the tracker has any


class StopCondition:
    """When to ask the user about an object: once each time that it is lost or in deep doubt."""

    def __init__(self, *, lost: bool) -> None:
        self._asked = lost

    def is_met(self, confidence: float) -> bool:
        """Call it for each frame, with 0 for an object that is lost."""
        asked, self._asked = self._asked, confidence < (DOUBT if self._asked else _DEEP_DOUBT)
        return self._asked and not asked


class Tracker(Protocol):
    @property
    def identity(self) -> str:
        """All that decides its results beside their inputs: its method, its preset and its model."""

    @property
    def is_neural(self) -> bool:
        """Whether it knows what objects look like, and does not go by colour and motion alone."""

    def with_background(self, backgrounds: BackgroundModels) -> "Tracker":
        """This tracker, with whatever use it can make of a fixed camera's empty scene."""

    def define(self, frame: Frame, prompt: Prompt, prior: np.ndarray) -> np.ndarray:
        """The boolean mask that a prompt with a box or points means. `prior` is the mask that it corrects."""

    def segment_rough(self, frame: Frame, rough: np.ndarray) -> np.ndarray:
        """The boolean mask of the object that the boolean mask `rough` marks roughly; empty if it sees none."""

    def follow(
        self, start: Frame, labels: np.ndarray, frames: Iterator[Frame], examples: Sequence[Example]
    ) -> Iterator[Tracked]:
        """Propagate `labels` from `start` through `frames`, which run forwards or backwards from it.

        The result depends on nothing but the arguments. Each object's prompts come most telling first.
        """
