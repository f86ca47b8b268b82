"""Blobs: the connected regions of one frame that move independently of the camera, and how object-like each is."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from vopkit.tracking.background import BackgroundModel
from vopkit.tracking.colour import BINS, bhattacharyya, colour_bins
from vopkit.tracking.discovery.residual_motion import ResidualMotion
from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import View, YuvPicture, resample

_LEAST_SPEED = 0.06  # samples a frame
_LEAST_SAMPLES = 12
_MOST_BLOBS = 12  # how many blobs one threshold may give
_JOINING = np.ones((5, 5), np.uint8)  # the closing that joins the parts of one body
_NEAR = np.ones((5, 5), np.uint8)  # the dilation at which the ring around a blob begins
_FAR = np.ones((15, 15), np.uint8)  # the dilation at which that ring ends
_EDGE = 6  # a blob within this many samples of the frame's edge may be cut off
_AT_THE_EDGE = 0.8  # the factor on such a blob's quality
_CHANGED = 0.05  # the least change from the background model that counts as foreground
_TRUSTED = 0.6  # the least trust in the background model around such a blob


@dataclass(frozen=True, eq=False)
class Blob:
    """A moving region. Its mask is packed into bits, since a long video has many blobs."""

    frame: int
    view: View  # of its bounding box
    bits: np.ndarray
    area: float  # in pixels
    colours: tuple[float, ...]  # the mean and the deviation of Y, Cb and Cr
    contrast: float  # from 0 to 1: how much more it moves than its surroundings
    quality: float  # from 0 to 1: how well this frame would serve to define the object
    at_the_edge: bool
    against_background: bool

    @property
    def mask(self) -> np.ndarray:
        """The blob as a boolean array on its view."""
        columns, rows = self.view.size
        return np.unpackbits(self.bits, count=rows * columns).reshape(rows, columns) > 0

    def share_under(self, labels: np.ndarray) -> float:
        """The share of the blob that the objects of a label map cover."""
        under = cv2.resize(labels[self.view.window.slices], self.view.size, interpolation=cv2.INTER_NEAREST_EXACT)
        return float(np.mean(under[self.mask] > 0))

    def drawn(self, shape: tuple[int, int]) -> np.ndarray:
        """The blob as a boolean mask of the whole frame."""
        return resample(self.mask.astype(np.float32), self.view, View.exact(Window.whole(shape)), 0) > 0.4


def find_blobs(picture: YuvPicture, residual: ResidualMotion, background: BackgroundModel | None) -> list[Blob]:
    """Find the blobs of one picture.

    Background subtraction comes first where there is a model, since it gives better outlines than the flow does, and
    finds slower objects.
    """
    bins, speed = colour_bins(image := picture.sample(residual.view)), residual.speed.copy()
    blobs = []

    def add(mask: np.ndarray, strength: np.ndarray, against_background: bool) -> None:
        blobs.append(_measure_blob(picture, residual.view, image, bins, mask, strength, against_background))

    if background is not None:
        change, trust = background.change(picture, residual.view), background.trust(residual.view)
        for mask in _components(change > _CHANGED, change):
            # What differs and does not move is a ghost, a lamp or a thing put down.
            if np.quantile(residual.speed[mask], 0.75) > _LEAST_SPEED and _surroundings_mean(trust, mask) > _TRUSTED:
                add(mask, np.maximum(change + 0.3, 0), True)
                speed[cv2.dilate(mask.view(np.uint8), _FAR) > 0] = 0
    for _ in range(2):  # the fastest object sets the first threshold, and would hide a slow one
        for mask in _components(speed > max(_threshold(speed), 2 * _LEAST_SPEED), speed):
            add(mask, np.sqrt(residual.speed), False)
            speed[cv2.dilate(mask.view(np.uint8), _FAR) > 0] = 0
    return blobs


def _threshold(speed: np.ndarray) -> float:
    """Return Otsu's threshold, taken on the square root so that a body is not parted from its quicker limbs."""
    root = np.sqrt(speed[::2, ::2])
    step = (float(np.quantile(root, 0.998)) + 1e-6) / 255
    level, _ = cv2.threshold(np.minimum(root / step, 255).astype(np.uint8), 0, 1, cv2.THRESH_OTSU)
    return (level * step) ** 2


def _components(marked: np.ndarray, strength: np.ndarray) -> Iterator[np.ndarray]:
    count, labels = cv2.connectedComponents(cv2.morphologyEx(marked.view(np.uint8), cv2.MORPH_CLOSE, _JOINING))
    sizes, weights = np.bincount(labels[marked], None, count), np.bincount(labels[marked], strength[marked], count)
    large = np.flatnonzero(sizes >= _LEAST_SAMPLES)
    return (labels == label for label in large[np.argsort(-weights[large], kind="stable")][:_MOST_BLOBS])


def _surroundings_mean(values: np.ndarray, mask: np.ndarray) -> float:
    return float(values[cv2.dilate(mask.view(np.uint8), _NEAR) > 0].mean())


def _measure_blob(
    picture: YuvPicture,
    whole: View,
    image: np.ndarray,
    bins: np.ndarray,
    mask: np.ndarray,
    strength: np.ndarray,
    against_background: bool,
) -> Blob:
    tight, bounds = Window.of_mask(mask), whole.bounds(mask)
    assert bounds is not None
    around = tight.padded(len(_FAR), mask.shape).slices
    inside, bins, strength = mask[around], bins[around], strength[around]
    ring = cv2.dilate(inside.view(np.uint8), _FAR) > cv2.dilate(inside.view(np.uint8), _NEAR)
    contrast = max(1 - float(strength[ring].mean() / strength[inside].mean()), 0) if ring.any() else 0
    distinctness = 1 - bhattacharyya(*(np.bincount(bins[part], minlength=BINS) for part in (inside, ring)))
    at_the_edge = tight.padded(_EDGE, mask.shape) != tight.grown(_EDGE)
    mean, deviation = cv2.meanStdDev(image[around], mask=inside.view(np.uint8))
    return Blob(
        picture.frame.index,
        View(bounds.padded(0, picture.shape), (tight.width, tight.height)),
        np.packbits(mask[tight.slices]),
        np.count_nonzero(inside) * whole.steps[0] * whole.steps[1],
        (*mean.ravel().tolist(), *deviation.ravel().tolist()),
        contrast,
        contrast**2 * max(distinctness, 0) ** 0.5 * (_AT_THE_EDGE if at_the_edge else 1),
        at_the_edge,
        against_background,
    )
