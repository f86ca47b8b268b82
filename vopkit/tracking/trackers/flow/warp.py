"""Predict an object's score in the next frame by warping it.

The stream's vectors give the object's displacement and a first guess of the flow, which a short pass of dense inverse
search (Kroeger et al. 2016) refines. Where an object moves too far for the encoder, which then codes its blocks as
intra, block matching finds the displacement instead.
"""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from vopkit.kernels import compiled
from vopkit.tracking.colour import colour_bins
from vopkit.tracking.geometry import Window
from vopkit.tracking.motion.block_motion import BlockMotion
from vopkit.tracking.motion.displacement import matching_points, vectors_onto
from vopkit.tracking.picture import View, YuvPicture, resample, sample_positions, warp
from vopkit.tracking.trackers.flow.patch import Patch, upper_median, view_around

_FLOW_ITERATIONS, _FLOW_STRIDE = 4, 4
_MOST_FLOW_SAMPLES = 9_000  # a larger view gets its flow at half the size
_REACH = 0.15  # the radius of the search for a large displacement, as a share of the frame's longer side
_FITS = 18.0  # a mean colour distance at which the expected place is accepted without a search
_CLEARLY_BETTER = 0.5  # the share of the expected place's error that another must stay under


@dataclass
class Warped:
    """The previous patch, warped onto this frame. All arrays have the view's rows and columns."""

    before: Patch
    picture: YuvPicture
    view: View
    image: np.ndarray
    box: Window  # where the object should be
    flow: np.ndarray  # in samples, from `view` to `earlier_view`
    earlier_view: View  # this view, moved back by the object's displacement
    origins: np.ndarray  # where each sample was in the patch before
    expected: np.ndarray  # the colour that it had there
    score: np.ndarray

    @cached_property
    def bins(self) -> np.ndarray:
        return colour_bins(self.image)

    def to_patch(self, logit: np.ndarray, background: np.ndarray | None = None) -> Patch:
        box = self.view.bounds(logit > 0) or self.box
        return Patch(self.picture, self.view, self.image, self.bins, logit, box, background)


def warp_patch(
    before: Patch, picture: YuvPicture, motion: BlockMotion, velocity: tuple[float, float], samples: int
) -> Warped:
    """Warp a patch onto `picture`. `velocity` is the object's last displacement, for when no vector leads to it."""
    dx, dy = _vector_displacement(before, motion, velocity)
    if searched := _large_displacement(before, picture, (dx, dy)):
        dx, dy = searched
    box = before.box.shifted(dx, dy).padded(0, picture.shape)
    if box.width < 1 or box.height < 1:
        box = before.box
    view = view_around(box, picture, samples)
    earlier_view = view.shifted(-dx, -dy)
    image, earlier = picture.sample(view), before.picture.sample(earlier_view)

    across, down = view.steps
    to_samples = np.array([[1 / across, 0, dx / across], [0, 1 / down, dy / down]])
    guess = resample(cv2.transform(motion.field, to_samples), motion.view, view)
    if searched:
        guess[cv2.dilate(resample(before.score, before.view, earlier_view, -1), np.ones((9, 9))) > 0] = 0
    flow = _refine_flow(cv2.extractChannel(image, 0), cv2.extractChannel(earlier, 0), guess)
    reached = flow + sample_positions(view.size)
    origins = cv2.transform(reached, earlier_view.to(before.view))
    return Warped(
        before,
        picture,
        view,
        image,
        box,
        flow,
        earlier_view,
        origins,
        warp(earlier, reached),
        warp(before.score, origins),
    )


def _vector_displacement(before: Patch, motion: BlockMotion, velocity: tuple[float, float]) -> tuple[int, int]:
    """Return the median motion of the blocks whose vectors lead onto the object, or else `velocity`."""
    vectors = vectors_onto(before.score, before.view, motion)
    dx, dy = -upper_median(vectors) if len(vectors) else velocity
    return round(float(dx)), round(float(dy))


def _refine_flow(luma: np.ndarray, earlier: np.ndarray, guess: np.ndarray) -> np.ndarray:
    estimator = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_ULTRAFAST)
    finest = int(luma.size > _MOST_FLOW_SAMPLES and min(luma.shape) >= 64)
    estimator.setFinestScale(finest)
    estimator.setCoarsestScale(finest + 2)
    estimator.setPatchStride(_FLOW_STRIDE)
    estimator.setGradientDescentIterations(_FLOW_ITERATIONS)
    return estimator.calc(luma, earlier, guess)


def _large_displacement(before: Patch, picture: YuvPicture, expected: tuple[int, int]) -> tuple[int, int] | None:
    """Search for a displacement in pixels that fits clearly better than `expected`, and return it if there is one."""
    if np.count_nonzero(before.mask) < 16:
        return None
    rows, columns = matching_points(before.mask)
    colours, image = before.image[rows, columns].astype(np.int32), picture.halved
    to_halved = before.view.to(View(picture.whole, (image.shape[1], image.shape[0])))
    points = np.rint(np.stack([columns, rows, np.ones(len(rows))], axis=1) @ to_halved.T).astype(np.int64)
    dx, dy = round(expected[0] / 2), round(expected[1] / 2)
    error = _mean_distance(image, points, colours, dx, dy, np.inf)
    if error < _FITS:
        return None
    reach = round(_REACH * max(image.shape))
    dx, dy, best = _full_search(image, points, colours, dx, dy, reach, 1 + reach // 100, _CLEARLY_BETTER * error)
    return (2 * dx, 2 * dy) if best < _CLEARLY_BETTER * error else None


@compiled()
def _full_search(
    image: np.ndarray, points: np.ndarray, colours: np.ndarray, dx: int, dy: int, reach: int, step: int, bound: float
) -> tuple[int, int, float]:
    best = dx, dy, bound
    for y in range(dy - reach, dy + reach + 1, step):
        for x in range(dx - reach, dx + reach + 1, step):
            # Of two places that fit alike, the nearer is the object and the other a distractor.
            penalty = 1 + (abs(x - dx) + abs(y - dy)) / (2 * reach + 1)
            error = penalty * _mean_distance(image, points, colours, x, y, best[2] / penalty)
            if error < best[2]:
                best = x, y, error
    return best


@compiled(inline="always")
def _mean_distance(image: np.ndarray, points: np.ndarray, colours: np.ndarray, dx: int, dy: int, bound: float) -> float:
    total = 0
    for i in range(len(points)):
        x, y = min(max(points[i, 0] + dx, 0), image.shape[1] - 1), min(max(points[i, 1] + dy, 0), image.shape[0] - 1)
        total += abs(image[y, x, 0] - colours[i, 0])
        total += 2 * (abs(image[y, x, 1] - colours[i, 1]) + abs(image[y, x, 2] - colours[i, 2]))
        if total > bound * (1.2 * i + 3):
            return np.inf
    return total / len(points)
