"""J and F, as the DAVIS benchmark defines them (Perazzi et al., CVPR 2016)."""

import math

import cv2
import numpy as np


def overlap(found: np.ndarray, true: np.ndarray) -> float:
    """J, of two boolean masks."""
    either = np.count_nonzero(found | true)
    return np.count_nonzero(found & true) / either if either else 1.0


def outline_match(found: np.ndarray, true: np.ndarray) -> float:
    """F: the harmonic mean of the shares of each outline that lie near the other."""
    reach = math.ceil(0.008 * math.hypot(*true.shape))
    ours, theirs = _outline(found), _outline(true)
    if not (ours.any() and theirs.any()):
        return float(ours.any() == theirs.any())
    left, top, width, height = cv2.boundingRect((ours | theirs).view(np.uint8))
    ours, theirs = (edge[top : top + height, left : left + width] for edge in (ours, theirs))
    precision, recall = _share_near(ours, theirs, reach), _share_near(theirs, ours, reach)
    return 2 * precision * recall / (precision + recall or 1)


def _outline(mask: np.ndarray) -> np.ndarray:
    extended = np.pad(mask, ((0, 1), (0, 1)), mode="edge")
    return (mask != extended[:-1, 1:]) | (mask != extended[1:, :-1]) | (mask != extended[1:, 1:])


def _share_near(pixels: np.ndarray, others: np.ndarray, reach: int) -> float:
    distance = cv2.distanceTransform((~others).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    return float(np.mean(distance[pixels] <= reach))


def score_clip(found: list[np.ndarray], true: list[np.ndarray]) -> tuple[float, float]:
    """Mean J and F over the first frame's objects, without the first and the last frame."""
    ids = np.unique(true[0][true[0] > 0])
    pairs = [(a == i, b == i) for a, b in list(zip(found, true, strict=True))[1:-1] for i in ids]
    return float(np.mean([overlap(*pair) for pair in pairs])), float(np.mean([outline_match(*pair) for pair in pairs]))
