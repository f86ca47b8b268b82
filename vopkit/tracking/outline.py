"""Turn the objects' soft masks into a label map. A watershed decides the band in which their logits are near zero."""

from collections.abc import Mapping

import cv2
import numpy as np

from vopkit.kernels import compiled
from vopkit.tracking.picture import View, YuvPicture
from vopkit.tracking.scores import ScoreMap
from vopkit.tracking.watershed import UNDECIDED, flood

_NOISE = 4  # the change of luma up to which a pixel counts as unchanged


class Outliner:
    """Draws one frame's label map after another.

    `hysteresis` is the logit that it takes to change a pixel where the picture has not changed.
    """

    def __init__(self, picture: YuvPicture, labels: np.ndarray, hysteresis: float) -> None:
        self._picture, self._labels, self._hysteresis = picture, labels, hysteresis
        self._claims = np.zeros(labels.shape, np.float32)

    def draw(self, picture: YuvPicture, scores: Mapping[int, ScoreMap], bands: Mapping[int, float]) -> np.ndarray:
        """Draw the next label map. Each object's band reaches `bands[id]` to each side of a logit of zero."""
        labels = np.zeros(picture.shape, np.uint8)
        for object_id, own in scores.items():
            window, band = own.box.padded(4, picture.shape), bands[object_id]
            if window.width < 1 or window.height < 1:
                continue
            logit = own.on(View.exact(window))
            change = cv2.blur(cv2.absdiff(picture.luma[window.slices], self._picture.luma[window.slices]), (5, 5))
            markers = _mark(logit, band, self._hysteresis, change, self._labels[window.slices], object_id)
            if band:
                flood(markers, _relief(picture.luma[window.slices], logit, band))
            _paint_object(labels, self._claims, window.left, window.top, markers, logit, object_id)
        self._picture, self._labels = picture, labels
        return labels


@compiled()
def _mark(
    logit: np.ndarray, band: float, hysteresis: float, change: np.ndarray, before: np.ndarray, object_id: int
) -> np.ndarray:
    """Make watershed markers: 1 on the object, 0 off it. An unchanged pixel keeps its side, against flicker."""
    markers = np.empty(logit.shape, np.int32)
    for y in range(logit.shape[0]):
        for x in range(logit.shape[1]):
            strength = abs(logit[y, x])
            fresh = UNDECIDED if strength < band else np.int32(logit[y, x] > 0)
            held = (change[y, x] <= _NOISE) & (strength < hysteresis)
            markers[y, x] = np.int32(before[y, x] == object_id) if held else fresh
    return markers


@compiled()
def _relief(luma: np.ndarray, logit: np.ndarray, band: float) -> np.ndarray:
    """Make the watershed's relief in the band: the luma gradient, plus a ridge where the logit is zero."""
    height, width = logit.shape
    relief = np.zeros((height, width), np.uint8)
    for y in range(height):
        for x in range(width):
            if abs(logit[y, x]) < band:
                across = np.float32(luma[y, min(x + 1, width - 1)]) - np.float32(luma[y, max(x - 1, 0)])
                down = np.float32(luma[min(y + 1, height - 1), x]) - np.float32(luma[max(y - 1, 0), x])
                relief[y, x] = (abs(across) + abs(down)) / 3 + 24 * (1 - abs(logit[y, x]) / band)
    return relief


@compiled()
def _paint_object(
    labels: np.ndarray, claims: np.ndarray, left: int, top: int, markers: np.ndarray, logit: np.ndarray, object_id: int
) -> None:
    """Write an object into the label map, except where another has a higher logit."""
    height, width = markers.shape
    for y in range(height):
        row, strongest = labels[top + y, left : left + width], claims[top + y, left : left + width]
        for x in range(width):
            wins = (markers[y, x] > 0) & ((row[x] == 0) | (logit[y, x] > strongest[x]))
            row[x], strongest[x] = (object_id if wins else row[x]), (logit[y, x] if wins else strongest[x])
