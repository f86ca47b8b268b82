"""Keep mattes steady in time: remove one-frame specks and pinholes, and average alpha along the motion."""

from collections.abc import Sequence

import cv2
import numpy as np

from vopkit.tracking.picture import sample_positions, warp

_SPECK_SHARE, _SPECK_PIXELS = 0.01, 12  # a speck is smaller than this share of its object, plus so many pixels
_SPECK_DRIFT = 4  # pixels by which a real piece may move against its object from frame to frame
_NOISE = 5.0  # the difference in luma at which a neighbouring frame's weight is quartered
_STILL = 2.0  # the difference in luma up to which a pixel is taken not to have moved


def despeckled(mask: np.ndarray, neighbours: Sequence[np.ndarray]) -> np.ndarray:
    """Flip a boolean mask's small islands and holes that none of the aligned masks of its neighbouring frames has."""
    largest, cleaned = _SPECK_SHARE * np.count_nonzero(mask) + _SPECK_PIXELS, mask
    for state in (True, False) if neighbours else ():
        count, pieces, statistics, _ = cv2.connectedComponentsWithStats((mask == state).view(np.uint8))
        if count <= 2:  # the object itself is no speck, however small
            continue
        for piece in 1 + np.flatnonzero(statistics[1:, cv2.CC_STAT_AREA] < largest):
            x, y, width, height, area = statistics[piece]
            reach = _SPECK_DRIFT + max(width, height) // 2
            around = np.s_[max(y - reach, 0) : y + height + reach, max(x - reach, 0) : x + width + reach]
            # The main body may be near too, so it is the count beyond that which shows the piece.
            others = np.count_nonzero(mask[around] == state) - area
            if all(np.count_nonzero(other[around] == state) - others < area / 4 for other in neighbours):
                cleaned = np.where(pieces == piece, not state, cleaned)
    return cleaned if cleaned.any() else mask


class Blend:
    """A weighted mean of a frame's alpha and its neighbours', wherever the pictures show the same thing."""

    def __init__(self, luma: np.ndarray, alpha: np.ndarray) -> None:
        self._luma, self._sum, self._weights = luma, alpha.copy(), np.ones_like(alpha)

    def add(self, luma: np.ndarray, alpha: np.ndarray, weight: float) -> None:
        """Add a neighbouring frame, cropped so that the object lies at about the same place."""
        estimator = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_ULTRAFAST)
        estimator.setFinestScale(int(min(luma.shape) >= 64))
        origins = estimator.calc(self._luma, luma, None) + sample_positions(luma.shape[::-1])  # type: ignore[call-overload]
        difference = cv2.blur(cv2.absdiff(self._luma, warp(luma, origins)), (3, 3))
        weights = cv2.LUT(difference, (weight / (1 + (np.arange(256) / _NOISE) ** 2) ** 2).astype(np.float32))
        cv2.accumulateProduct(warp(alpha, origins), weights, self._sum)
        self._weights += weights

    def result(self) -> np.ndarray:
        return self._sum / self._weights
