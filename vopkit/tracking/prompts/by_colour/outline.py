"""From a score for each cell to an outline that follows the picture's edges."""

import cv2
import numpy as np
from numba import njit

from vopkit.tracking.picture import View, resample
from vopkit.tracking.prompts.by_colour.cells import Cells
from vopkit.tracking.watershed import UNDECIDED, flood, gradient

_SAMPLES = 50_000
_CELL_WEIGHT = 0.45
_REACH = 2.5  # in cells: how far a pixel searches for its colour
_NEIGHBOURS = 5  # on each side of a pixel, across and down
_COLOUR_SPREAD = 6.0
_CHROMA_WEIGHT = 4
_LEAST_AFFINITY = 0.02  # the affinity below which a colour is simply unknown
_OBJECT_FROM = 0.2  # cells just outside an object take after it, so a low score is no example of its colours
_COLOUR_WEIGHT = 0.8
_ROUNDS = 3
_BAND = 0.1
_BLUR = 1.0


def draw_mask(cells: Cells, cell_score: np.ndarray, allowed: np.ndarray | None = None) -> np.ndarray:
    """The boolean mask of the whole frame where the score is positive, within the mask `allowed`."""
    window, picture = cells.window, cells.picture
    view, exact = View.of(window, _SAMPLES), View.exact(window)
    score = cv2.resize(cells.as_image(cell_score.astype(np.float32)), view.size, interpolation=cv2.INTER_CUBIC)
    score = _CELL_WEIGHT * score
    if allowed is not None:
        score[resample(allowed[window.slices].view(np.uint8), exact, view) == 0] = -1
    score = resample(_sharpen(score, picture.sample(view), view.size[0] / cells.grid.size[0]), view, exact)

    markers = (score > 0).astype(np.int32)
    markers[np.abs(score) < _BAND] = UNDECIDED
    flood(markers, gradient(picture.pixels(window)))
    mask = np.zeros(picture.shape, bool)
    mask[window.slices] = markers == 1
    return mask if allowed is None else mask & allowed


def _sharpen(score: np.ndarray, image: np.ndarray, cell_side: float) -> np.ndarray:
    """Add to a blurry score what the colours nearby say."""
    stride = max(1, round(_REACH * cell_side / _NEIGHBOURS))
    affinity = np.exp(-np.sqrt(np.arange(4096, dtype=np.float32)) / _COLOUR_SPREAD)
    reach = np.ones((2 * stride * _NEIGHBOURS + 1,) * 2, np.uint8)
    sharp = score
    for _ in range(_ROUNDS):
        sides = np.clip(np.dstack([sharp - _OBJECT_FROM, -sharp]), 0, 0.5)
        # Colour can tell only where both sides are in reach.
        wanted = cv2.morphologyEx((sharp > 0).view(np.uint8), cv2.MORPH_GRADIENT, reach) > 0
        evidence = _colour_evidence(image, sides, wanted & (score > -1), stride, affinity)
        sharp = score + _COLOUR_WEIGHT * cv2.GaussianBlur(evidence, (0, 0), _BLUR)
    return sharp


@njit(cache=True, nogil=True)
def _colour_evidence(
    image: np.ndarray, sides: np.ndarray, wanted: np.ndarray, stride: int, affinity: np.ndarray
) -> np.ndarray:
    """The log ratio of each wanted pixel's affinity to the object and to the background around it."""
    height, width = wanted.shape
    evidence = np.zeros((height, width), np.float32)
    reach = _NEIGHBOURS * stride
    for y in range(height):
        for x in range(width):
            if not wanted[y, x]:
                continue
            luma, cb, cr = np.int32(image[y, x, 0]), np.int32(image[y, x, 1]), np.int32(image[y, x, 2])
            like_object = like_background = 0.0
            all_object = all_background = 1.0
            for v in range(max(y - reach, y % stride), min(y + reach + 1, height), stride):
                for u in range(max(x - reach, x % stride), min(x + reach + 1, width), stride):
                    chroma = (image[v, u, 1] - cb) ** 2 + (image[v, u, 2] - cr) ** 2
                    alike = affinity[min((image[v, u, 0] - luma) ** 2 + _CHROMA_WEIGHT * chroma, affinity.size - 1)]
                    like_object += alike * sides[v, u, 0]
                    like_background += alike * sides[v, u, 1]
                    all_object += sides[v, u, 0]
                    all_background += sides[v, u, 1]
            evidence[y, x] = np.log(
                (like_object / all_object + _LEAST_AFFINITY) / (like_background / all_background + _LEAST_AFFINITY)
            )
    return evidence
