"""Interactive segmentation: from a box, a polygon or clicks to an object's mask."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.geometry import Window
from vopkit.tracking.prompts.polygons import fill_polygon
from vopkit.tracking.protocol import Prompt, Tracker

T = TypeVar("T")

_MOST_STEERING_CLICKS = 100


def prompt_mask(tracker: Tracker, frame: Frame, prompt: Prompt, prior: np.ndarray) -> np.ndarray:
    """Return the mask for a prompt. A box or a polygon defines the object afresh; points alone correct `prior`."""
    if prompt.polygon is not None:
        prior = fill_polygon(prompt.polygon, frame.luma.shape)
        if not (prompt.include or prompt.exclude):
            return prior
        prompt = replace(prompt, box=None, polygon=None)
    elif prompt.box is not None:
        prior = np.zeros_like(prior)
    elif not prompt.include and not prior.any():
        return prior
    return tracker.define(frame, prompt, prior)


def thinned(clicks: Sequence[T]) -> Sequence[T]:
    """Take evenly spaced clicks of a long scribble, for work that is costly for each. The caller enforces the rest."""
    return clicks[:: math.ceil(len(clicks) / _MOST_STEERING_CLICKS) or 1]


def box_window(box: tuple[float, float, float, float], shape: tuple[int, ...]) -> Window:
    """Round a box of x, y, width and height to a window that has at least one pixel and lies inside the frame."""
    x, y, width, height = box
    left, top = min(max(round(x), 0), shape[1] - 1), min(max(round(y), 0), shape[0] - 1)
    return Window(left, top, max(round(x + width), left + 1), max(round(y + height), top + 1)).padded(0, shape)
