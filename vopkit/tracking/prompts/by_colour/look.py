"""A window of a picture as a grid of tokens, and how alike they are."""

import math
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import Picture, View
from vopkit.tracking.tracker import Point

_TOKENS = 900
_FEWEST_ACROSS = 4
_RIDGE = 1.0
_COLOUR_SAMPLES = 4  # along a token's side
_COLOUR_WAVES = 192
_COLOUR_SPREADS = (40.0, 5.0, 5.0)  # of Y, Cb and Cr
_COLOUR_CONTRAST = 0.5


class Look(NamedTuple):
    """Values per token are flat arrays, row by row."""

    picture: Picture
    grid: View
    likeness: np.ndarray  # (tokens, tokens), 1 for the same
    smoother: np.ndarray  # (tokens, tokens): takes labels to their ridge regression on the tokens

    @property
    def window(self) -> Window:
        return self.grid.window

    def as_image(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.grid.size[::-1])

    def coverage(self, mask: np.ndarray) -> np.ndarray:
        """The share of each token that a boolean mask of the whole frame covers."""
        inside = mask[self.window.slices].astype(np.float32)
        return cv2.resize(inside, self.grid.size, interpolation=cv2.INTER_AREA).ravel()

    def shows(self, point: Point) -> bool:
        return self.window.left <= point[0] < self.window.right and self.window.top <= point[1] < self.window.bottom

    def token_at(self, point: Point) -> int:
        (across, down), (x, y) = self.grid.steps, point
        return int((y - self.window.top) / down) * self.grid.size[0] + int((x - self.window.left) / across)

    def distances(self, token: int) -> np.ndarray:
        """From one token to all, in tokens."""
        columns, rows = self.grid.size
        y, x = np.divmod(np.arange(columns * rows), columns)
        return np.hypot(x - x[token], y - y[token])

    def rim(self) -> np.ndarray:
        """Whether each token is at the window's edge."""
        columns, rows = self.grid.size
        return np.pad(np.zeros((rows - 2, columns - 2), bool), 1, constant_values=True).ravel()


def look_at(picture: Picture, window: Window, tokens: int = _TOKENS) -> Look:
    """Tokens are described by their colours."""
    side = math.sqrt(window.width * window.height / tokens)
    columns, rows = (
        min(max(round(length / side), _FEWEST_ACROSS), tokens // _FEWEST_ACROSS)
        for length in (window.width, window.height)
    )
    image = picture.sample(View(window, (columns * _COLOUR_SAMPLES, rows * _COLOUR_SAMPLES)))
    return Look(picture, View(window, (columns, rows)), *_relate(image.tobytes(), rows))


@lru_cache(maxsize=4)  # people click on the same view again and again
def _relate(pixels: bytes, rows: int) -> tuple[np.ndarray, np.ndarray]:
    samples = np.frombuffer(pixels, np.uint8)
    tokens = _describe_colours(samples.reshape(rows * _COLOUR_SAMPLES, -1, 3))
    overall = tokens @ tokens.T
    likeness = 1 - _COLOUR_CONTRAST * (1 - overall)
    identity = np.eye(len(tokens), dtype=np.float32)
    return likeness, identity - _RIDGE * np.linalg.inv(np.exp((overall - 1) / 2) + _RIDGE * identity)


def _describe_colours(image: np.ndarray) -> np.ndarray:
    """Each token's mean of random Fourier features, which acts as a smooth histogram."""
    waves = np.random.default_rng(0).normal(size=(3, _COLOUR_WAVES)) / np.array(_COLOUR_SPREADS)[:, None]
    phases = image.astype(np.float32) @ waves.astype(np.float32)
    phases = phases.reshape(len(image) // _COLOUR_SAMPLES, _COLOUR_SAMPLES, -1, _COLOUR_SAMPLES, _COLOUR_WAVES)
    means = np.dstack([wave(phases).mean(axis=(1, 3)) for wave in (np.cos, np.sin)])
    return _unit(means.reshape(-1, 2 * _COLOUR_WAVES))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
