"""From pixels to a grid of cells with colour affinities, and from a score for each cell back to a mask of pixels.

The grid is small enough for dense linear algebra. On the way back, nearby colours sharpen the interpolated score, and
a watershed puts the outline on the picture's edges.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.kernels import compiled
from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import View, YuvPicture, resample
from vopkit.tracking.protocol import Point
from vopkit.tracking.watershed import UNDECIDED, flood, gradient

_CELLS = 900
_FEWEST_ACROSS = 4
_RIDGE = 1.0
_COLOUR_SAMPLES = 4  # along a cell's side
_FOURIER_FEATURES = 192
_COLOUR_SPREADS = (40.0, 5.0, 5.0)  # of Y, Cb and Cr
_COLOUR_CONTRAST = 0.5  # the affinity that cells with no colour in common lose

_SAMPLES = 50_000
_CELL_WEIGHT = 0.45  # the weight of the cells' score, beside the pixels' colour evidence
_REACH = 2.5  # in cells: how far a pixel searches for its colour
_NEIGHBOURS = 5  # how many samples are compared on each side of a pixel, across and down
_COLOUR_SPREAD = 6.0
_CHROMA_WEIGHT = 4
_LEAST_AFFINITY = 0.02  # the affinity below which a colour is simply unknown
_OBJECT_FROM = 0.2  # cells just outside an object resemble it, so only a higher score is an example of its colours
_COLOUR_WEIGHT = 0.8
_ROUNDS = 3
_BAND = 0.1  # the watershed decides the pixels whose score is nearer to zero than this
_BLUR = 1.0


class Cells(NamedTuple):
    """The cells of a window. An array with a value for each cell is flat, row by row."""

    picture: YuvPicture
    grid: View
    affinity: np.ndarray  # (cells, cells), 1 for the same
    smoother: np.ndarray  # (cells, cells): takes labels to their ridge regression on the cells

    @property
    def window(self) -> Window:
        return self.grid.window

    def as_image(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.grid.size[::-1])

    def coverage(self, mask: np.ndarray) -> np.ndarray:
        """Return the share of each cell that a boolean mask of the whole frame covers."""
        inside = mask[self.window.slices].astype(np.float32)
        return cv2.resize(inside, self.grid.size, interpolation=cv2.INTER_AREA).ravel()

    def shows(self, point: Point) -> bool:
        return self.window.left <= point[0] < self.window.right and self.window.top <= point[1] < self.window.bottom

    def cell_at(self, point: Point) -> int:
        (across, down), (x, y) = self.grid.steps, point
        return int((y - self.window.top) / down) * self.grid.size[0] + int((x - self.window.left) / across)

    def distances(self, cell: int) -> np.ndarray:
        """The distance from one cell to each, in cells."""
        columns, rows = self.grid.size
        y, x = np.divmod(np.arange(columns * rows), columns)
        return np.hypot(x - x[cell], y - y[cell])

    def rim(self) -> np.ndarray:
        """Whether each cell is at the window's edge."""
        columns, rows = self.grid.size
        return np.pad(np.zeros((rows - 2, columns - 2), bool), 1, constant_values=True).ravel()


def describe_cells(picture: YuvPicture, window: Window, count: int = _CELLS) -> Cells:
    """Cut a window into about `count` cells, and compare their colours."""
    side = math.sqrt(window.width * window.height / count)
    columns, rows = (
        min(max(round(length / side), _FEWEST_ACROSS), count // _FEWEST_ACROSS)
        for length in (window.width, window.height)
    )
    image = picture.sample(View(window, (columns * _COLOUR_SAMPLES, rows * _COLOUR_SAMPLES)))
    return Cells(picture, View(window, (columns, rows)), *_affinity_and_smoother(image.tobytes(), rows))


@lru_cache(maxsize=4)  # people click on the same view again and again
def _affinity_and_smoother(pixels: bytes, rows: int) -> tuple[np.ndarray, np.ndarray]:
    samples = np.frombuffer(pixels, np.uint8)
    features = _describe_colours(samples.reshape(rows * _COLOUR_SAMPLES, -1, 3))
    overall = features @ features.T
    affinity = 1 - _COLOUR_CONTRAST * (1 - overall)
    identity = np.eye(len(features), dtype=np.float32)
    return affinity, identity - _RIDGE * np.linalg.inv(np.exp((overall - 1) / 2) + _RIDGE * identity)


def _describe_colours(image: np.ndarray) -> np.ndarray:
    """Describe each cell by the mean of its colours' random Fourier features, which acts as a smooth histogram."""
    waves = np.random.default_rng(0).normal(size=(3, _FOURIER_FEATURES)) / np.array(_COLOUR_SPREADS)[:, None]
    phases = image.astype(np.float32) @ waves.astype(np.float32)
    phases = phases.reshape(len(image) // _COLOUR_SAMPLES, _COLOUR_SAMPLES, -1, _COLOUR_SAMPLES, _FOURIER_FEATURES)
    means = np.dstack([wave(phases).mean(axis=(1, 3)) for wave in (np.cos, np.sin)])
    return _normalised(means.reshape(-1, 2 * _FOURIER_FEATURES))


def _normalised(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def draw_mask(cells: Cells, cell_score: np.ndarray, allowed: np.ndarray | None = None) -> np.ndarray:
    """Refine the cells' scores to a boolean mask of the whole frame, within the mask `allowed`."""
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
    """Sharpen an interpolated score with the evidence of the colours nearby."""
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


@compiled()
def _colour_evidence(
    image: np.ndarray, sides: np.ndarray, wanted: np.ndarray, stride: int, affinity: np.ndarray
) -> np.ndarray:
    """Return the log ratio of each wanted pixel's affinity to the object and to the background around it."""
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
