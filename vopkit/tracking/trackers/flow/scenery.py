"""What the background says of where an object is: it moves with the camera, and it looks as it did before."""

from typing import NamedTuple

import cv2
import numpy as np
from numba import njit

from vopkit.tracking.background import BackgroundModel
from vopkit.tracking.colour import colour_distance, histogram_evidence, histograms
from vopkit.tracking.trackers.flow.carry import Carried
from vopkit.tracking.trackers.flow.patch import TAKEN, Patch, blur

_SPARSE = 6  # the camera's motion is fitted to every sixth sample
_SPEED_BINS = 32
_BIN_OF_SPEED = np.minimum(4 * np.log1p(np.arange(4096) / 8), _SPEED_BINS - 1).astype(np.uint16)  # in 1/16 pixel
_STIFFNESS = 1e-3 * np.eye(3)  # for points that lie in one line
_FADING = 0.92  # of the trust in hidden background, each frame
_CHANGE_FOR, _DOUBT = np.float32(0.3), np.float32(0.25)  # clothes may have nearly the colour of the wall
_JOINING = 0.15  # of an object's side
_LESSER_PART = 0.8  # of the patch that holds most of the object; one that holds less has parted from it
_NOISE = 10.0  # a colour distance


class Scenery(NamedTuple):
    motion: np.ndarray  # evidence: whether a sample moves against the camera as the object does
    change: np.ndarray  # evidence: whether it differs from the background that was there
    image: np.ndarray | None  # that background: Y, Cb, Cr, and how far each sample can be trusted


def weigh_scenery(carried: Carried, before: Patch) -> Scenery:
    outside = carried.score[::_SPARSE, ::_SPARSE] < -0.5
    if np.count_nonzero(outside) < 10:
        return Scenery(np.zeros_like(carried.score), np.zeros_like(carried.score), None)
    points = np.argwhere(outside)[:, ::-1] * _SPARSE
    camera = fit_affine(points, carried.flow[::_SPARSE, ::_SPARSE][outside])

    speeds = _speed_bins(carried.flow, camera.astype(np.float32), carried.view.steps[0])
    totals = cv2.GaussianBlur(histograms(speeds, carried.score, _SPEED_BINS), (3, 1), 0)
    motion = histogram_evidence(totals / (totals.sum(axis=1, keepdims=True) + np.float32(1e-9)), speeds, 0.005)

    remembered = np.zeros((*before.logit.shape, 4), np.uint8) if before.scenery is None else before.scenery
    renewed = _renewed(remembered, before.image, cv2.dilate(before.score, np.ones((3, 3), np.uint8)))
    to_before = carried.earlier_view.to(before.view) @ (np.eye(3) + np.vstack([camera, np.zeros(3)]))
    image = cv2.warpAffine(renewed, to_before, carried.view.size, flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)
    distance = blur(colour_distance(carried.image, image), 0.8)
    usual = np.float32(_NOISE + 2 * _middle(distance[::_SPARSE, ::_SPARSE][outside]))
    change = (distance - usual) / (distance + usual) * (image[..., 3] * np.float32(1 / 255))
    # Looking like the background is better evidence than not doing so: shadows and parallax differ too.
    return Scenery(motion, np.minimum(change, np.float32(0.7) * change), image)


def weigh_background(carried: Carried, background: BackgroundModel) -> np.ndarray:
    """Evidence from a fixed camera: the object is one patch of what differs from the background model.

    That speaks more against than for, since a shadow or a neighbour may be in the patch.
    """
    change = background.change(carried.picture, carried.view)
    reach = 2 * round(_JOINING * carried.box.side / carried.view.steps[0]) + 1
    count, patches = cv2.connectedComponents(cv2.dilate((change > 0).view(np.uint8), np.ones((reach, reach), np.uint8)))
    held = np.bincount(patches[carried.score > 0], minlength=count)
    held[0] = 0
    if held.any():
        patches[change <= 0] = 0
        change[(patches > 0) & (held < _LESSER_PART * held.max())[patches]] = -1
    return np.minimum(change + _DOUBT, _CHANGE_FOR * np.maximum(change, 0)) * background.trust(carried.view)


def fit_affine(points: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """The (2, 3) map from x, y and 1 to the flow that most of the (n, 2) points have."""
    terms, model = np.column_stack([points, np.ones(len(points))]), np.zeros((3, 2))
    model[2] = _middle(flow)
    for _ in range(3):
        errors = np.square(terms @ model - flow) @ (1.0, 1.0)
        weighted = terms.T / np.square(1 + errors / max(_middle(errors), 0.02))
        model = np.linalg.solve(weighted @ terms + _STIFFNESS, weighted @ flow)
    return model.T


def _middle(values: np.ndarray) -> np.ndarray:
    """For a few hundred values this is ten times as quick as np.median."""
    return np.sort(values, axis=0)[len(values) // 2]


@njit(cache=True, nogil=True)
def _renewed(remembered: np.ndarray, image: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The picture where the score says that it is background, and elsewhere what is remembered of that."""
    renewed = remembered.copy()
    for y in range(score.shape[0]):
        for x in range(score.shape[1]):
            if score[y, x] < TAKEN:
                for channel in range(3):
                    renewed[y, x, channel] = image[y, x, channel]
                renewed[y, x, 3] = 255
            else:
                renewed[y, x, 3] = remembered[y, x, 3] * _FADING
    return renewed


@njit(cache=True, nogil=True, fastmath=True)
def _speed_bins(flow: np.ndarray, camera: np.ndarray, step: float) -> np.ndarray:
    bins = np.empty(flow.shape[:2], np.uint16)
    for y in range(flow.shape[0]):
        for x in range(flow.shape[1]):
            dx = flow[y, x, 0] - (camera[0, 0] * x + camera[0, 1] * y + camera[0, 2])
            dy = flow[y, x, 1] - (camera[1, 0] * x + camera[1, 1] * y + camera[1, 2])
            speed = int(16 * step * np.sqrt(dx * dx + dy * dy))
            bins[y, x] = _BIN_OF_SPEED[min(max(speed, 0), _BIN_OF_SPEED.size - 1)]
    return bins
