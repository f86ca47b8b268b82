"""Carry an object's score to the next frame: along the stream's vectors, refined by a short pass of dense flow."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from vopkit.media.frame import MACROBLOCK
from vopkit.tracking.colour import colour_bins
from vopkit.tracking.geometry import Window
from vopkit.tracking.motion.block_motion import BlockMotion
from vopkit.tracking.picture import Picture, View, resample, sample_positions
from vopkit.tracking.trackers.flow.leaps import find_leap
from vopkit.tracking.trackers.flow.patch import Patch, view_around

_FLOW_ITERATIONS, _FLOW_STRIDE = 6, 4
_MOST_FLOW_SAMPLES = 9_000  # a larger view gets its flow at half the size


@dataclass
class Carried:
    """The patch before, as it would look in this frame. All arrays have the view's rows and columns."""

    picture: Picture
    view: View
    image: np.ndarray
    box: Window  # where the object should be
    flow: np.ndarray  # in samples, from `view` to `earlier_view`
    earlier_view: View  # this view, moved back by the object's displacement
    origins: np.ndarray  # where each sample was in the patch before
    expected: np.ndarray  # the colour that it had there
    score: np.ndarray

    @cached_property
    def bins(self) -> np.ndarray:
        return colour_bins(self.image)

    def to_patch(self, logit: np.ndarray, scenery: np.ndarray | None = None) -> Patch:
        box = self.view.bounds(logit > 0) or self.box
        return Patch(self.picture, self.view, self.image, self.bins, logit, box, scenery)


def carry(before: Patch, picture: Picture, motion: BlockMotion, velocity: tuple[float, float], samples: int) -> Carried:
    """`velocity` is the object's last displacement, for when no vector leads to it."""
    dx, dy = _displacement(before, motion, velocity)
    if leap := find_leap(before, picture, (dx, dy)):
        dx, dy = leap
    box = before.box.shifted(dx, dy).padded(0, picture.shape)
    if box.width < 1 or box.height < 1:
        box = before.box
    view = view_around(box, picture, samples)
    earlier_view = view.shifted(-dx, -dy)
    image, earlier = picture.sample(view), before.picture.sample(earlier_view)

    guess = resample(((motion.field + np.array([dx, dy])) / view.steps).astype(np.float32), motion.view, view)
    if leap:
        guess[cv2.dilate(resample(before.score, before.view, earlier_view, -1), np.ones((9, 9))) > 0] = 0
    flow = _refine(cv2.extractChannel(image, 0), cv2.extractChannel(earlier, 0), guess)
    reached = flow + sample_positions(view.size)
    origins = cv2.transform(reached, earlier_view.to(before.view))
    return Carried(
        picture, view, image, box, flow, earlier_view, origins, _warp(earlier, reached), _warp(before.score, origins)
    )


def _displacement(before: Patch, motion: BlockMotion, velocity: tuple[float, float]) -> tuple[int, int]:
    """By the blocks whose vectors lead onto the object: the paper's rough alpha plane."""
    origins = sample_positions(motion.view.size) + motion.field / MACROBLOCK
    origins = cv2.transform(origins, motion.view.to(before.view))
    rough = cv2.remap(before.score, origins, None, cv2.INTER_LINEAR, borderValue=-1) > 0
    dx, dy = -np.median(motion.field[rough], axis=0) if rough.any() else velocity
    return round(float(dx)), round(float(dy))


def _refine(luma: np.ndarray, earlier: np.ndarray, guess: np.ndarray) -> np.ndarray:
    estimator = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_ULTRAFAST)
    finest = int(luma.size > _MOST_FLOW_SAMPLES and min(luma.shape) >= 64)
    estimator.setFinestScale(finest)
    estimator.setCoarsestScale(finest + 2)
    estimator.setPatchStride(_FLOW_STRIDE)
    estimator.setGradientDescentIterations(_FLOW_ITERATIONS)
    return estimator.calc(luma, earlier, guess)


def _warp(values: np.ndarray, origins: np.ndarray) -> np.ndarray:
    return cv2.remap(values, origins, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
