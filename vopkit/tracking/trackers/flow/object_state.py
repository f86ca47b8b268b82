"""The flow tracker's state of one object from frame to frame, and the resolution of overlaps between objects.

A track holds the object's latest patch, an appearance model of its colours, a filter of its position and a confidence.
Overlaps are resolved before any appearance model is updated, so that none learns another object's colours.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import resample
from vopkit.tracking.projection import AlphaBetaFilter, Projection, project
from vopkit.tracking.protocol import DOUBT, StopCondition
from vopkit.tracking.trackers.flow.appearance import AppearanceModel
from vopkit.tracking.trackers.flow.patch import TAKEN, Patch
from vopkit.tracking.trackers.flow.template import SMALL_AREA, Match, Template

_LEAST_SIMILARITY = 0.45  # a Bhattacharyya coefficient, below which a track is no longer on its object
_VANISHED = 0.04  # an object with no more than this share of its usual area is lost
_WHOLE = 0.6  # the share of its usual area above which the appearance model learns from it
_FRAGMENT = 0.15  # with less of its usual area, an object is mostly occluded and gives no template
_GAINS, _CROWDED_GAINS = (1.0, 0.4), (0.3, 0.04)  # alpha and beta; in a crowd the mask may be wrong
_REACH = 0.22  # how far from the prediction a new island may lie, in sides of the object
_REACH_OF_MISSING = 3.3  # what is added to that reach when all of the object is missing
_PREDICTION_WEIGHT = 1.0  # in a claim to a sample, the weight of the warped score there
_COMPACTNESS_WEIGHT = 0.9  # the weight of the squared distance from the object's centre, in standard deviations
_MISSING_AREA_WEIGHT = 1.0  # the weight of the log ratio of the object's expected area to its present one
_LIKELIHOOD_WEIGHT = 0.4  # the weight of the colour's log likelihood


class Estimate(NamedTuple):
    """What the tracker believes of one object in one frame."""

    patch: Patch
    spread_change: float  # of its projection histograms, in pixels
    confidence: float


class FlowTrack:
    """The state of one object, which the patch `example` defines. `patch` is None while the object is lost."""

    def __init__(self, object_id: int, example: Patch, patch: Patch | None) -> None:
        self.id = object_id
        self.example, self.shape, self.appearance = example, _project_patch(example), AppearanceModel(example)
        self.last_sure = patch
        self.usual_area = (patch or example).area
        self._prompted_template = Template.of(example)
        self._recent_template = Template.of(patch) if patch and patch is not example else None
        self.stop_condition = StopCondition(lost=patch is None)
        self.restart(patch, 1.0 if patch else 0.0)

    def restart(self, patch: Patch | None, confidence: float) -> None:
        """Start again from a patch, forgetting the motion so far. None means that the object is lost."""
        self.patch, self.confidence = patch, confidence
        self.velocity = 0.0, 0.0
        self.spread_change = 0.0
        self._projection = _project_patch(patch) if patch else None
        self.position_filter = AlphaBetaFilter(self._projection.centre) if self._projection else None

    @property
    def templates(self) -> list[Template]:
        """The templates to match while the object is small: the prompt's, which cannot drift, and a recent one."""
        known = (self._prompted_template, self._recent_template)
        area = self.patch.area if self.patch else self.usual_area
        return [template for template in known if template] if area <= SMALL_AREA else []

    def move(self, patch: Patch, *, crowded: bool) -> None:
        """Take the next frame's patch, and update position and velocity unless the patch is empty."""
        before, self._projection = self._projection, _project_patch(patch)
        # The box is widened, since a missing part may reappear on the far side of the occluder.
        missing = max((_WHOLE * self.usual_area) ** 0.5 - patch.area**0.5, 0) if patch.area else 0
        self.patch = replace(patch, box=patch.box.padded(round(1.5 * missing), patch.picture.shape))
        if self._projection and self.position_filter:
            self.position_filter.correct(self._projection.centre, *(_CROWDED_GAINS if crowded else _GAINS))
            self.position_filter.advance()
        if self._projection and before:
            self.velocity = self._projection.without_outliers(before).displacement(before)
            self.spread_change = self._projection.spread_change(before)

    def check(self, prediction: np.ndarray) -> None:
        """Rate the patch against the warped score, and either mark the object as lost or update its models."""
        patch = self.patch
        assert patch is not None
        similarity = self.appearance.similarity(patch)
        if patch.area <= _VANISHED * self.usual_area or similarity < _LEAST_SIMILARITY:
            self.restart(None, 0.0)
            return
        expected = prediction > 0
        agreement = np.count_nonzero(expected & patch.mask) / np.count_nonzero(expected | patch.mask)
        possible = np.count_nonzero((patch.logit > -0.5) & (patch.logit != TAKEN))
        decisiveness = (np.count_nonzero(patch.logit > 0.5) + 1) / (possible + 1)
        size = min(patch.area, self.usual_area) / max(patch.area, self.usual_area)
        # The exponents make the confidence come out near the mask's true overlap.
        now = decisiveness**0.5 * similarity**0.6 * agreement**0.2 * size**0.1
        self._update(patch, now)
        if self.confidence >= DOUBT and patch.area > _FRAGMENT * self.usual_area:
            self._recent_template = Template.of(patch)

    def confirm(self, match: Match) -> None:
        """Accept a patch that a template has matched, unless other objects have taken all of it."""
        if self.patch and self.patch.area:
            self._update(self.patch, match.confidence)
            if match.resized:
                self._recent_template = Template.of(self.patch)
        else:
            self.restart(None, 0.0)

    def _update(self, patch: Patch, confidence: float) -> None:
        self.confidence += 0.4 * (confidence - self.confidence)
        if self.confidence >= DOUBT:
            # An object that shrinks quickly is more likely going behind something than moving away.
            self.usual_area += (patch.area - self.usual_area) * (0.1 if patch.area > self.usual_area else 0.03)
            if patch.area > _WHOLE * self.usual_area:
                self.last_sure = patch
                self.appearance.learn(patch)

    def estimate(self) -> Estimate | None:
        return Estimate(self.patch, self.spread_change, self.confidence) if self.patch else None


def _project_patch(patch: Patch) -> Projection | None:
    if not patch.area:
        return None
    luma = np.ascontiguousarray(patch.image[..., 0])
    x, y = project(luma, patch.mask.view(np.uint8), 1, Window.whole(luma.shape))
    (across, down), window = patch.view.steps, patch.view.window
    return Projection(x.rescaled(across, window.left), y.rescaled(down, window.top))


def resolve_patch_overlaps(
    tracks: Sequence[FlowTrack], predictions: Mapping[int, np.ndarray], patches: Mapping[int, Patch]
) -> dict[int, Patch]:
    """Give each sample that two objects claim to one of them. `predictions` are their warped scores."""
    patches = {t.id: _without_islands(patches[t.id], predictions[t.id], t.usual_area) for t in tracks}
    if len(tracks) < 2:
        return patches
    zoom = (sum(track.usual_area for track in tracks) / sum(track.example.area for track in tracks)) ** 0.5
    claims = {track.id: _claim_strength(track, predictions[track.id], patches[track.id], zoom) for track in tracks}
    settled = {}
    for object_id, patch in patches.items():
        lost = np.zeros_like(patch.mask)
        for other_id, other in patches.items():
            if other is not patch and other.box.meets(patch.view.window):
                wanted = resample(other.logit, other.view, patch.view, -1) > 0
                stronger = resample(claims[other_id], other.view, patch.view) > claims[object_id]
                lost |= wanted & (stronger | ~patch.mask)
        settled[object_id] = patch.with_logit(np.where(lost, TAKEN, patch.logit))
    return settled


def _without_islands(patch: Patch, prediction: np.ndarray, usual_area: float) -> Patch:
    """Drop the parts that appear from nowhere, unless so much of the object is missing that they may be its own."""
    count, parts = cv2.connectedComponents(patch.mask.view(np.uint8))
    expected = prediction > 0
    if count <= 2 or not (area := np.count_nonzero(expected)):
        return patch
    across, down = patch.view.steps
    missing = max(1 - area * across * down / usual_area, 0)
    reach = (usual_area / across / down) ** 0.5 * (_REACH + _REACH_OF_MISSING * missing**2)
    distance = cv2.distanceTransform((~expected).view(np.uint8), cv2.DIST_L1, 3, dstType=cv2.CV_8U)
    owners = parts[patch.mask]
    near = np.zeros(count, bool)
    near[owners[distance[patch.mask] <= reach]] = True
    if near[1:].all():
        return patch
    islands = patch.mask & ~near.take(parts.astype(np.intp))
    return patch.with_logit(np.where(islands, np.float32(-0.6), patch.logit))


def _claim_strength(track: FlowTrack, prediction: np.ndarray, patch: Patch, zoom: float) -> np.ndarray:
    """Rate an object's claim to each sample. Between similar objects, prediction, size and distance decide."""
    assert track.patch is not None
    need = np.clip(np.log(track.example.area * zoom**2 / (track.patch.area + 1)), -1, 1)
    claim = patch.logit + _PREDICTION_WEIGHT * prediction + float(_MISSING_AREA_WEIGHT * need)
    claim += _LIKELIHOOD_WEIGHT * cv2.blur(track.appearance.log_likelihood(patch.bins), (3, 3))
    if track.shape and track.position_filter:
        window, (across, down) = patch.view.window, patch.view.steps
        (centre_x, centre_y), shape = track.position_filter.position, track.shape
        x = (window.left + across * np.arange(claim.shape[1]) - centre_x) / (zoom * shape.x.deviation + 1)
        y = (window.top + down * np.arange(claim.shape[0]) - centre_y) / (zoom * shape.y.deviation + 1)
        claim -= _COMPACTNESS_WEIGHT * np.minimum(x**2 + y[:, None] ** 2, 12)
    return claim
