"""Projection histograms and outlier removal (Yang and Park 2004, III.2 and III.3).

Summed along rows and along columns, an object becomes two distributions. Their means say where it is and their
deviations how large, without any search.
"""

from typing import NamedTuple

import numpy as np

from vopkit.kernels import compiled
from vopkit.tracking.geometry import Window

_OUTLIER_DEVIATIONS = 2.0
_BALANCE_TOLERANCE = 0.05  # the paper leaves open how much of a change counts


class Histogram(NamedTuple):
    """Weights along one axis, the first of them at the pixel `origin`, and their statistics."""

    weights: np.ndarray
    origin: int
    mean: float
    deviation: float
    start: int
    end: int

    @classmethod
    def of(cls, weights: np.ndarray, origin: int) -> "Histogram":
        mean, deviation, start, end = _statistics(weights)
        return cls(weights, origin, origin + mean, deviation, origin + start, origin + end)

    @property
    def balance(self) -> float:
        """The mean's position between the ends, from 0 to 1. Growth leaves it alone, but a stray part shifts it."""
        return (self.mean - self.start + 0.5) / (self.end - self.start)

    def without_outliers(self, before: "Histogram") -> "Histogram":
        """Trim the histogram if its balance has changed since the frame before."""
        if abs(self.balance - before.balance) <= _BALANCE_TOLERANCE:
            return self
        return self.trimmed()

    def rescaled(self, step: float, origin: int) -> "Histogram":
        """Convert a histogram of samples that lie `step` pixels apart to one of the frame's pixels."""
        if step < 1:  # several samples to a pixel: picking one could miss a speck altogether
            return Histogram.of(
                np.bincount(((np.arange(self.weights.size) + 0.5) * step).astype(int), self.weights), origin
            )
        samples = (np.arange(round(self.weights.size * step)) + 0.5) / step
        return Histogram.of(self.weights[np.minimum(samples.astype(int), self.weights.size - 1)], origin)

    def trimmed(self) -> "Histogram":
        """Drop the weights that lie more than two standard deviations from the mean."""
        distances = np.abs(np.arange(self.weights.size) + self.origin - self.mean)
        return Histogram.of(self.weights * (distances <= max(_OUTLIER_DEVIATIONS * self.deviation, 1)), self.origin)


class Projection(NamedTuple):
    """An object's projection histograms onto the x axis and the y axis."""

    x: Histogram
    y: Histogram

    @property
    def centre(self) -> tuple[float, float]:
        return self.x.mean, self.y.mean

    def without_outliers(self, before: "Projection") -> "Projection":
        return Projection(self.x.without_outliers(before.x), self.y.without_outliers(before.y))

    def displacement(self, before: "Projection") -> tuple[float, float]:
        return self.x.mean - before.x.mean, self.y.mean - before.y.mean

    def spread_change(self, before: "Projection") -> float:
        """Return the change of standard deviation in pixels, on the axis where it is larger."""
        return max(abs(self.x.deviation - before.x.deviation), abs(self.y.deviation - before.y.deviation))

    def variance_ratio(self, before: "Projection") -> float:
        """Return the factor, at least 1, by which the variance has grown or shrunk, on the axis of more change."""
        ratios = [(now.deviation**2 + 1) / (then.deviation**2 + 1) for now, then in zip(self, before, strict=True)]
        return max(max(ratio, 1 / ratio) for ratio in ratios)


class AlphaBetaFilter:
    """Estimates the position of an object's centre in pixels, and its velocity in pixels a frame."""

    def __init__(self, position: tuple[float, float] | np.ndarray) -> None:
        self.position, self.velocity = np.array(position, float), np.zeros(2)
        self._frames = 0  # since the last measurement

    def advance(self) -> None:
        self.position = self.position + self.velocity
        self._frames += 1

    def correct(self, measured: tuple[float, float] | np.ndarray, alpha: float, beta: float) -> None:
        """Take a measurement. The gains of position (`alpha`) and velocity (`beta`) run from 0 to 1."""
        residual = measured - self.position
        self.position = self.position + alpha * residual
        self.velocity = self.velocity + beta * residual / max(self._frames, 1)
        self._frames = 0


def project(luma: np.ndarray, labels: np.ndarray, object_id: int, window: Window) -> Projection:
    """Sum the luminance under an object, which must have a pixel in `window`."""
    columns, rows = _project(luma, labels, object_id, *window)
    return Projection(Histogram.of(columns, window.left), Histogram.of(rows, window.top))


@compiled()
def _project(
    luma: np.ndarray, labels: np.ndarray, object_id: int, left: int, top: int, right: int, bottom: int
) -> tuple[np.ndarray, np.ndarray]:
    columns, rows = np.zeros(right - left, np.int64), np.zeros(bottom - top, np.int64)
    for y in range(top, bottom):
        row, values, total = labels[y, left:right], luma[y, left:right], 0
        for x in range(right - left):
            weight = (row[x] == object_id) * (values[x] + 1)  # so that a black object has weight too
            columns[x] += weight
            total += weight
        rows[y - top] = total
    return columns, rows


@compiled()
def _statistics(weights: np.ndarray) -> tuple[float, float, int, int]:
    total = first = second = 0.0
    start, end = weights.size, 0
    for position in range(weights.size):
        if weights[position]:
            total += weights[position]
            first += weights[position] * position
            second += weights[position] * position * position
            start, end = min(start, position), position + 1
    mean = first / total
    return mean, np.sqrt(max(second / total - mean * mean, 0.0)), start, end
