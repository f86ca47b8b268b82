"""From a box or clicks to an object's mask."""

from typing import TYPE_CHECKING

import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.regions import define_by_regions
from vopkit.tracking.tracker import Prompt

if TYPE_CHECKING:
    from vopkit.tracking.network import Network


def segment(frame: Frame, prompt: Prompt, prior: np.ndarray, network: "Network | None") -> np.ndarray:
    """The boolean mask that a prompt with a box or points means. `prior` is the mask that it corrects."""
    return define_by_regions(frame, prompt, prior)
