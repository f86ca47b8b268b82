"""Sampling a frame: any window of it, at a resolution that suits the work."""

import math
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.kernels import compiled
from vopkit.media.frame import Frame
from vopkit.tracking.geometry import Window

_SMALLEST_SIDE = 32  # that OpenCV's flow accepts safely
_FINEST_HALVED_STEP = 1.7  # a view coarser than this is taken from a halved picture
_FIELD_BLEND = np.array([[0.25], [0.5], [0.25]], np.float32)
# BT.601 in limited range. The network does not mind if the video's own matrix is another.
_TO_RGB = np.array([[1.164, 0, 1.596, -222.9], [1.164, -0.392, -0.813, 135.6], [1.164, 2.017, 0, -276.8]], np.float32)


class View(NamedTuple):
    """A grid of `size` (columns, rows) samples over a window, which may reach outside the frame."""

    window: Window
    size: tuple[int, int]

    @classmethod
    def of(cls, window: Window, most_samples: float = math.inf, finest_step: float = 1.0) -> "View":
        """Choose the finest grid over a window that has about `most_samples` at most, `finest_step` or more apart."""
        step = max(finest_step, math.sqrt(window.width * window.height / most_samples))
        columns, rows = round(window.width / step), round(window.height / step)
        return cls(window, (max(columns, _SMALLEST_SIDE), max(rows, _SMALLEST_SIDE)))

    @classmethod
    def exact(cls, window: Window) -> "View":
        """Return the view with one sample for each pixel of a window."""
        return cls(window, (window.width, window.height))

    @property
    def steps(self) -> tuple[float, float]:
        """The distance in pixels from one sample to the next, across and down."""
        return self.window.width / self.size[0], self.window.height / self.size[1]

    def shifted(self, dx: int, dy: int) -> "View":
        return View(self.window.shifted(dx, dy), self.size)

    def to(self, other: "View") -> np.ndarray:
        """Return the (2, 3) affine map from this view's x and y to those of `other`."""
        (across, down), (other_across, other_down) = self.steps, other.steps
        x = (self.window.left + across / 2 - other.window.left) / other_across - 0.5
        y = (self.window.top + down / 2 - other.window.top) / other_down - 0.5
        return np.array([[across / other_across, 0, x], [0, down / other_down, y]])

    def to_frame(self, points: np.ndarray) -> np.ndarray:
        """Convert (n, 2) columns and rows to x and y in the frame, whose first pixel spans 0 to 1."""
        return (points + 0.5) * self.steps + self.window[:2]

    def bounds(self, marked: np.ndarray) -> Window | None:
        """Return the frame's window around the true samples of a boolean array, or None if there are none."""
        x, y, width, height = cv2.boundingRect(marked.view(np.uint8))
        (across, down), (left, top) = self.steps, self.window[:2]
        right, bottom = math.ceil((x + width) * across - 1e-6), math.ceil((y + height) * down - 1e-6)
        return Window(int(x * across), int(y * down), right, bottom).shifted(left, top) if width else None


def resample(values: np.ndarray, source: View, target: View, outside: float | None = None) -> np.ndarray:
    """Interpolate samples onto another view. Beyond `source` the value is `outside`, or else its edge repeats."""
    border = cv2.BORDER_REPLICATE if outside is None else cv2.BORDER_CONSTANT
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(values, target.to(source), target.size, None, flags, border, outside or 0)


def warp(values: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Interpolate `values` at the (rows, columns, 2) x and y in `origins`. Beyond the array its edge repeats."""
    return cv2.remap(values, origins, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


@compiled()
def sample_positions(size: tuple[int, int]) -> np.ndarray:
    """Return the identity warp for a size of (columns, rows): each sample's own x and y."""
    positions = np.empty((size[1], size[0], 2), np.float32)
    for y in range(size[1]):
        for x in range(size[0]):
            positions[y, x, 0], positions[y, x, 1] = x, y
    return positions


class YuvPicture:
    """A frame prepared for sampling. The fields of an interlaced frame are blended, so that it has no combing."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self.shape: tuple[int, int] = frame.luma.shape
        self.whole = Window.whole(self.shape)

    @cached_property
    def _planes(self) -> list[np.ndarray]:
        planes = [self.frame.luma, self.frame.cb, self.frame.cr]
        blend = _FIELD_BLEND.T if self.frame.sideways else _FIELD_BLEND
        return [cv2.filter2D(plane, -1, blend) for plane in planes] if self.frame.interlaced else planes

    @property
    def luma(self) -> np.ndarray:
        return self._planes[0]

    @cached_property
    def halved(self) -> np.ndarray:
        """The picture as Y, Cb and Cr at the size of the chroma planes."""
        luma, cb, cr = self._planes
        return cv2.merge([cv2.resize(luma, cb.shape[::-1]), cb, cr])

    def pixels(self, window: Window) -> np.ndarray:
        """Return a window that lies inside the frame, as (height, width, 3) Y, Cb and Cr."""
        luma, *chroma = self._planes
        halved = Window(window.left // 2, window.top // 2, (window.right + 1) // 2, (window.bottom + 1) // 2)
        x, y = window.left % 2, window.top % 2
        doubled = [cv2.resize(plane[halved.slices], None, fx=2, fy=2) for plane in chroma]
        return cv2.merge([luma[window.slices], *(c[y : y + window.height, x : x + window.width] for c in doubled)])

    def sample(self, view: View) -> np.ndarray:
        """Return the picture on a view, as (rows, columns, 3) Y, Cb and Cr."""
        step, inside = min(view.steps), view.window.padded(2, self.shape)
        if step < _FINEST_HALVED_STEP and inside.width > 0 and inside.height > 0:
            return resample(self.pixels(inside), View.exact(inside), view)
        image = self.halved
        while step >= _FINEST_HALVED_STEP * self.shape[1] / image.shape[1] and min(image.shape[:2]) > 1:
            image = cv2.resize(image, ((image.shape[1] + 1) // 2, (image.shape[0] + 1) // 2))
        return resample(image, View(self.whole, (image.shape[1], image.shape[0])), view)

    def sample_rgb(self, view: View) -> np.ndarray:
        return cv2.transform(self.sample(view), _TO_RGB)
