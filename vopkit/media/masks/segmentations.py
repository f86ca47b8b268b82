"""COCO's three ways to give a mask: polygons, run lengths, and run lengths in a compressed code.

Runs are outside and inside the mask alternately, and go down the columns.
"""

import reprlib
from typing import Any

import numpy as np

from vopkit.errors import InputError, LimitError

_MOST_BITS = 40  # of one number, which is far past any frame's area
_EDGES_AT_ONCE = 1024  # of a polygon; each may cross every row
_FARTHEST = 1e9  # pixels
_MOST_POLYGONS = 100_000
# What drawing costs, in the time that one pixel of a mask takes.
_COST_OF_A_POLYGON, _COST_OF_A_CROSSING = 20_000, 32


class Segmentation:
    """An annotation's `segmentation`, checked against a frame of `size`, (width, height), but not yet drawn.

    Attributes:
        cost: Roughly how long drawing it takes, as a count of pixels.
    """

    def __init__(self, given: Any, size: tuple[int, int]) -> None:
        self._polygons: list[np.ndarray] = []
        self._runs: list[int] = []
        if isinstance(given, list):
            parts = given if all(isinstance(part, list) for part in given) else [given]
            if len(parts) > _MOST_POLYGONS:
                raise LimitError(f"it has {len(parts):,} polygons, past the limit of {_MOST_POLYGONS:,}")
            self._polygons = [_corners(part) for part in parts if part]
            self.cost = sum(_filling_cost(corners, size) for corners in self._polygons)
        else:
            self._runs, self.cost = _runs(given, size), size[0] * size[1]

    def draw(self, mask: np.ndarray) -> None:
        """Set its pixels in a (height, width) boolean mask."""
        for corners in self._polygons:
            _fill(mask, corners)
        if self._runs:
            mask |= np.repeat(np.arange(len(self._runs)) % 2 == 1, self._runs).reshape(mask.shape[::-1]).T


def _runs(segmentation: Any, size: tuple[int, int]) -> list[int]:
    width, height = size
    counts = segmentation.get("counts") if isinstance(segmentation, dict) else None
    if not isinstance(counts, str | list):
        raise InputError("its segmentation is neither polygons nor run lengths")
    if (given := segmentation.get("size", [height, width])) != [height, width]:
        raise InputError(f"its size is {reprlib.repr(given)}, but the video's height and width are {[height, width]}")
    runs = expand_runs(counts) if isinstance(counts, str) else counts
    if not all(type(run) is int and run >= 0 for run in runs) or sum(runs) != width * height:
        raise InputError(f"its run lengths do not add up to {width}x{height} pixels")
    return runs


def _corners(polygon: list[Any]) -> np.ndarray:
    """Return a polygon's (count, 2) corners, with the pixels' centres at whole numbers."""
    if len(polygon) % 2 or not all(type(value) in (int, float) and abs(value) < _FARTHEST for value in polygon):
        raise InputError("a polygon is not a list of numbers x, y, x, y and so on")
    return np.array(polygon, float).reshape(-1, 2) - 0.5


def _filling_cost(corners: np.ndarray, size: tuple[int, int]) -> int:
    inside = corners.clip(0, size)
    crossings = np.abs(inside[1:, 1] - inside[:-1, 1]).sum()
    return int(_COST_OF_A_POLYGON + np.ptp(inside, axis=0).prod() + _COST_OF_A_CROSSING * crossings)


def _fill(mask: np.ndarray, starts: np.ndarray) -> None:
    """Set the pixels whose centres are inside a polygon, by the even-odd rule. OpenCV would also set its edge's."""
    size = mask.shape[::-1]
    left, top = np.ceil(starts.min(axis=0)).clip(0, size).astype(int)
    right, bottom = np.ceil(starts.max(axis=0)).clip(0, size).astype(int)
    crossings = np.zeros((bottom - top, right - left + 1), np.uint8)
    edges = np.hstack([starts, np.roll(starts, -1, axis=0)])
    # An edge that is walked both ways, as a bridge is, must give the same crossings both times.
    edges = np.where(edges[:, 1:2] > edges[:, 3:4], edges[:, [2, 3, 0, 1]], edges)
    for done in range(0, len(edges), _EDGES_AT_ONCE):
        x0, y0, x1, y1 = edges[done : done + _EDGES_AT_ONCE].T
        first, stop = np.ceil([y0, y1]).clip(top, bottom).astype(int)
        counts = stop - first
        edge = np.repeat(np.arange(len(counts)), counts)
        rows = np.arange(len(edge)) - (np.cumsum(counts) - stop)[edge]
        columns = np.ceil(x0[edge] + (rows - y0[edge]) / (y1 - y0)[edge] * (x1 - x0)[edge]).clip(left, right)
        np.bitwise_xor.at(crossings, (rows - top, columns.astype(int) - left), 1)
    mask[top:bottom, left:right] |= np.bitwise_xor.accumulate(crossings, axis=1)[:, :-1] > 0


def runs_of(columns: np.ndarray, left: int, width: int) -> list[int]:
    """Return the runs of a mask `width` wide that is empty but for the boolean `columns`, which begin at `left`."""
    height = len(columns)
    changes = np.flatnonzero(np.diff(columns.ravel(order="F"), prepend=False, append=False)) + left * height
    runs = np.diff(changes, prepend=0, append=width * height).tolist()
    return runs if runs[-1] else runs[:-1]


def compress_runs(runs: list[int]) -> str:
    """Code runs in letters of five bits. From the fourth on, a run is a difference from the one two back."""
    letters = bytearray()
    for place, run in enumerate(runs):
        value, more = run - runs[place - 2] if place > 2 else run, True
        while more:
            value, bits = divmod(value, 32)
            more = value != (-1 if bits & 16 else 0)
            letters.append(ord("0") + bits + 32 * more)
    return letters.decode()


def expand_runs(letters: str) -> list[int]:
    """Undo `compress_runs`."""
    runs: list[int] = []
    value = shift = 0
    for letter in letters:
        code = ord(letter) - ord("0")
        if not 0 <= code < 64 or shift >= _MOST_BITS:
            raise InputError("its run lengths are not in COCO's compressed code")
        value |= (code & 31) << shift
        shift += 5
        if not code & 32:
            value -= (code >> 4) << shift  # the last bit is the sign
            runs.append(value + runs[-2] if len(runs) > 2 else value)
            value = shift = 0
    if shift:
        raise InputError("its run lengths are cut short")
    return runs
