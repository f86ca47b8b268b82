"""An object's soft mask."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import View, resample
from vopkit.tracking.projection import project

SURE = 8.0  # the logit that stands for certainty


@dataclass(frozen=True, eq=False)
class ScoreMap:
    """The log odds that each sample of a view shows the object. Outside the view it does not."""

    view: View
    logits: np.ndarray  # (rows, columns) of float32

    @classmethod
    def of_mask(cls, mask: np.ndarray, window: Window) -> "ScoreMap":
        """Make the score map of a boolean array that covers `window`."""
        return cls(View.exact(window), np.where(mask, np.float32(SURE), np.float32(-SURE)))

    @cached_property
    def mask(self) -> np.ndarray:
        return self.logits > 0

    @cached_property
    def area(self) -> float:
        """The mask's area, in pixels of the frame."""
        across, down = self.view.steps
        return np.count_nonzero(self.mask) * across * down

    @cached_property
    def box(self) -> Window:
        """The mask's bounding box, or the view's window if the mask is empty."""
        return self.view.bounds(self.mask) or self.view.window

    @cached_property
    def centre(self) -> np.ndarray:
        """The mask's centroid as x and y in the frame: the means of its projection histograms."""
        mask = self.mask.view(np.uint8)
        return self.view.to_frame(np.array(project(mask, mask, 1, Window.whole(mask.shape)).centre))

    def hull(self) -> np.ndarray:
        """Return the corners of the mask's convex hull, as (n, 2) x and y in the frame."""
        outlines, _ = cv2.findContours(self.mask.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
        return self.view.to_frame(cv2.convexHull(np.vstack(outlines))[:, 0])

    def shifted(self, dx: float, dy: float) -> "ScoreMap":
        return ScoreMap(self.view.shifted(round(dx), round(dy)), self.logits)

    def on(self, view: View) -> np.ndarray:
        """Interpolate the logits onto another view."""
        return resample(self.logits, self.view, view, -SURE)

    def without(self, other: "ScoreMap") -> "ScoreMap":
        """Return these scores with the other's mask taken out."""
        taken = other.on(self.view)
        return ScoreMap(self.view, np.where(taken > 0, np.minimum(self.logits, -taken), self.logits))

    def shared_area(self, other: "ScoreMap") -> float:
        if not self.box.meets(other.box):
            return 0.0
        across, down = self.view.steps
        return np.count_nonzero(self.mask & (other.on(self.view) > 0)) * across * down

    def iou(self, other: "ScoreMap") -> float:
        shared = self.shared_area(other)
        return min(shared / max(self.area + other.area - shared, 1e-6), 1.0)
