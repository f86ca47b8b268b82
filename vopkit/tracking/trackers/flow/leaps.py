"""Catch an object that moved further than the vectors say: an encoder gives up and codes its blocks as intra."""

import numpy as np
from numba import njit

from vopkit.tracking.picture import Picture, View
from vopkit.tracking.trackers.flow.patch import Patch

_POINTS = 128
_REACH = 0.15  # of the frame's longer side
_FITS = 18.0  # a mean colour distance at which the expected place is accepted without a search
_CLEARLY_BETTER = 0.5


def find_leap(before: Patch, picture: Picture, expected: tuple[int, int]) -> tuple[int, int] | None:
    """The object's displacement in pixels, if some other fits clearly better than `expected`."""
    inside = np.flatnonzero(before.mask)
    if inside.size < 16:
        return None
    # Golden-ratio steps spread even the first few points over the object, so that a bad place is given up early.
    rows, columns = np.divmod(
        inside[(np.arange(_POINTS) * 0.618034 % 1 * inside.size).astype(int)], before.view.size[0]
    )
    colours, image = before.image[rows, columns].astype(np.int32), picture.halved
    to_halved = before.view.to(View(picture.whole, (image.shape[1], image.shape[0])))
    points = np.rint(np.stack([columns, rows, np.ones(_POINTS)], axis=1) @ to_halved.T).astype(np.int64)
    dx, dy = round(expected[0] / 2), round(expected[1] / 2)
    error = _mean_distance(image, points, colours, dx, dy, np.inf)
    if error < _FITS:
        return None
    reach = round(_REACH * max(image.shape))
    dx, dy, best = _search(image, points, colours, dx, dy, reach, 1 + reach // 100, _CLEARLY_BETTER * error)
    return (2 * dx, 2 * dy) if best < _CLEARLY_BETTER * error else None


@njit(cache=True, nogil=True)
def _search(
    image: np.ndarray, points: np.ndarray, colours: np.ndarray, dx: int, dy: int, reach: int, step: int, bound: float
) -> tuple[int, int, float]:
    best = dx, dy, bound
    for y in range(dy - reach, dy + reach + 1, step):
        for x in range(dx - reach, dx + reach + 1, step):
            # Of two places that fit alike, the nearer is the object and the other a look-alike.
            handicap = 1 + (abs(x - dx) + abs(y - dy)) / (2 * reach + 1)
            error = handicap * _mean_distance(image, points, colours, x, y, best[2] / handicap)
            if error < best[2]:
                best = x, y, error
    return best


@njit(cache=True, nogil=True, inline="always")
def _mean_distance(image: np.ndarray, points: np.ndarray, colours: np.ndarray, dx: int, dy: int, bound: float) -> float:
    total = 0
    for i in range(len(points)):
        x, y = min(max(points[i, 0] + dx, 0), image.shape[1] - 1), min(max(points[i, 1] + dy, 0), image.shape[0] - 1)
        total += abs(image[y, x, 0] - colours[i, 0])
        total += 2 * (abs(image[y, x, 1] - colours[i, 1]) + abs(image[y, x, 2] - colours[i, 2]))
        if total > bound * (1.2 * i + 3):
            return np.inf
    return total / len(points)
