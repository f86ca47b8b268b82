"""A background model: what a fixed camera sees when nothing passes, and where a picture differs from that."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import cv2
import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.picture import View, YuvPicture, resample

_NOISE_SAMPLES = 100_000
_LEAST_TOLERANCE, _DEVIATIONS = 18.0, 1.5  # a colour distance, and how many usual distances are added to it
_UNSTABLE = (
    14.0  # a usual distance at which the background model says little: leaves, water, or a body that stays in place
)
_DEEPEST_SHADE, _SHADE_WEIGHT = 0.6, 0.6  # of the background's brightness; and what such a darkening counts for
_CHROMA_WEIGHT = 2
_SPARSE = np.s_[4::8, 4::8]


class BackgroundModel:
    def __init__(self, frames: Sequence[Frame]) -> None:
        """Each pixel's median over the frames."""
        luma, cb, cr = (_temporal_median([getattr(frame, name) for frame in frames]) for name in ("luma", "cb", "cr"))
        self._picture = YuvPicture(replace(frames[0], luma=luma, cb=cb, cr=cr))
        self._view = View.of(self._picture.whole, _NOISE_SAMPLES)
        usual = _temporal_median([self._distance(YuvPicture(frame), self._view) for frame in frames])
        self._usual = cv2.GaussianBlur(usual, (0, 0), 1.5)

    def change(self, picture: YuvPicture, view: View) -> np.ndarray:
        """From -1 where the view shows the background model to 1 where something stands before it."""
        distance = cv2.GaussianBlur(self._distance(picture, view), (0, 0), 0.7)
        tolerance = _LEAST_TOLERANCE + _DEVIATIONS * resample(self._usual, self._view, view)
        return (distance - tolerance) / (distance + tolerance)

    def trust(self, view: View) -> np.ndarray:
        """From 0 to 1: whether the background model is what most of the frames show."""
        return 1 / (1 + (resample(self._usual, self._view, view) / _UNSTABLE) ** 4)

    def _distance(self, picture: YuvPicture, view: View) -> np.ndarray:
        """A change of exposure counts for nothing, and a soft shadow for little."""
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
    """By exchanges between whole planes, which is far quicker than sorting at each pixel."""
    while True:
        for step, later in enumerate(planes[1:], 1):
            planes[0], planes[step] = cv2.min(planes[0], later), cv2.max(planes[0], later)
        if len(planes) <= 2:
            return planes[0]
        for step, earlier in enumerate(planes[1:-1], 1):
            planes[step], planes[-1] = cv2.min(earlier, planes[-1]), cv2.max(earlier, planes[-1])
        planes = planes[1:-1]
