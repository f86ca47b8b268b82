"""Keep mattes steady in time: remove one-frame specks and pinholes, and average alpha along the motion."""

from collections.abc import Sequence

import cv2
import numpy as np

from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import sample_positions, warp

_SPECK_SHARE, _SPECK_PIXELS = 0.01, 12  # a speck is smaller than this share of its object, plus so many pixels
_SPECK_DRIFT = 4  # pixels by which a real piece may move against its object from frame to frame
_NOISE = 5.0  # the difference in luma at which a neighbouring frame's weight is quartered
_FLOW_SHRINK = 4  # the flow is measured at this fraction of the resolution


def despeckled(mask: np.ndarray, neighbours: Sequence[np.ndarray]) -> np.ndarray:
    """Flip a boolean mask's small islands and holes that none of the aligned masks of its neighbouring frames has."""
    outlines, hierarchy = cv2.findContours(mask.view(np.uint8), cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    if len(outlines) < 2 or not neighbours:  # the object itself is no speck, however small
        return mask
    largest, cleaned = _SPECK_SHARE * np.count_nonzero(mask) + _SPECK_PIXELS, mask.copy()
    for outline, (*_, parent) in zip(outlines, hierarchy[0], strict=True):
        if cv2.contourArea(outline) >= largest:
            continue
        x, y, width, height = cv2.boundingRect(outline)
        around = Window(x, y, x + width, y + height).padded(_SPECK_DRIFT + max(width, height) // 2, mask.shape)
        state, enclosed = parent < 0, np.zeros((around.height, around.width), np.uint8)
        cv2.drawContours(enclosed, [outline], 0, 1, cv2.FILLED, offset=(-around.left, -around.top))
        same = mask[around.slices] == state
        piece = same & (enclosed > 0)
        # The main body may be near too, so a neighbour has the piece if it has more there than the rest of this mask.
        enough = np.count_nonzero(same) - 0.75 * np.count_nonzero(piece)
        if all(np.count_nonzero(other[around.slices] == state) < enough for other in neighbours):
            cleaned[around.slices][piece] = not state
    return cleaned if cleaned.any() else mask


class Blend:
    """A weighted mean of a frame's alpha and its neighbours', wherever the pictures show the same thing."""

    def __init__(self, luma: np.ndarray, alpha: np.ndarray) -> None:
        self._luma, self._sum, self._weights = luma, alpha.copy(), np.ones_like(alpha)

    def add(self, luma: np.ndarray, alpha: np.ndarray, weight: float) -> None:
        """Add a neighbouring frame, cropped so that the object lies at about the same place."""
        origins = _flow(self._luma, luma) + sample_positions(luma.shape[::-1])
        difference = cv2.blur(cv2.absdiff(self._luma, warp(luma, origins)), (3, 3))
        weights = cv2.LUT(difference, (weight / (1 + (np.arange(256) / _NOISE) ** 2) ** 2).astype(np.float32))
        cv2.accumulateProduct(warp(alpha, origins), weights, self._sum)
        self._weights += weights

    def result(self) -> np.ndarray:
        return self._sum / self._weights


def _flow(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Dense inverse search. A picture too small for it is taken to move as one."""
    if min(source.shape) < 16 * _FLOW_SHRINK:
        return np.zeros((*source.shape, 2), np.float32)
    estimator = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_ULTRAFAST)
    estimator.setFinestScale(0)
    estimator.setCoarsestScale(int(min(source.shape) >= 32 * _FLOW_SHRINK))
    small = [
        cv2.resize(one, None, None, 1 / _FLOW_SHRINK, 1 / _FLOW_SHRINK, cv2.INTER_AREA) for one in (source, target)
    ]
    return cv2.resize(_FLOW_SHRINK * estimator.calc(*small, None), source.shape[::-1])  # type: ignore[call-overload]
