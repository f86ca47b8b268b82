"""Background subtraction: a model of a fixed camera's empty scene, and where a picture differs from it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import cv2
import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.picture import View, YuvPicture, resample

_NOISE_SAMPLES = 100_000  # the size of the map of each place's usual colour distance from the model
_LEAST_TOLERANCE = 18.0  # the colour distance that always counts as noise
_DEVIATIONS = 1.5  # how many times a place's usual distance is added to that tolerance
_UNSTABLE = 14.0  # the usual distance at which trust in the model is halved, as on leaves or water
_DEEPEST_SHADE = 0.6  # the share of the background's brightness that is left in the darkest shadow
_SHADE_WEIGHT = 0.6  # the weight of a darkening that may be a shadow
_CHROMA_WEIGHT = 2
_SPARSE = np.s_[4::8, 4::8]


class BackgroundModel:
    """The empty scene of a fixed camera, estimated as each pixel's median over some frames."""

    def __init__(self, frames: Sequence[Frame]) -> None:
        """Build the model from frames that all show the same view."""
        luma, cb, cr = (_temporal_median([getattr(frame, name) for frame in frames]) for name in ("luma", "cb", "cr"))
        self._picture = YuvPicture(replace(frames[0], luma=luma, cb=cb, cr=cr))
        self._view = View.of(self._picture.whole, _NOISE_SAMPLES)
        usual = _temporal_median([self._distance(YuvPicture(frame), self._view) for frame in frames])
        self._usual = cv2.GaussianBlur(usual, (0, 0), 1.5)

    def change(self, picture: YuvPicture, view: View) -> np.ndarray:
        """Rate each sample of a view from -1, where it shows the background, to 1, where something covers that."""
        distance = cv2.GaussianBlur(self._distance(picture, view), (0, 0), 0.7)
        tolerance = _LEAST_TOLERANCE + _DEVIATIONS * resample(self._usual, self._view, view)
        return (distance - tolerance) / (distance + tolerance)

    def trust(self, view: View) -> np.ndarray:
        """Rate from 0 to 1 how well the model matched the frames that it was built from, at each sample."""
        return 1 / (1 + (resample(self._usual, self._view, view) / _UNSTABLE) ** 4)

    def _distance(self, picture: YuvPicture, view: View) -> np.ndarray:
        """Measure the colour distance from the model, ignoring exposure changes and discounting soft shadows."""
        exposure = np.median((picture.luma[_SPARSE] + 1.0) / (self._picture.luma[_SPARSE] + 1.0))
        (luma, cb, cr), (behind, behind_cb, behind_cr) = (
            cv2.split(shown.sample(view).astype(np.float32)) for shown in (picture, self._picture)
        )
        behind = behind * np.float32(exposure)
        shade = np.clip(behind - luma, 0, (1 - _DEEPEST_SHADE) * behind)
        tint = cv2.absdiff(cb, behind_cb) + cv2.absdiff(cr, behind_cr)
        return cv2.absdiff(luma, behind) - (1 - _SHADE_WEIGHT) * shade + _CHROMA_WEIGHT * tint


BackgroundModels = Callable[[int], BackgroundModel | None]  # by frame; None where the camera moves


def _temporal_median(planes: list[np.ndarray]) -> np.ndarray:
    """Take the median of planes by min/max exchanges, which is far quicker than sorting at each pixel."""
    while True:
        for step, later in enumerate(planes[1:], 1):
            planes[0], planes[step] = cv2.min(planes[0], later), cv2.max(planes[0], later)
        if len(planes) <= 2:
            return planes[0]
        for step, earlier in enumerate(planes[1:-1], 1):
            planes[step], planes[-1] = cv2.min(earlier, planes[-1]), cv2.max(earlier, planes[-1])
        planes = planes[1:-1]
