"""Rectangles in a frame, and where the objects of a plane are."""

from typing import NamedTuple

import numpy as np
from numba import njit


class Window(NamedTuple):
    """Right and bottom are not included."""

    left: int
    top: int
    right: int
    bottom: int

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Window":
        return cls(0, 0, shape[1], shape[0])

    @property
    def width(self) -> int:
        return self.right - self.left

    @property
    def height(self) -> int:
        return self.bottom - self.top

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def as_box(self) -> tuple[int, int, int, int]:
        return self.left, self.top, self.width, self.height

    def padded(self, margin: int, shape: tuple[int, ...]) -> "Window":
        """Grown on all sides, but kept inside an array of `shape`."""
        return Window(
            max(self.left - margin, 0),
            max(self.top - margin, 0),
            min(self.right + margin, shape[1]),
            min(self.bottom + margin, shape[0]),
        )

    def union(self, other: "Window") -> "Window":
        return Window(
            min(self.left, other.left),
            min(self.top, other.top),
            max(self.right, other.right),
            max(self.bottom, other.bottom),
        )


class Extent(NamedTuple):
    window: Window
    area: int
    centre: tuple[float, float]


def measure_objects(plane: np.ndarray) -> dict[int, Extent]:
    """The extent of each id that a (height, width) uint8 plane holds."""
    table = _measure(np.ascontiguousarray(plane))
    extents = {}
    for object_id in np.flatnonzero(table[:, 4]).tolist():
        left, top, right, bottom, area, sum_x, sum_y = table[object_id].tolist()
        extents[object_id] = Extent(Window(left, top, right, bottom), area, (sum_x / area, sum_y / area))
    return extents


@njit(cache=True, nogil=True)
def _measure(plane: np.ndarray) -> np.ndarray:
    height, width = plane.shape
    table = np.zeros((256, 7), np.int64)
    table[:, 0], table[:, 1] = width, height
    for y in range(height):
        row = plane[y]
        x = 0 if _any(row) else width
        while x < width:
            label, start = row[x], x
            while x < width and row[x] == label:
                x += 1
            if label:
                entry, run = table[label], x - start
                entry[0], entry[1] = min(entry[0], start), min(entry[1], y)
                entry[2], entry[3] = max(entry[2], x), y + 1
                entry[4] += run
                entry[5] += run * (start + x - 1) // 2
                entry[6] += run * y
    return table


@njit(cache=True, nogil=True)
def _any(row: np.ndarray) -> bool:
    """Without an early exit, so that it is vectorised."""
    bits = np.uint8(0)
    for x in range(row.size):
        bits |= row[x]
    return bits != 0
