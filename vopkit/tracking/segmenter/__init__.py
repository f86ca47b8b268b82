"""From a box or clicks to an object's mask."""

import math

import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.network import Network
from vopkit.tracking.picture import Picture
from vopkit.tracking.prompts import box_window
from vopkit.tracking.regions import define_by_regions
from vopkit.tracking.segmenter.box import score_box
from vopkit.tracking.segmenter.look import look_at
from vopkit.tracking.segmenter.outline import draw
from vopkit.tracking.tracker import Prompt


def segment(frame: Frame, prompt: Prompt, prior: np.ndarray, network: Network | None) -> np.ndarray:
    """The boolean mask that a prompt with a box or points means. `prior` is the mask that it corrects."""
    if prompt.box is None or prompt.include or prompt.exclude:
        return define_by_regions(frame, prompt, prior)
    window = box_window(prompt.box, prior.shape)
    box = np.zeros_like(prior)
    box[window.slices] = True
    margin = round(0.2 * math.sqrt(window.width * window.height))
    look = look_at(Picture(frame), window.padded(margin, prior.shape), network)
    mask = draw(look, score_box(look, box), box)
    return mask if mask.any() else box
