"""Which cells in a box are its object: those that the surroundings do not explain."""

from functools import lru_cache

import cv2
import numpy as np

from vopkit.tracking.picture import View
from vopkit.tracking.prompts.by_colour.cells import Cells

_INSIDE_FROM = 0.3  # of a cell's area
_LEAST_SURROUNDINGS = 0.08  # of the cells
_STEP_SPREAD = 0.33  # of affinity
_SURVIVAL = 0.99  # of a step; it keeps a closed group of cells from outshining the rest
_NOVELTY_SHARE = 0.3
_THRESHOLD = -0.3
_GRABCUT_SHARE, _GRABCUT_SAMPLES, _GRABCUT_ROUNDS = 0.4, 40_000, 3
_SIDE_BONUS = 0.45
_NEAREST = 3


def score_box(cells: Cells, box: np.ndarray) -> np.ndarray:
    """From about -1 to 1 for each cell. `box` is a boolean mask of the whole frame."""
    coverage = cells.coverage(box)
    inside = coverage >= min(_INSIDE_FROM, coverage.max())
    if inside.mean() > 1 - _LEAST_SURROUNDINGS:
        inside &= ~cells.rim()
    novelty = 1 - np.sort(cells.affinity[inside][:, ~inside], axis=1)[:, -_NEAREST:].mean(axis=1)
    score = np.full(inside.shape, -1, np.float32)
    score[inside] = _NOVELTY_SHARE * _otsu_scaled(novelty) + (1 - _NOVELTY_SHARE) * _otsu_scaled(
        _escape_time(cells, inside)
    )
    # Heads and feet lie at the box's sides, where they take after their neighbours outside.
    depth = cv2.distanceTransform(cells.as_image(inside).view(np.uint8), cv2.DIST_L2, 3).ravel()[inside]
    score[inside] += _SIDE_BONUS * np.exp((1 - depth) / 2) - _THRESHOLD
    score = cells.smoother @ np.clip(2 * score, -1, 1)
    return score + _GRABCUT_SHARE * (_grabcut_vote(cells, inside) - score)


def _grabcut_vote(cells: Cells, inside: np.ndarray) -> np.ndarray:
    """A second opinion (Rother, Kolmogorov and Blake 2004), from -1 to 1 for each cell."""
    view = View.of(cells.window, _GRABCUT_SAMPLES)
    box = cv2.resize(cells.as_image(inside).view(np.uint8), view.size, interpolation=cv2.INTER_NEAREST_EXACT)
    if box.all() or not box.any():
        return np.zeros(inside.shape, np.float32)
    found = _grabcut(cells.picture.sample_rgb(view).tobytes(), box.tobytes(), len(box))
    return 2 * cv2.resize(found, cells.grid.size, interpolation=cv2.INTER_AREA).ravel() - 1


@lru_cache(maxsize=4)
def _grabcut(rgb: bytes, box: bytes, rows: int) -> np.ndarray:
    labels = np.frombuffer(box, np.uint8).reshape(rows, -1) * np.uint8(cv2.GC_PR_FGD)
    image, models = np.frombuffer(rgb, np.uint8).reshape(rows, -1, 3), np.zeros((2, 1, 65))
    cv2.setRNGSeed(0)  # this thread's; its k-means draws from it
    cv2.grabCut(image, labels, (0, 0, 0, 0), models[0], models[1], _GRABCUT_ROUNDS, cv2.GC_INIT_WITH_MASK)
    return (labels == cv2.GC_PR_FGD).astype(np.float32)


def _escape_time(cells: Cells, inside: np.ndarray) -> np.ndarray:
    """How long a random walk between similar cells stays inside, from each cell there."""
    affinity = cells.affinity[inside].astype(np.float64)
    affinity[np.arange(len(affinity)), np.flatnonzero(inside)] = -np.inf
    weights = np.exp((affinity - 1) / _STEP_SPREAD)
    moves = weights[:, inside] / weights.sum(axis=1, keepdims=True)
    return np.linalg.solve(np.eye(len(moves)) - _SURVIVAL * moves, np.ones(len(moves)))


def _otsu_scaled(values: np.ndarray) -> np.ndarray:
    """Rescale so that Otsu's threshold is 0 and the means of its two classes are 2 apart."""
    if np.ptp(values) < 1e-5:
        return np.ones_like(values)
    ordered, below = np.sort(values), np.arange(1, values.size)
    sums = np.cumsum(ordered)
    gaps = (sums[-1] - sums[:-1]) / below[::-1] - sums[:-1] / below
    cut = np.argmax(below * below[::-1] * gaps**2)
    return (values - ordered[cut : cut + 2].mean()) * 2 / gaps[cut]
