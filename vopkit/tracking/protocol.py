"""The `Tracker` protocol, which is all that the pipeline asks of a tracker, and the types that it exchanges."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple, Protocol

import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.background import BackgroundModels
from vopkit.tracking.scores import ScoreMap

Point = tuple[float, float]

DOUBT = 0.5  # a person should check a mask whose confidence is below this
_DEEP_DOUBT = 0.3  # the confidence below which the stop condition is met


@dataclass(frozen=True)
class Prompt:
    """A user's rough description of an object, in pixels.

    `box` is x, y, width and height. The points in `include` lie on the object, and those in `exclude` do not.
    """

    box: tuple[float, float, float, float] | None = None
    polygon: Sequence[Point] | None = None
    include: Sequence[Point] = ()
    exclude: Sequence[Point] = ()


class Example(NamedTuple):
    """A frame in which an object's mask is known. It is loaded on demand, since there may be many."""

    object_id: int
    frame: int
    load: Callable[[], tuple[Frame, np.ndarray]]  # the frame, and its label map of all objects
    prompted: bool = True  # or else it is the last frame so far in which the object was tracked whole


class Tracked(NamedTuple):
    """A tracker's result for one frame."""

    frame: int
    labels: np.ndarray  # the label map: each pixel's object id, or 0
    confidence: dict[int, float]  # from 0 to 1, by object
    stopped: list[int]  # the objects that meet the stop condition here
    scores: Mapping[int, ScoreMap] = MappingProxyType({})  # the soft masks behind the labels, if the tracker has any


class StopCondition:
    """Decides when to ask the user about an object: once each time that it is lost or its confidence collapses."""

    def __init__(self, *, lost: bool) -> None:
        self._asked = lost

    def is_met(self, confidence: float) -> bool:
        """Tell whether to ask at this frame. Call it once for each frame, with 0 for an object that is lost."""
        asked, self._asked = self._asked, confidence < (DOUBT if self._asked else _DEEP_DOUBT)
        return self._asked and not asked


class Tracker(Protocol):
    """A method that defines objects from prompts and propagates their masks through a shot.

    Masks are boolean (height, width) arrays. A label map is a uint8 (height, width) array of object ids, with 0 for the
    background. To offer a new tracker to users, name it in `vopkit.tracking.presets`.

    Example:
        The smallest tracker takes a box as it is, and assumes that nothing moves.

        >>> from vopkit.tracking.prompts import box_window
        >>> class StillTracker:
        ...     identity, is_neural = "still", False
        ...
        ...     def with_background(self, backgrounds):
        ...         return self
        ...
        ...     def define(self, frame, prompt, prior):
        ...         mask = prior.copy()
        ...         if prompt.box is not None:
        ...             mask[box_window(prompt.box, mask.shape).slices] = True
        ...         return mask
        ...
        ...     def segment_rough(self, frame, rough):
        ...         return rough
        ...
        ...     def follow(self, start, labels, frames, examples):
        ...         confidence = {example.object_id: 1.0 for example in examples}
        ...         for frame in frames:
        ...             yield Tracked(frame.index, labels, confidence, stopped=[])

        The pipeline calls it like this:

        >>> from vopkit.media.frame import VECTOR
        >>> luma, chroma = np.zeros((48, 64), np.uint8), np.zeros((24, 32), np.uint8)
        >>> start, *rest = (Frame(n, "I", luma, chroma, chroma, np.zeros(0, VECTOR)) for n in range(3))
        >>> tracker = StillTracker()
        >>> mask = tracker.define(start, Prompt(box=(8, 8, 20, 10)), np.zeros(luma.shape, bool))
        >>> labels = mask.astype(np.uint8)
        >>> examples = [Example(object_id=1, frame=0, load=lambda: (start, labels))]
        >>> for tracked in tracker.follow(start, labels, iter(rest), examples):
        ...     print(tracked.frame, np.count_nonzero(tracked.labels == 1), tracked.confidence)
        1 200 {1: 1.0}
        2 200 {1: 1.0}
    """

    @property
    def identity(self) -> str:
        """A text that names the method, its preset and its model. Cached segments are reused only if it is the same."""

    @property
    def is_neural(self) -> bool:
        """Whether the tracker segments with a neural network, rather than by colour and motion alone."""

    def with_background(self, backgrounds: BackgroundModels) -> "Tracker":
        """Return a tracker that uses a fixed camera's background model, or this one if it has no use for that.

        Args:
            backgrounds: Gives the background model for a frame number, or None where the camera moves.
        """

    def define(self, frame: Frame, prompt: Prompt, prior: np.ndarray) -> np.ndarray:
        """Return the mask of the object that a prompt describes.

        Args:
            frame: The frame that the prompt was drawn on.
            prompt: A box, points or both. The caller has already filled any polygon into `prior`.
            prior: The mask that the points correct. It is empty for a new object, and with a box.
        """

    def segment_rough(self, frame: Frame, rough: np.ndarray) -> np.ndarray:
        """Refine a rough mask into the mask of an object, which is empty if no object is there.

        Args:
            frame: The frame that shows the object.
            rough: A mask that is not empty, such as a blob of motion that discovery has found.
        """

    def follow(
        self, start: Frame, labels: np.ndarray, frames: Iterator[Frame], examples: Sequence[Example]
    ) -> Iterator[Tracked]:
        """Propagate a label map, and yield one result for each of `frames`, in their order.

        The results must depend on nothing but the arguments, since they are cached. The caller may stop early.

        Args:
            start: The frame whose label map is known. No result is yielded for it.
            labels: The label map of `start`.
            frames: The frames that follow `start`, or in a backward sweep those before it, the nearest first.
            examples: Frames in which the objects' masks are known; each object's most relevant prompt comes first.
                An object that has an example but is not in `labels` is lost, and may be searched for.
        """
