"""Weigh the evidence for and against an object at each sample of its warped patch.

Each kind of evidence lies between -1 and 1, and the logit is their weighted sum. Colour is judged by local histograms
of the last frame and by the appearance model. Background is recognised by moving with the camera, and by looking as it
did before the object came.
"""

import cv2
import numpy as np

from vopkit.kernels import compiled
from vopkit.tracking.background import BackgroundModel
from vopkit.tracking.colour import colour_bins, colour_distance, histogram_evidence, histograms, local_evidence
from vopkit.tracking.motion.camera import FIT_STRIDE, fit_affine_camera
from vopkit.tracking.trackers.flow.appearance import AppearanceModel
from vopkit.tracking.trackers.flow.patch import TAKEN, Patch, blur, upper_median
from vopkit.tracking.trackers.flow.preset import Weights
from vopkit.tracking.trackers.flow.warp import Warped

_SMOOTHING = 0.7  # samples
_SPEED_BINS = 32
_BIN_OF_SPEED = np.minimum(4 * np.log1p(np.arange(4096) / 8), _SPEED_BINS - 1).astype(np.uint16)  # in 1/16 pixel
_FADING = 0.92  # the factor on the trust in occluded background, for each frame
_CHANGE_FOR = np.float32(0.3)  # the weight of a change from the fixed background as evidence for the object
# The bias that weakens evidence against it, since clothes may have nearly the colour of the wall.
_DOUBT = np.float32(0.25)
_JOINING = 0.15  # changed areas are joined by a dilation of this share of the object's side
_LESSER_PART = 0.8  # a component is dropped if it holds less than this share of what the main one holds of the object
_GRAIN = 2.0  # the colour distance of noise in a still picture
_NOISE = 10.0  # the colour distance of noise in a warped picture
_MISMATCH = 15.0  # the colour distance that marks a wrong warp
_INVERSE = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP


def weigh_evidence(
    warped: Warped, appearance: AppearanceModel, fixed: BackgroundModel | None, weights: Weights
) -> Patch:
    """Correct a prediction by what the picture shows. `fixed` is the background model of a fixed camera."""
    mismatch = blur(colour_distance(warped.image, warped.expected), 0.8)
    unexplained = mismatch / (mismatch + _MISMATCH) * warped.score
    terms = [
        (weights.warped, warped.score),
        (weights.nearby, cv2.blur(warped.score, (13, 13))),
        (-weights.uncovered, np.maximum(unexplained, 0)),
        (-weights.covered, np.minimum(unexplained, 0)),
        (weights.local_colour, local_evidence(colour_bins(warped.expected), warped.score, warped.bins)),
        (weights.appearance, appearance.against_surroundings(warped.bins)),
        (-weights.foreign_colour, appearance.foreignness(warped.bins)),
    ]
    background, outside = None, warped.score[::FIT_STRIDE, ::FIT_STRIDE] < -0.5
    if np.count_nonzero(outside) >= 10:
        camera = fit_affine_camera(warped.flow, outside)
        to_before = warped.earlier_view.to(warped.before.view) @ (np.eye(3) + np.vstack([camera, np.zeros(3)]))
        background = _warp_background(warped, to_before)
        terms.append((weights.static, _static_evidence(warped, to_before, outside)))
        terms.append((weights.motion, _motion_evidence(warped, camera)))
        terms.append((weights.change, _change_evidence(warped, background, outside)))
    if appearance.palette:
        terms.append((weights.palette, appearance.palette.evidence(warped.image, warped.score)))
    if fixed is not None:
        terms.append((weights.fixed_background, _fixed_background_evidence(warped, fixed)))
    logit = np.zeros_like(warped.score)
    for weight, evidence in terms:
        cv2.scaleAdd(evidence, weight, logit, logit)
    return warped.to_patch(blur(logit, _SMOOTHING), background)


def _motion_evidence(warped: Warped, camera: np.ndarray) -> np.ndarray:
    """Rate whether each sample's speed relative to the camera is more usual on the object than off it."""
    speeds = _speed_bins(warped.flow, camera.astype(np.float32), warped.view.steps[0])
    totals = cv2.GaussianBlur(histograms(speeds, warped.score, _SPEED_BINS), (3, 1), 0)
    return histogram_evidence(totals / (totals.sum(axis=1, keepdims=True) + np.float32(1e-9)), speeds, 0.005)


def _static_evidence(warped: Warped, to_before: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Rate from -1 to 0 whether a sample changes less than the object does, after camera motion compensation.

    This removes background that a mask has picked up. It gives 0 while the object itself stands still.
    """
    image, halved = np.ascontiguousarray(warped.image[::2, ::2]), np.s_[:: FIT_STRIDE // 2, :: FIT_STRIDE // 2]
    to_earlier, size = to_before * (2, 2, 1), image.shape[1::-1]  # every other sample is enough for so broad a cue
    earlier = cv2.warpAffine(warped.before.image, to_earlier, size, None, _INVERSE, cv2.BORDER_REPLICATE)
    difference = cv2.blur(colour_distance(image, earlier), (3, 3))
    inside = difference[::2, ::2][warped.score[::4, ::4] > 0]
    on_object, off_object = upper_median(inside) if inside.size else 0, upper_median(difference[halved][outside])
    moving = max((on_object - off_object) / (on_object + off_object + _GRAIN), 0)
    static = np.minimum((difference - on_object) / (difference + (on_object + _GRAIN)), 0) * np.float32(moving)
    return cv2.resize(static, warped.view.size)


def _warp_background(warped: Warped, to_before: np.ndarray) -> np.ndarray:
    """Update the last patch's background where it was visible, and warp it with the camera's motion."""
    before = warped.before
    remembered = np.zeros((*before.logit.shape, 4), np.uint8) if before.background is None else before.background
    renewed = _renewed(remembered, before.image, cv2.dilate(before.score, np.ones((3, 3), np.uint8)))
    return cv2.warpAffine(renewed, to_before, warped.view.size, flags=_INVERSE)


def _change_evidence(warped: Warped, background: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Rate whether each sample differs from the background by more than those `outside` the object usually do."""
    distance = blur(colour_distance(warped.image, background), 0.8)
    usual = np.float32(_NOISE + 2 * upper_median(distance[::FIT_STRIDE, ::FIT_STRIDE][outside]))
    return (distance - usual) / (distance + usual) * (background[..., 3] * np.float32(1 / 255))


def _fixed_background_evidence(warped: Warped, background: BackgroundModel) -> np.ndarray:
    """Rate each sample by a fixed camera's background model: the object is one connected component of change.

    Evidence against the object weighs more than evidence for it, since a shadow or a neighbour may be in the component.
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


@compiled()
def _renewed(remembered: np.ndarray, image: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Update the remembered background from the image where the score says background, and fade its trust elsewhere."""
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


@compiled(fastmath=True)
def _speed_bins(flow: np.ndarray, camera: np.ndarray, step: float) -> np.ndarray:
    """Return the histogram bin of each sample's speed relative to the camera."""
    bins = np.empty(flow.shape[:2], np.uint16)
    for y in range(flow.shape[0]):
        for x in range(flow.shape[1]):
            dx = flow[y, x, 0] - (camera[0, 0] * x + camera[0, 1] * y + camera[0, 2])
            dy = flow[y, x, 1] - (camera[1, 0] * x + camera[1, 1] * y + camera[1, 2])
            speed = int(16 * step * np.sqrt(dx * dx + dy * dy))
            bins[y, x] = _BIN_OF_SPEED[min(max(speed, 0), _BIN_OF_SPEED.size - 1)]
    return bins
