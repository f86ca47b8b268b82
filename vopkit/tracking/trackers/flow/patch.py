"""A patch: one object's surroundings in one frame, with a logit at each sample."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from vopkit.tracking.colour import BINS, colour_bins, histograms
from vopkit.tracking.geometry import Window, measure_objects
from vopkit.tracking.picture import View, YuvPicture, resample

# The logit on another object. It is too weak to count as background, or objects of similar colour would all shrink.
TAKEN = np.float32(-0.01)
_LEAST_MARGIN = 16  # the margin of a view around its object, in pixels
_MARGIN_SHARE = 0.15  # the share of the object's side that is added to that margin
_SMALLEST_OBJECT = 64  # a smaller object is enlarged towards this many samples along its side


@dataclass
class Patch:
    """The object's surroundings, sampled on `view`. All arrays have the view's rows and columns."""

    picture: YuvPicture
    view: View
    image: np.ndarray  # Y, Cb and Cr
    bins: np.ndarray  # each sample's colour bin
    logit: np.ndarray  # float32: the evidence for the object, against it where negative
    box: Window  # of the object; of where it should be, if nothing is left of it
    background: np.ndarray | None = None  # also behind the object: Y, Cb, Cr, and how far they can be trusted

    @classmethod
    def of_mask(cls, picture: YuvPicture, mask: np.ndarray, source: View, samples: int) -> "Patch":
        """Make the patch of a boolean array on the view `source`, which marks something."""
        box = source.bounds(mask)
        assert box is not None
        view = view_around(box, picture, samples)
        image = picture.sample(view)
        coverage = resample_area(mask.astype(np.float32), source, view)
        coverage /= max(coverage.max(), 1e-6)  # an object thinner than a sample must not vanish
        return cls(picture, view, image, colour_bins(image), 2 * coverage - 1, box)

    def with_logit(self, logit: np.ndarray) -> "Patch":
        return replace(self, logit=logit, box=self.view.bounds(logit > 0) or self.box)

    @cached_property
    def score(self) -> np.ndarray:
        """The logit, clipped to the range from -1 to 1."""
        return np.clip(self.logit, -1, 1)

    @cached_property
    def mask(self) -> np.ndarray:
        return self.logit > 0

    @cached_property
    def histograms(self) -> np.ndarray:
        """The (2, BINS) colour histograms of the object and of its surroundings."""
        return histograms(self.bins, self.score, BINS)

    @cached_property
    def area(self) -> float:
        """The object's area, in pixels of the frame."""
        across, down = self.view.steps
        return np.count_nonzero(self.mask) * across * down


def patches_of(picture: YuvPicture, labels: np.ndarray, object_ids: Collection[int], samples: int) -> dict[int, Patch]:
    """Make a patch for each of the objects that the label map holds."""
    patches = {}
    for object_id, extent in measure_objects(labels).items():
        if object_id in object_ids:
            window = extent.window.padded(2, labels.shape)
            patch = Patch.of_mask(picture, labels[window.slices] == object_id, View.exact(window), samples)
            sampled = cv2.resize(
                labels[patch.view.window.slices], patch.view.size, interpolation=cv2.INTER_NEAREST_EXACT
            )
            patch.logit[(sampled > 0) & (sampled != object_id) & (patch.logit < 0)] = TAKEN
            patches[object_id] = patch
    return patches


def view_around(box: Window, picture: YuvPicture, samples: int) -> View:
    """Choose an object's view. A small one is enlarged, since flow, cells and smoothing are sized in samples."""
    step = min(max(box.side / _SMALLEST_OBJECT, 0.25), 1)
    return View.of(
        box.padded(round(_LEAST_MARGIN * step**0.5 + _MARGIN_SHARE * box.side), picture.shape), samples, step
    )


def resample_area(values: np.ndarray, source: View, target: View, outside: float = 0) -> np.ndarray:
    """Resample onto another view by area averaging, so that thin parts are not missed between the samples."""
    factor = int(np.clip(round(target.steps[0] / source.steps[0] + 0.4), 1, 6))
    fine = resample(values, source, View(target.window, (target.size[0] * factor, target.size[1] * factor)), outside)
    return cv2.resize(fine, target.size, interpolation=cv2.INTER_AREA)


def blur(values: np.ndarray, deviation: float) -> np.ndarray:
    side = 2 * round(2 * deviation) + 1
    return cv2.GaussianBlur(values, (side, side), deviation)


def upper_median(values: np.ndarray) -> np.ndarray:
    """Return the upper median along the first axis. On a few hundred values it is ten times as quick as np.median."""
    return np.sort(values, axis=0)[len(values) // 2]
