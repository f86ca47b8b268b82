"""COCO's three ways to give a mask: polygons, run lengths, and run lengths in a compressed code.

Runs are outside and inside the mask alternately, and go down the columns.
"""

from typing import Any

import numpy as np

from vopkit.errors import InputError

_MOST_BITS = 40  # of one number, which is far past any frame's area
_EDGES_AT_ONCE = 1024  # of a polygon; each may cross every row
_FARTHEST = 1e9  # pixels


def decode_segmentation(segmentation: Any, size: tuple[int, int]) -> np.ndarray:
    """Return the (height, width) boolean mask of an annotation's `segmentation`. `size` is (width, height)."""
    width, height = size
    if isinstance(segmentation, list):
        mask = np.zeros((height, width), bool)
        for polygon in segmentation if all(isinstance(part, list) for part in segmentation) else [segmentation]:
            _fill(mask, polygon)
        return mask
    counts = segmentation.get("counts") if isinstance(segmentation, dict) else None
    if not isinstance(counts, str | list):
        raise InputError("its segmentation is neither polygons nor run lengths")
    if (given := segmentation.get("size", [height, width])) != [height, width]:
        raise InputError(f"its size is {str(given)[:40]}, but the video's height and width are {[height, width]}")
    runs = expand_runs(counts) if isinstance(counts, str) else counts
    if not all(type(run) is int and run >= 0 for run in runs) or sum(runs) != width * height:
        raise InputError(f"its run lengths do not add up to {width}x{height} pixels")
    return np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(width, height).T


def _fill(mask: np.ndarray, polygon: list[Any]) -> None:
    """Set the pixels whose centres are inside a polygon, by the even-odd rule. OpenCV would also set its edge's."""
    if len(polygon) % 2 or not all(type(value) in (int, float) and abs(value) < _FARTHEST for value in polygon):
        raise InputError("a polygon is not a list of numbers x, y, x, y and so on")
    if not polygon:
        return
    starts = np.array(polygon, float).reshape(-1, 2) - 0.5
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
