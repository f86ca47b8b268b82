"""Rectangles in a frame, and the extents of the objects in a label map."""

import math
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.kernels import compiled


class Window(NamedTuple):
    """A rectangle of pixels. The column `right` and the row `bottom` are not part of it."""

    left: int
    top: int
    right: int
    bottom: int

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Window":
        return cls(0, 0, shape[1], shape[0])

    @classmethod
    def of_mask(cls, mask: np.ndarray) -> "Window":
        """Return the bounding box of a boolean mask, which is empty if the mask is."""
        left, top, width, height = cv2.boundingRect(mask.view(np.uint8))
        return cls(left, top, left + width, top + height)

    @classmethod
    def around(cls, windows: Iterable["Window"]) -> "Window":
        return reduce(cls.union, windows)

    @property
    def width(self) -> int:
        return self.right - self.left

    @property
    def height(self) -> int:
        return self.bottom - self.top

    @property
    def side(self) -> float:
        """The side of a square with the same area."""
        return math.sqrt(self.width * self.height)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def corners(self) -> np.ndarray:
        """The x and y of the four corners, as a (4, 2) array."""
        return np.array([(x, y) for x in (self.left, self.right) for y in (self.top, self.bottom)])

    def as_box(self) -> tuple[int, int, int, int]:
        return self.left, self.top, self.width, self.height

    def grown(self, margin: int) -> "Window":
        return Window(self.left - margin, self.top - margin, self.right + margin, self.bottom + margin)

    def padded(self, margin: int, shape: tuple[int, ...]) -> "Window":
        """Return the window grown on all sides, and clipped to an array of `shape`."""
        return Window(
            max(self.left - margin, 0),
            max(self.top - margin, 0),
            min(self.right + margin, shape[1]),
            min(self.bottom + margin, shape[0]),
        )

    def shifted(self, dx: int, dy: int) -> "Window":
        return Window(self.left + dx, self.top + dy, self.right + dx, self.bottom + dy)

    def shared_area(self, other: "Window") -> int:
        width = min(self.right, other.right) - max(self.left, other.left)
        height = min(self.bottom, other.bottom) - max(self.top, other.top)
        return max(width, 0) * max(height, 0)

    def meets(self, other: "Window") -> bool:
        return self.shared_area(other) > 0

    def union(self, other: "Window") -> "Window":
        return Window(
            min(self.left, other.left),
            min(self.top, other.top),
            max(self.right, other.right),
            max(self.bottom, other.bottom),
        )


class Extent(NamedTuple):
    """An object's bounding box, its area in pixels, and its centroid as x and y."""

    window: Window
    area: int
    centre: tuple[float, float]


def measure_objects(labels: np.ndarray) -> dict[int, Extent]:
    """Measure the extent of each object in a (height, width) uint8 label map."""
    left, top, width, height = cv2.boundingRect(labels)
    table = _measure(np.ascontiguousarray(labels), left, top, left + width, top + height)
    extents = {}
    for object_id in np.flatnonzero(table[:, 4]).tolist():
        left, top, right, bottom, area, sum_x, sum_y = table[object_id].tolist()
        extents[object_id] = Extent(Window(left, top, right, bottom), area, (sum_x / area, sum_y / area))
    return extents


@compiled()
def _measure(labels: np.ndarray, left: int, top: int, right: int, bottom: int) -> np.ndarray:
    table = np.zeros((256, 7), np.int64)
    table[:, 0], table[:, 1] = right, bottom
    for y in range(top, bottom):
        row, x = labels[y], left
        while x < right:
            label, start = row[x], x
            while x < right and row[np.uintp(x)] == label:
                x += 1
            if label:
                run = x - start
                table[label, 0], table[label, 1] = min(table[label, 0], start), min(table[label, 1], y)
                table[label, 2], table[label, 3] = max(table[label, 2], x), y + 1
                table[label, 4] += run
                table[label, 5] += run * (start + x - 1) // 2
                table[label, 6] += run * y
    return table
