"""Weigh all that speaks for and against an object at each sample. The weights were chosen on the accuracy benchmark."""

from typing import NamedTuple

import cv2
import numpy as np

from vopkit.tracking.background import BackgroundModel
from vopkit.tracking.colour import colour_bins, histogram_evidence, local_evidence, neighbour_vote
from vopkit.tracking.trackers.flow.carry import Carried
from vopkit.tracking.trackers.flow.patch import Patch, blur
from vopkit.tracking.trackers.flow.scenery import weigh_background, weigh_scenery


class Weights(NamedTuple):
    carried: float
    nearby: float  # the carried score, blurred
    local_colour: float
    remembered_colour: float
    motion: float
    change: float
    background: float


# The carried score alone must fade, or nothing could ever correct it.
_ALONE = Weights(0.4, 0.2, 0.5, 0.65, 0.4, 0.6, 2.0)
_PALETTE_BIAS = np.array([[1.6], [1]], np.float32)  # a colour that a neighbour shares is still the object's
_VOTE = 0.5
_SMOOTHING, _FINE_SMOOTHING = 0.7, 0.5


class Evidence:
    """For one object in one frame."""

    def __init__(
        self,
        carried: Carried,
        before: Patch,
        palette: np.ndarray,
        usual_area: float,
        background: BackgroundModel | None,
    ) -> None:
        self.carried, self._usual_side = carried, float(usual_area) ** 0.5
        scenery = weigh_scenery(carried, before)
        self._scenery = scenery.image
        self._terms = [  # in the order of Weights
            carried.score,
            cv2.blur(carried.score, (13, 13)),
            local_evidence(colour_bins(carried.expected), carried.score, carried.bins),
            histogram_evidence(palette * _PALETTE_BIAS, carried.bins, 1e-4),
            scenery.motion,
            scenery.change,
        ]
        if background is not None:
            self._terms.append(weigh_background(carried, background))
        self.guess = carried.to_patch(blur(self._weighed(_ALONE), _SMOOTHING), self._scenery)

    def _weighed(self, weights: Weights) -> np.ndarray:
        total = np.zeros_like(self.carried.score)
        for weight, term in zip(weights, self._terms, strict=False):
            cv2.scaleAdd(term, weight, total, total)
        return total


def sharpened(logit: np.ndarray, image: np.ndarray) -> np.ndarray:
    return blur(logit + _VOTE * neighbour_vote(image, np.clip(logit, -1, 1)), _FINE_SMOOTHING)
