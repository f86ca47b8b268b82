"""Estimate how far an object has moved since a frame in which its mask is known.

The stream's vectors suggest one position at no cost, and the object's velocity another. Block matching chooses between
them, and searches further where neither fits: an encoder codes the blocks of a fast object as intra, with no vectors.
"""

import math

import cv2
import numpy as np

from vopkit.kernels import compiled
from vopkit.media.frame import MACROBLOCK
from vopkit.tracking.motion.block_motion import BlockMotion
from vopkit.tracking.picture import View, YuvPicture, sample_positions
from vopkit.tracking.scores import ScoreMap

_POINTS = 128  # how many samples of the object block matching compares
_LARGEST_ERROR = 90  # the cap on one point's colour distance, so that an occluded part does not decide the match
_REACH = 0.4  # the search radius, as a share of the object's side
_LEAST_REACH = 24  # pixels that are added to that radius
_WIDE_REACH = 0.15  # the radius of the wide search, as a share of the frame's longer side
_POOR_FIT = 0.35  # the mismatch above which the wide search is made
_CLEARLY_BETTER = 0.5  # the share of the near mismatch that a match from the wide search must stay under
_NOISE = 0.01  # added to each mismatch, so that the distance penalty also separates perfect matches
_INERTIA = 0.7  # the share of the velocity that is kept from frame to frame


def vectors_onto(scores: np.ndarray, view: View, motion: BlockMotion) -> np.ndarray:
    """Select the (n, 2) vectors that point onto an object in the frame before: the paper's rough alpha plane.

    `scores` is an array on `view` that is positive on the object.
    """
    origins = cv2.scaleAdd(motion.field, 1 / MACROBLOCK, sample_positions(motion.view.size))
    origins = cv2.transform(origins, motion.view.to(view))
    return motion.field[cv2.remap(scores, origins, None, cv2.INTER_LINEAR, borderValue=-1) > 0]


def matching_points(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose the rows and columns of the samples of a mask that block matching compares.

    Golden-ratio steps spread even the first few over the object, so that a poor match can be given up early.
    """
    inside = np.flatnonzero(mask)
    return np.divmod(inside[(np.arange(_POINTS) * 0.618034 % 1 * inside.size).astype(int)], mask.shape[1])


class BlockMatcher:
    """Follows the colours under a mask from frame to frame, as one rigid template."""

    def __init__(self, scores: ScoreMap, picture: YuvPicture, velocity: np.ndarray) -> None:
        self.offsets = [np.zeros(2)]  # x and y in pixels, for the mask's own frame and each since
        self.mismatch = 0.0  # from 0 to 1, in the latest
        self.deformation = 0.0  # how far the vectors have moved its parts apart, in sides of the object
        self._before = picture
        self._scores, self._velocity, self._side = scores, velocity, math.sqrt(scores.area)
        image = picture.halved
        points = scores.view.to_frame(np.column_stack(matching_points(scores.mask)[::-1])) // 2
        x, y = np.clip(points, 0, np.subtract(image.shape[1::-1], 1)).astype(int).T
        self._template = np.column_stack([x, y, image[y, x]])  # x and y in the halved picture, Y, Cb and Cr

    def advance(self, picture: YuvPicture, motion: BlockMotion | None) -> None:
        """Find the template in the next picture. `motion` leads from that picture to the frame before."""
        here = self.offsets[-1]
        guesses = [here + self._velocity]
        moved = self._scores.shifted(*here)
        if motion and len(vectors := -vectors_onto(moved.logits, moved.view, motion)):
            common = np.median(vectors, axis=0)
            guesses.append(here + common)
            self.deformation += np.minimum(np.linalg.norm(vectors - common, axis=1), MACROBLOCK / 2).mean() / self._side
        offset, self.mismatch = self._match(picture, np.array(guesses), _REACH * self._scores.box.side + _LEAST_REACH)
        if self.mismatch > _POOR_FIT:
            further, mismatch = self._match(picture, np.array(guesses), _WIDE_REACH * max(picture.shape) + self._side)
            if mismatch < _CLEARLY_BETTER * self.mismatch and not self._was_there(further, mismatch):
                offset, self.mismatch = further, mismatch
        self._velocity = _INERTIA * self._velocity + (1 - _INERTIA) * (offset - here)
        self.offsets.append(offset)
        self._before = picture

    def _was_there(self, offset: np.ndarray, mismatch: float) -> bool:
        """Tell whether the frame before matched about as well at that offset, which marks a distractor."""
        reach = min(_REACH * self._side + _LEAST_REACH, float(np.linalg.norm(offset - self.offsets[-1]))) / 3 + 1
        return self._match(self._before, offset[None], reach)[1] < mismatch + _POOR_FIT / 2

    def _match(self, picture: YuvPicture, guesses: np.ndarray, reach: float) -> tuple[np.ndarray, float]:
        """Search coarse to fine for the best offset and its mismatch. Of equal matches, the nearer to a guess wins."""
        step = max(min(reach / 6, self._side / 3), 2)
        coarse, _ = _grid_search(
            picture.halved, self._template, guesses, guesses.mean(axis=0), round(reach / step), step, reach
        )
        return _grid_search(picture.halved, self._template, guesses, coarse, 2, step / 2.5, reach)


@compiled()
def _grid_search(
    image: np.ndarray,
    template: np.ndarray,
    guesses: np.ndarray,
    centre: np.ndarray,
    count: int,
    step: float,
    reach: float,
) -> tuple[np.ndarray, float]:
    """Return the best offset among the guesses and a grid around `centre`, and its mismatch."""
    side = 2 * count + 1
    best, least_cost, least_mismatch = centre.copy(), np.inf, 1.0
    for place in range(-len(guesses), side * side):
        x, y = centre[0] + step * (place % side - count), centre[1] + step * (place // side - count)
        if place < 0:
            x, y = guesses[place]
        detour = np.inf
        for guess in guesses:
            detour = min(detour, math.hypot(x - guess[0], y - guess[1]))
        penalty = 1 + detour / reach
        mismatch = _mismatch(image, template, round(x / 2), round(y / 2), least_cost / penalty)
        cost = (mismatch + _NOISE) * penalty
        if cost < least_cost:
            best[0], best[1] = x, y
            least_cost, least_mismatch = cost, mismatch
    return best, least_mismatch


@compiled()
def _mismatch(image: np.ndarray, template: np.ndarray, dx: int, dy: int, bound: float) -> float:
    """Return the template's mean capped colour distance, from 0 to 1. Summing stops once it exceeds `bound`."""
    total, most = 0, len(template) * _LARGEST_ERROR
    for i in range(len(template)):
        x, y = template[i, 0] + dx, template[i, 1] + dy
        if 0 <= x < image.shape[1] and 0 <= y < image.shape[0]:
            chroma = abs(image[y, x, 1] - template[i, 3]) + abs(image[y, x, 2] - template[i, 4])
            total += min(abs(image[y, x, 0] - template[i, 2]) + 2 * chroma, _LARGEST_ERROR)
        else:
            total += _LARGEST_ERROR // 2
        if total > bound * most:
            break
    return total / most
