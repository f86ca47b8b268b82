"""A window of a picture as a grid of cells, and the affinity of their colours."""

import math
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import Picture, View
from vopkit.tracking.protocol import Point

_CELLS = 900
_FEWEST_ACROSS = 4
_RIDGE = 1.0
_COLOUR_SAMPLES = 4  # along a cell's side
_FOURIER_FEATURES = 192
_COLOUR_SPREADS = (40.0, 5.0, 5.0)  # of Y, Cb and Cr
_COLOUR_CONTRAST = 0.5  # the affinity that cells with no colour in common lose


class Cells(NamedTuple):
    """The cells of a window. An array with a value for each cell is flat, row by row."""

    picture: Picture
    grid: View
    affinity: np.ndarray  # (cells, cells), 1 for the same
    smoother: np.ndarray  # (cells, cells): takes labels to their ridge regression on the cells

    @property
    def window(self) -> Window:
        return self.grid.window

    def as_image(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.grid.size[::-1])

    def coverage(self, mask: np.ndarray) -> np.ndarray:
        """The share of each cell that a boolean mask of the whole frame covers."""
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


def describe_cells(picture: Picture, window: Window, count: int = _CELLS) -> Cells:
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
    """Each cell's mean of random Fourier features, which acts as a smooth histogram."""
    waves = np.random.default_rng(0).normal(size=(3, _FOURIER_FEATURES)) / np.array(_COLOUR_SPREADS)[:, None]
    phases = image.astype(np.float32) @ waves.astype(np.float32)
    phases = phases.reshape(len(image) // _COLOUR_SAMPLES, _COLOUR_SAMPLES, -1, _COLOUR_SAMPLES, _FOURIER_FEATURES)
    means = np.dstack([wave(phases).mean(axis=(1, 3)) for wave in (np.cos, np.sin)])
    return _unit(means.reshape(-1, 2 * _FOURIER_FEATURES))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
