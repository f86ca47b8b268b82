"""Weigh all that speaks for and against an object at each sample. The weights were chosen on the accuracy benchmark."""

from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.tracking.background import Backdrop
from vopkit.tracking.colour import colour_bins, histogram_evidence, local_evidence, neighbour_vote
from vopkit.tracking.trackers.flow.carry import Carried
from vopkit.tracking.trackers.flow.patch import Patch, blur
from vopkit.tracking.trackers.flow.scenery import weigh_backdrop, weigh_scenery


class Weights(NamedTuple):
    carried: float
    nearby: float  # the carried score, blurred
    local_colour: float
    remembered_colour: float
    motion: float
    change: float
    backdrop: float


# The carried score alone must fade, or nothing could ever correct it.
_ALONE = Weights(0.4, 0.2, 0.5, 0.65, 0.4, 0.6, 2.0)
_BESIDE_FEATURES = Weights(0.3, 0.1, 0.4, 0.1, 0.15, 0.25, 3.0)
_PALETTE_BIAS = np.array([[1.6], [1]], np.float32)  # a colour that a neighbour shares is still the object's
_FEATURE_GAIN = 2.2
_FEATURE_THRESHOLD = -0.1  # ridge regression shrinks unfamiliar views towards the background
_REMOTENESS = 1.0  # counts against what lies an object's size away from the prediction, such as a look-alike
_OWN_COLOUR, _VOTE = 0.3, 0.5
_SMOOTHING, _FINE_SMOOTHING = 0.7, 0.5


class Evidence:
    """For one object in one frame."""

    def __init__(
        self, carried: Carried, before: Patch, palette: np.ndarray, usual_area: float, backdrop: Backdrop | None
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
        if backdrop is not None:
            self._terms.append(weigh_backdrop(carried, backdrop))
        self.guess = carried.to_patch(blur(self._weighed(_ALONE), _SMOOTHING), self._scenery)

    def _weighed(self, weights: Weights) -> np.ndarray:
        total = np.zeros_like(self.carried.score)
        for weight, term in zip(weights, self._terms, strict=False):
            cv2.scaleAdd(term, weight, total, total)
        return total

    def expected(self) -> Patch:
        """Where the network should look."""
        patch = self.guess.with_logit(blur(self.guess.score + self.carried.score, 1))
        return replace(patch, box=patch.box.union(self.carried.box))

    def with_features(self, features: np.ndarray) -> Patch:
        """`features` is the appearance model's answer, on the same view."""
        logit = self._weighed(_BESIDE_FEATURES)
        expected = (self.carried.score > 0) | self.guess.mask
        if expected.any():
            distance = cv2.distanceTransform((~expected).view(np.uint8), cv2.DIST_L2, 3)
            logit -= _REMOTENESS * np.minimum(distance * (self.carried.view.steps[0] / self._usual_side), 1)
        return self.carried.to_patch(add_features(logit, features, self.guess), self._scenery)


def add_features(logit: np.ndarray, features: np.ndarray, patch: Patch) -> np.ndarray:
    """The features are coarse, so the colours of what they mark then draw the outline."""
    logit = logit + np.clip(_FEATURE_GAIN * (features - _FEATURE_THRESHOLD), -2, 2)
    logit += _OWN_COLOUR * local_evidence(patch.bins, np.clip(logit, -1, 1), patch.bins)
    return sharpened(logit, patch.image)


def sharpened(logit: np.ndarray, image: np.ndarray) -> np.ndarray:
    return blur(logit + _VOTE * neighbour_vote(image, np.clip(logit, -1, 1)), _FINE_SMOOTHING)
