"""The typical colours of the foreground and the background around each pixel, by normalised convolution."""

import cv2
import numpy as np

from vopkit.kernels import compiled

SHRINK = 4  # they are estimated at this fraction of the resolution


def local_colours(image: np.ndarray, alpha: np.ndarray, *, inner: bool = False) -> np.ndarray:
    """Estimate them for (3, height, width) uint8 planes, and float32 alpha from 0 to 1.

    The result is (4, 3, rows, columns), to be read with `enlarge_row`: the foreground and the background beside the
    outline, then both further from it, where the mask is surer. With `inner`, the third is the foreground just inside
    its rim.
    """
    size = (alpha.shape[1] // SHRINK, alpha.shape[0] // SHRINK)
    small = cv2.merge([cv2.resize(plane, size, interpolation=cv2.INTER_AREA) for plane in image]).astype(np.float32)
    share = cv2.resize(alpha, size, interpolation=cv2.INTER_AREA)
    (front, far_front), (back, far_back) = _near_and_far(small, share), _near_and_far(small, 1 - share)
    if inner:
        far_front = _weighted_mean(small, cv2.pow(cv2.erode(share, np.ones((3, 3), np.uint8)), 8), 3, front, 3e-3)
    return np.array([cv2.split(colours) for colours in (front, back, far_front, far_back)])


@compiled(fastmath=True)
def enlarge_row(plane: np.ndarray, y: int, row: np.ndarray) -> None:
    """Interpolate row `y` of the picture from one small plane. A row stays in the cache, as whole planes would not."""
    position = min(max((y + 0.5) / SHRINK - 0.5, 0), len(plane) - 1)
    upper, lower = plane[int(position)], plane[min(int(position) + 1, len(plane) - 1)]
    down = np.float32(position - int(position))
    left = upper[0] + down * (lower[0] - upper[0])
    row[: SHRINK // 2] = left
    for x in range(1, upper.size):
        right = upper[x] + down * (lower[x] - upper[x])
        for step in range(SHRINK):
            row[np.uintp(SHRINK * x - SHRINK // 2 + step)] = left + np.float32((step + 0.5) / SHRINK) * (right - left)
        left = right
    row[-SHRINK // 2 :] = left


def _near_and_far(image: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weights = cv2.pow(share, 4) * (0.05 + cv2.pow(cv2.blur(share, (3, 3)), 4))
    deep = weights * (0.01 + cv2.pow(cv2.blur(share, (7, 7)), 8))
    overall = weights.ravel() @ image.reshape(-1, 3) / (weights.sum() + np.float32(1e-6))
    far = _weighted_mean(image, deep, 9, overall, 1e-5)
    return _weighted_mean(image, weights, 3, far, 3e-3), far


def _weighted_mean(image: np.ndarray, weights: np.ndarray, side: int, default: np.ndarray, doubt: float) -> np.ndarray:
    """The mean over a tent of two boxes. It tends to `default` where the weights sum to less than `doubt`."""
    box, spread = (side, side), cv2.merge([weights] * 3)
    totals = cv2.merge([cv2.blur(cv2.blur(weights, box), box) + np.float32(doubt)] * 3)
    return (cv2.blur(cv2.blur(image * spread, box), box) + np.float32(doubt) * default) / totals
