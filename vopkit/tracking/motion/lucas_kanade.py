"""Dense Lucas-Kanade flow, which starts from a guess such as the stream's vectors."""

import cv2
import numpy as np

from vopkit.tracking.picture import sample_positions, warp

_WINDOW = (9, 9)
_ROUNDS = (2, 3, 3)  # on each level of the pyramid, the finest first
_REGULARISATION = 1.0  # a squared gradient; where the picture is flatter than this, the guess stands


def lucas_kanade(image: np.ndarray, other: np.ndarray, guess: np.ndarray, level: int = 0) -> np.ndarray:
    """Return the (rows, columns, 2) flow from the grey `image` to `other`. All arrays are float32."""
    flow = guess
    if level + 1 < len(_ROUNDS) and min(image.shape) >= 4 * _WINDOW[0]:
        coarse = lucas_kanade(cv2.pyrDown(image), cv2.pyrDown(other), cv2.pyrDown(guess) / 2, level + 1)
        flow = _better_flow(image, other, guess, 2 * cv2.pyrUp(coarse, dstsize=image.shape[::-1]))
    dx, dy = (cv2.Scharr(image, -1, *order, scale=1 / 32) for order in ((1, 0), (0, 1)))
    xx, xy, yy = _window_mean(dx * dx) + _REGULARISATION, _window_mean(dx * dy), _window_mean(dy * dy) + _REGULARISATION
    determinant = xx * yy - xy * xy
    for _ in range(_ROUNDS[level]):
        u, v = cv2.split(flow)
        # Each neighbour's equation is linear about its own flow, so the window solves for the whole flow, not a step.
        known = dx * u + dy * v + image - _warp_by_flow(other, flow)
        x, y = _window_mean(dx * known) + _REGULARISATION * u, _window_mean(dy * known) + _REGULARISATION * v
        flow = cv2.merge([(yy * x - xy * y) / determinant, (xx * y - xy * x) / determinant])
    return cv2.medianBlur(flow, 5)


def _better_flow(image: np.ndarray, other: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Choose at each sample the one of two flows that has the smaller residual."""
    return np.where(
        (flow_residual(image, other, first) < flow_residual(image, other, second))[..., None], first, second
    )


def flow_residual(image: np.ndarray, other: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """Return the motion-compensated difference in grey levels, averaged over each sample's window."""
    return _window_mean(cv2.absdiff(image, _warp_by_flow(other, flow)))


def _warp_by_flow(other: np.ndarray, flow: np.ndarray) -> np.ndarray:
    return warp(other, flow + sample_positions(flow.shape[1::-1]))


def _window_mean(values: np.ndarray) -> np.ndarray:
    return cv2.GaussianBlur(values, _WINDOW, 2)
