"""Residual motion: how much each part of a picture moves once the camera's motion is compensated."""

from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.kernels import compiled
from vopkit.media.frame import Frame
from vopkit.tracking.discovery.layers import find_layers
from vopkit.tracking.motion.block_motion import block_motion
from vopkit.tracking.motion.camera import fit_quadratic_camera
from vopkit.tracking.motion.lucas_kanade import flow_residual, lucas_kanade
from vopkit.tracking.picture import View, YuvPicture, resample, sample_positions

_SAMPLES = 60_000
_LEAST_TOLERANCE = 0.25  # samples
_RIM = 0.08  # the width of the picture's border, as a share of its shorter side
_RIM_HELD = 0.08  # a background layer covers at least this share of the border
_ON_RIM = 0.15  # and has at least this share of its own area there
_SURE_GAIN = 1 / 3  # the share of a window's residual that an independent motion must remove to count fully


class ResidualMotion(NamedTuple):
    view: View
    speed: np.ndarray  # in samples a frame


def measure_residual_motion(picture: YuvPicture, neighbours: list[Frame], helper: Executor) -> ResidualMotion:
    """Take the least speed towards any neighbour, since what is occluded in one direction is visible in the other."""
    view = View.of(picture.whole, _SAMPLES)
    towards = partial(_speed_towards, picture, view, _grey(picture, view))
    others = helper.map(towards, neighbours[1:])
    return ResidualMotion(view, np.min([towards(neighbours[0]), *others], axis=0))


def _speed_towards(picture: YuvPicture, view: View, image: np.ndarray, neighbour: Frame) -> np.ndarray:
    blocks, other = block_motion(picture.frame, neighbour), _grey(YuvPicture(neighbour), view)
    flow = lucas_kanade(image, other, resample((blocks.field / view.steps).astype(np.float32), blocks.view, view))
    camera, noise = fit_quadratic_camera(flow)
    return _barrier_distance((flow - camera) * _own_motion(image, other, flow, camera, noise)[..., None])


def _grey(picture: YuvPicture, view: View) -> np.ndarray:
    return cv2.resize(picture.luma, view.size, interpolation=cv2.INTER_AREA).astype(np.float32)


def _own_motion(image: np.ndarray, other: np.ndarray, flow: np.ndarray, camera: np.ndarray, noise: float) -> np.ndarray:
    """Rate from 0 to 1 how much better the flow matches the pictures than any motion of the background does."""
    positions = sample_positions(image.shape[::-1])
    layers = [cv2.transform(positions, model.T) for model in _background_models(flow, noise)]
    as_background = np.min([flow_residual(image, other, motion) for motion in (camera, *layers)], axis=0)
    gain = (as_background - flow_residual(image, other, flow)) / (as_background + 1)
    x, y = cv2.split(positions + camera)
    stays = (x > -0.5) & (y > -0.5) & (x < image.shape[1] - 0.5) & (y < image.shape[0] - 0.5)
    return cv2.GaussianBlur(np.clip(gain / _SURE_GAIN, 0, 1) * stays, (0, 0), 2)


def _background_models(flow: np.ndarray, noise: float) -> np.ndarray:
    """Return the motions of the layers that reach the border. Parallax may split the background into several."""
    models, labels = find_layers(flow, max(_LEAST_TOLERANCE, 2 * noise))
    rim, width = np.ones(labels.shape, bool), round(_RIM * min(labels.shape))
    rim[width:-width, width:-width] = False
    areas, on_rim = (np.bincount(part + 1, minlength=len(models) + 1)[1:] for part in (labels.ravel(), labels[rim]))
    return models[(on_rim > _RIM_HELD * np.count_nonzero(rim)) & (on_rim > _ON_RIM * areas)]


@compiled(fastmath=True)
def _barrier_distance(flow: np.ndarray) -> np.ndarray:
    """Return the minimum barrier distance from the edge, which gives a body's still parts its outline's speed."""
    rows, columns, _ = flow.shape
    distance, high, low = np.zeros((rows, columns), np.float32), flow.copy(), flow.copy()
    distance[1:-1, 1:-1] = 1e9
    for step in (1, -1, 1):
        for row in range(1, rows - 1):
            y = row if step > 0 else rows - 1 - row
            for column in range(1, columns - 1):
                x = column if step > 0 else columns - 1 - column
                for v, u in ((y - step, x), (y, x - step)):
                    right, left = max(high[v, u, 0], flow[y, x, 0]), min(low[v, u, 0], flow[y, x, 0])
                    down, up = max(high[v, u, 1], flow[y, x, 1]), min(low[v, u, 1], flow[y, x, 1])
                    squared = (right - left) ** 2 + (down - up) ** 2
                    if squared < distance[y, x]:
                        distance[y, x] = squared
                        high[y, x, 0], high[y, x, 1], low[y, x, 0], low[y, x, 1] = right, down, left, up
    return np.sqrt(distance)
