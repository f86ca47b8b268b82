"""From the objects' scores to a label map: a watershed settles the band where they are unsure."""

from collections.abc import Mapping

import cv2
import numpy as np
from numba import njit

from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import Picture, View, resample
from vopkit.tracking.trackers.flow.track import Estimate
from vopkit.tracking.watershed import UNDECIDED, flood

_NARROWEST_BAND, _WIDEST_BAND = 0.08, 0.2  # in units of the logit, on each side of zero
_BAND_PER_PIXEL = 0.02  # of change in the projection histograms' spread
_HYSTERESIS = 1.5  # the logit that it takes to change a pixel where the picture has not changed
_NOISE = 4  # levels of luma or chroma


class Outliner:
    """Draws one frame's label map after another."""

    def __init__(self, picture: Picture, labels: np.ndarray, *, watershed: bool) -> None:
        self._picture, self._labels, self._watershed = picture, labels, watershed
        self._claims = np.zeros(labels.shape, np.float32)

    def draw(self, picture: Picture, estimates: Mapping[int, Estimate]) -> np.ndarray:
        labels = np.zeros(picture.shape, np.uint8)
        for object_id, estimate in estimates.items():
            patch = estimate.patch
            window = patch.box.padded(4, picture.shape)
            logit = resample(patch.logit, patch.view, View.exact(window), -1)
            band = min(_NARROWEST_BAND + _BAND_PER_PIXEL * estimate.spread_change, _WIDEST_BAND) * self._watershed
            change = _change(picture, self._picture, window)
            markers = _mark(logit, band, change, self._labels[window.slices].copy(), object_id)
            if self._watershed:
                flood(markers, _relief(picture.luma[window.slices], logit, band))
            _claim(labels, self._claims, window.left, window.top, markers, logit, object_id)
        self._picture, self._labels = picture, labels
        return labels


def _change(picture: Picture, before: Picture, window: Window) -> np.ndarray:
    """How much the picture has changed around each pixel. Chroma counts: an object may be as bright as its ground."""
    halved = Window(window.left // 2, window.top // 2, (window.right + 1) // 2, (window.bottom + 1) // 2).slices
    now, then = picture.frame, before.frame
    chroma = cv2.max(cv2.absdiff(now.cb[halved], then.cb[halved]), cv2.absdiff(now.cr[halved], then.cr[halved]))
    luma = cv2.absdiff(picture.luma[window.slices], before.luma[window.slices])
    return cv2.blur(cv2.max(luma, cv2.resize(chroma, luma.shape[::-1], interpolation=cv2.INTER_NEAREST)), (5, 5))


@njit(cache=True, nogil=True)
def _mark(logit: np.ndarray, band: float, change: np.ndarray, before: np.ndarray, object_id: int) -> np.ndarray:
    """1 on the object and 0 off it. A pixel that looks as it did keeps its side, so that nothing flickers."""
    markers = np.empty(logit.shape, np.int32)
    for y in range(logit.shape[0]):
        for x in range(logit.shape[1]):
            strength = abs(logit[y, x])
            fresh = UNDECIDED if strength < band else np.int32(logit[y, x] > 0)
            held = (change[y, x] <= _NOISE) & (strength < _HYSTERESIS)
            markers[y, x] = np.int32(before[y, x] == object_id) if held else fresh
    return markers


@njit(cache=True, nogil=True)
def _relief(luma: np.ndarray, logit: np.ndarray, band: float) -> np.ndarray:
    """The picture's edges, in the band alone. Where it has none, the ridge is the score's own."""
    height, width = logit.shape
    relief = np.zeros((height, width), np.uint8)
    for y in range(height):
        for x in range(width):
            if abs(logit[y, x]) < band:
                across = np.float32(luma[y, min(x + 1, width - 1)]) - np.float32(luma[y, max(x - 1, 0)])
                down = np.float32(luma[min(y + 1, height - 1), x]) - np.float32(luma[max(y - 1, 0), x])
                relief[y, x] = (abs(across) + abs(down)) / 3 + 24 * (1 - abs(logit[y, x]) / band)
    return relief


@njit(cache=True, nogil=True)
def _claim(
    labels: np.ndarray, claims: np.ndarray, left: int, top: int, markers: np.ndarray, logit: np.ndarray, object_id: int
) -> None:
    """Write an object into the label map, except where another has a higher logit."""
    height, width = markers.shape
    for y in range(height):
        row, strongest = labels[top + y, left : left + width], claims[top + y, left : left + width]
        for x in range(width):
            wins = (markers[y, x] > 0) & ((row[x] == 0) | (logit[y, x] > strongest[x]))
            row[x], strongest[x] = (object_id if wins else row[x]), (logit[y, x] if wins else strongest[x])
