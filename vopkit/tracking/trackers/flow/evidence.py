"""Weigh all that speaks for and against an object at each sample of its warped patch.

Each kind of evidence lies between -1 and 1, and the logit is their weighted sum. Colour is judged nearby in the last
frame and by the appearance model. The background gives itself away by moving with the camera, and by looking as it did
before the object came.
"""

import cv2
import numpy as np
from numba import njit

from vopkit.tracking.background import BackgroundModel
from vopkit.tracking.colour import colour_bins, colour_distance, histogram_evidence, histograms, local_evidence
from vopkit.tracking.trackers.flow.patch import TAKEN, Patch, blur
from vopkit.tracking.trackers.flow.preset import Weights
from vopkit.tracking.trackers.flow.track import AppearanceModel
from vopkit.tracking.trackers.flow.warp import Warped

_SMOOTHING = 0.7  # samples
_SPARSE = 6  # the camera's motion is fitted to every sixth sample
_SPEED_BINS = 32
_BIN_OF_SPEED = np.minimum(4 * np.log1p(np.arange(4096) / 8), _SPEED_BINS - 1).astype(np.uint16)  # in 1/16 pixel
_REGULARISATION = 1e-3 * np.eye(3)  # for points that lie in one line
_FADING = 0.92  # of the trust in hidden background, each frame
_CHANGE_FOR, _DOUBT = np.float32(0.3), np.float32(0.25)  # clothes may have nearly the colour of the wall
_JOINING = 0.15  # of an object's side
_LESSER_PART = 0.8  # of the component that holds most of the object; one that holds less has parted from it
_NOISE = 10.0  # a colour distance


def weigh_evidence(
    warped: Warped, appearance: AppearanceModel, fixed: BackgroundModel | None, weights: Weights
) -> Patch:
    """Correct a prediction by what the picture shows. `fixed` is the background model of a fixed camera."""
    terms = [
        (weights.warped, warped.score),
        (weights.nearby, cv2.blur(warped.score, (13, 13))),
        (weights.local_colour, local_evidence(colour_bins(warped.expected), warped.score, warped.bins)),
        (weights.appearance, appearance.against_surroundings(warped.bins)),
    ]
    background, outside = None, warped.score[::_SPARSE, ::_SPARSE] < -0.5
    if np.count_nonzero(outside) >= 10:
        camera = _fit_affine(np.argwhere(outside)[:, ::-1] * _SPARSE, warped.flow[::_SPARSE, ::_SPARSE][outside])
        background = _warp_background(warped, camera)
        terms.append((weights.motion, _motion_evidence(warped, camera)))
        terms.append((weights.change, _change_evidence(warped, background, outside)))
    if fixed is not None:
        terms.append((weights.fixed_background, _fixed_background_evidence(warped, fixed)))
    logit = np.zeros_like(warped.score)
    for weight, evidence in terms:
        cv2.scaleAdd(evidence, weight, logit, logit)
    return warped.to_patch(blur(logit, _SMOOTHING), background)


def _motion_evidence(warped: Warped, camera: np.ndarray) -> np.ndarray:
    """Whether each sample's speed against the camera is more usual on the object than off it."""
    speeds = _speed_bins(warped.flow, camera.astype(np.float32), warped.view.steps[0])
    totals = cv2.GaussianBlur(histograms(speeds, warped.score, _SPEED_BINS), (3, 1), 0)
    return histogram_evidence(totals / (totals.sum(axis=1, keepdims=True) + np.float32(1e-9)), speeds, 0.005)


def _warp_background(warped: Warped, camera: np.ndarray) -> np.ndarray:
    """Renew the last patch's background where it was in sight, and move it with the camera."""
    before = warped.before
    remembered = np.zeros((*before.logit.shape, 4), np.uint8) if before.background is None else before.background
    renewed = _renewed(remembered, before.image, cv2.dilate(before.score, np.ones((3, 3), np.uint8)))
    to_before = warped.earlier_view.to(before.view) @ (np.eye(3) + np.vstack([camera, np.zeros(3)]))
    return cv2.warpAffine(renewed, to_before, warped.view.size, flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)


def _change_evidence(warped: Warped, background: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Whether each sample differs from the background by more than those `outside` the object usually do."""
    distance = blur(colour_distance(warped.image, background), 0.8)
    usual = np.float32(_NOISE + 2 * _median(distance[::_SPARSE, ::_SPARSE][outside]))
    change = (distance - usual) / (distance + usual) * (background[..., 3] * np.float32(1 / 255))
    # Looking like the background is better evidence than not doing so: shadows and parallax differ too.
    return np.minimum(change, np.float32(0.7) * change)


def _fixed_background_evidence(warped: Warped, background: BackgroundModel) -> np.ndarray:
    """Evidence from a fixed camera: the object is one connected component of what differs from the background model.

    That speaks more against than for, since a shadow or a neighbour may be in the component.
    """
    change = background.change(warped.picture, warped.view)
    reach = 2 * round(_JOINING * warped.box.side / warped.view.steps[0]) + 1
    count, components = cv2.connectedComponents(
        cv2.dilate((change > 0).view(np.uint8), np.ones((reach, reach), np.uint8))
    )
    held = np.bincount(components[warped.score > 0], minlength=count)
    held[0] = 0
    if held.any():
        components[change <= 0] = 0
        change[(components > 0) & (held < _LESSER_PART * held.max())[components]] = -1
    return np.minimum(change + _DOUBT, _CHANGE_FOR * np.maximum(change, 0)) * background.trust(warped.view)


def _fit_affine(points: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """The (2, 3) map from x, y and 1 to the flow that most of the (n, 2) points have."""
    terms, model = np.column_stack([points, np.ones(len(points))]), np.zeros((3, 2))
    model[2] = _median(flow)
    for _ in range(3):
        errors = np.square(terms @ model - flow) @ (1.0, 1.0)
        weighted = terms.T / np.square(1 + errors / max(_median(errors), 0.02))
        model = np.linalg.solve(weighted @ terms + _REGULARISATION, weighted @ flow)
    return model.T


def _median(values: np.ndarray) -> np.ndarray:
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
