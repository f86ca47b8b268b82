"""Confine an estimate of alpha to a band along the mask's outline, and clear the haze that a busy background leaves."""

import math

import cv2
import numpy as np

from vopkit.kernels import compiled
from vopkit.matting.local_colours import SHRINK, enlarge_row

REACH = 24  # pixels from the outline, beyond which the hard mask stands
_REACH_SHARE, _LEAST_REACH = 0.08, 4  # a small object's reach: this share of its side, plus so many pixels
_CLEAR_OF_THE_OBJECT = 10  # pixels from the outline, beyond which the background's clutter is measured
_CLUTTER_BOX = (13, 13)
_USUAL_CLUTTER = 0.15
_NOISE, _HAZE = 0.02, 1.2  # the least change of alpha that counts away from the outline, and what clutter adds to it


def reach_for(area: float) -> float:
    """How far from its outline an object of so many pixels may be soft."""
    return min(_REACH_SHARE * math.sqrt(area) + _LEAST_REACH, REACH)


def confine(alpha: np.ndarray, mask: np.ndarray, closeness: np.ndarray) -> np.ndarray:
    """`closeness` runs from -1 where a pixel has the local background's colour, to 1 where it has the foreground's."""
    size = (mask.shape[1] // SHRINK, mask.shape[0] // SHRINK)
    solid: np.ndarray = mask.view(np.uint8) * np.uint8(255)
    outline = cv2.morphologyEx(solid, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    solid, outline, closeness = (cv2.resize(a, size, interpolation=cv2.INTER_AREA) for a in (solid, outline, closeness))
    distance = SHRINK * np.minimum(cv2.distanceTransform((outline == 0).view(np.uint8), cv2.DIST_L2, 3), REACH)
    beyond = ((distance > _CLEAR_OF_THE_OBJECT) & (solid == 0)).astype(np.float32)
    unlike, count = (cv2.blur(values, _CLUTTER_BOX) for values in (beyond * (1 + closeness) / 2, beyond))
    clutter = (unlike + 1e-3 * _USUAL_CLUTTER) / (count + 1e-3)
    threshold = np.minimum((_NOISE + _HAZE * clutter) * np.clip((distance - 2) / 6, 0, 1), 0.9)
    reach = reach_for(int(np.count_nonzero(mask)))
    return _shrink_changes(alpha, mask, threshold, np.clip(3 - 3 * distance / reach, 0, 1) / (1 - threshold))


@compiled(fastmath=True)
def _shrink_changes(alpha: np.ndarray, mask: np.ndarray, threshold: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Take `threshold` off each pixel's difference from the mask, and multiply the rest by `gain`. Both are small."""
    height, width = mask.shape
    result, thresholds, gains = np.empty_like(alpha), np.empty(width, np.float32), np.empty(width, np.float32)
    for y in range(height):
        enlarge_row(threshold, y, thresholds)
        enlarge_row(gain, y, gains)
        for x in range(width):
            hard = np.float32(mask[y, x])
            change = min(max(abs(alpha[y, x] - hard) - thresholds[x], np.float32(0)) * gains[x], np.float32(1))
            result[y, x] = abs(hard - change)
    return result
