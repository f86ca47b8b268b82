"""One object's state from frame to frame: where it is, what its colours are, and how far that can be trusted."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vopkit.tracking.colour import BINS, bhattacharyya, colour_bins, histograms
from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import View
from vopkit.tracking.projection import Projection, project
from vopkit.tracking.tracker import DOUBT
from vopkit.tracking.trackers.flow.patch import TAKEN, Patch, shrink

_PROMPT_SHARE, _LEARNING = 0.7, 0.05  # of the palette, and what one frame adds to the rest of it
_VANISHED = 0.04  # of its usual area, what is left of an object that is hidden
_WHOLE = 0.6
_DEEP_DOUBT = 0.3


class Standard(NamedTuple):
    """How a patch is judged. The exponents make the confidence come out near the mask's true overlap."""

    least_likeness: float  # of its colours, below which a track is no longer its object
    likeness: float
    firmness: float  # the share of the mask for which the evidence is clear


class Outcome(NamedTuple):
    """Of one object in one frame."""

    patch: Patch
    spread_change: float  # of its projection histograms, in pixels
    confidence: float


class Course:
    """Where the object's centre will be next. In a crowd its mask may be wrong, so the course is mostly kept."""

    def __init__(self, projection: Projection) -> None:
        self.ahead, self._speed = np.array(projection.centre), np.zeros(2)

    def steer(self, projection: Projection, crowded: bool) -> None:
        surprise = projection.centre - self.ahead
        place_gain, speed_gain = (0.3, 0.04) if crowded else (1.0, 0.4)
        self._speed += speed_gain * surprise
        self.ahead += place_gain * surprise + self._speed


class Track:
    def __init__(self, object_id: int, example: Patch, patch: Patch | None) -> None:
        self.id = object_id
        self.example, self.shape = example, _project(example)
        self._prompted_colours = self._recent_colours = histograms(example.bins, example.score, BINS)
        self.palette = self._prompted_colours
        self.last_sure = patch
        self.usual_area = (patch or example).area
        self._asked = patch is None
        self.restart(patch, 1.0 if patch else 0.0)

    def restart(self, patch: Patch | None, confidence: float) -> None:
        """None says that the object is lost."""
        self.patch, self.confidence = patch, confidence
        self.velocity = 0.0, 0.0
        self.spread_change = 0.0
        self._projection = _project(patch) if patch else None
        self.course = Course(self._projection) if self._projection else None

    @property
    def is_sure(self) -> bool:
        """Whether the patch is right, and whole enough to learn from."""
        return self.patch is not None and self.confidence >= DOUBT and self.patch.area > _WHOLE * self.usual_area

    @cached_property
    def other_colours(self) -> np.ndarray:
        """The histogram of all but the object in the prompted picture."""
        example = self.example
        view = View.of(example.picture.whole, 20_000)
        return histograms(
            colour_bins(example.picture.sample(view)), shrink(example.score, example.view, view, -1), BINS
        )[1]

    def likeness(self, patch: Patch) -> float:
        """Of the colours under a patch's mask to those that the object is known by."""
        return bhattacharyya(histograms(patch.bins, patch.score, BINS)[0], self.palette[0])

    def move(self, patch: Patch, *, crowded: bool) -> None:
        """Take the next frame's patch. If it is empty, the object coasts on."""
        before, self._projection = self._projection, _project(patch)
        # What is missing of it may come out on the far side of whatever hides it.
        missing = max((_WHOLE * self.usual_area) ** 0.5 - patch.area**0.5, 0) if patch.area else 0
        self.patch = replace(patch, box=patch.box.padded(round(1.5 * missing), patch.picture.shape))
        if self._projection and self.course:
            self.course.steer(self._projection, crowded)
        if self._projection and before:
            self.velocity = self._projection.without_outliers(before).displacement(before)
            self.spread_change = self._projection.spread_change(before)

    def check(self, carried_score: np.ndarray, standard: Standard, frames: int) -> None:
        """Judge the patch, `frames` after the last time. Give the object up, or learn from it if it looks right."""
        patch = self.patch
        assert patch is not None
        colours = histograms(patch.bins, patch.score, BINS)
        alike = bhattacharyya(colours[0], self.palette[0])
        if patch.area <= _VANISHED * self.usual_area or alike < standard.least_likeness:
            self.restart(None, 0.0)
            return
        expected = carried_score > 0
        agreement = np.count_nonzero(expected & patch.mask) / np.count_nonzero(expected | patch.mask)
        possible = np.count_nonzero((patch.logit > -0.5) & (patch.logit != TAKEN))
        firmness = (np.count_nonzero(patch.logit > 0.5) + 1) / (possible + 1)
        size = min(patch.area, self.usual_area) / max(patch.area, self.usual_area)
        now = firmness**standard.firmness * alike**standard.likeness * agreement**0.2 * size**0.1
        self.confidence += (now - self.confidence) * (1 - 0.6**frames)
        if self.confidence >= DOUBT:
            # An object that shrinks quickly is more likely going behind something than moving away.
            kept = 0.9 if patch.area > self.usual_area else 0.97
            self.usual_area += (patch.area - self.usual_area) * (1 - kept**frames)
        if self.is_sure:
            self.last_sure = patch
            self._recent_colours = self._recent_colours + (colours - self._recent_colours) * (_LEARNING * frames)
            self.palette = _PROMPT_SHARE * self._prompted_colours + (1 - _PROMPT_SHARE) * self._recent_colours

    def stops(self) -> bool:
        """Whether to ask the user: once each time that the object is lost or in deep doubt."""
        asked = self._asked
        self._asked = self.confidence < (DOUBT if asked else _DEEP_DOUBT)
        return self._asked and not asked

    def outcome(self) -> Outcome | None:
        return Outcome(self.patch, self.spread_change, self.confidence) if self.patch else None


def _project(patch: Patch) -> Projection | None:
    if not patch.area:
        return None
    luma = np.ascontiguousarray(patch.image[..., 0])
    x, y = project(luma, patch.mask.view(np.uint8), 1, Window.whole(luma.shape))
    (across, down), window = patch.view.steps, patch.view.window
    return Projection(x.rescaled(across, window.left), y.rescaled(down, window.top))
