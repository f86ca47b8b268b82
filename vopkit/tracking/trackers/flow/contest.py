"""Keep each track off its neighbours, tracked or not, so that none learns to look like another."""

from collections.abc import Mapping, Sequence

import cv2
import numpy as np

from vopkit.tracking.picture import resample
from vopkit.tracking.trackers.flow.evidence import Evidence
from vopkit.tracking.trackers.flow.patch import TAKEN, Patch
from vopkit.tracking.trackers.flow.track import Track

_REACH, _REACH_OF_MISSING = 0.2, 3.0  # in sides of the object
_POSSESSION, _COMPACTNESS, _NEED = 0.6, 0.6, 0.7


def _without_strangers(patch: Patch, carried: np.ndarray, usual_area: float) -> Patch:
    """Drop the parts that appear from nowhere, unless so much of the object is missing that they may be its own."""
    count, parts = cv2.connectedComponents(patch.mask.view(np.uint8))
    expected = carried > 0
    if count <= 2 or not (area := np.count_nonzero(expected)):
        return patch
    across, down = patch.view.steps
    missing = max(1 - area * across * down / usual_area, 0)
    distance = cv2.distanceTransform((~expected).view(np.uint8), cv2.DIST_L2, 3)
    reach = (usual_area / across / down) ** 0.5 * (_REACH + _REACH_OF_MISSING * missing**2)
    near = np.bincount(parts[distance <= reach], minlength=count) > 0
    strangers = patch.mask & ~near.take(parts.astype(np.intp))
    return patch.with_logit(np.where(strangers, np.float32(-0.6), patch.logit)) if strangers.any() else patch


def settle_claims(
    tracks: Sequence[Track], evidence: Mapping[int, Evidence], patches: Mapping[int, Patch]
) -> dict[int, Patch]:
    """Where two objects claim a sample, one gives way."""
    patches = {t.id: _without_strangers(patches[t.id], evidence[t.id].carried.score, t.usual_area) for t in tracks}
    if len(tracks) < 2:
        return patches
    zoom = (sum(track.usual_area for track in tracks) / sum(track.example.area for track in tracks)) ** 0.5
    claims = {track.id: _claim(track, evidence[track.id].carried.score, patches[track.id], zoom) for track in tracks}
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


def _claim(track: Track, carried: np.ndarray, patch: Patch, zoom: float) -> np.ndarray:
    """Evidence that cannot tell look-alikes apart leaves it to who was there, and to each one's size and spread."""
    assert track.patch is not None
    need = np.clip(np.log(track.example.area * zoom**2 / (track.patch.area + 1)), -1, 1)
    claim = patch.logit + _POSSESSION * carried + float(_NEED * need)
    if track.shape and track.course:
        window, (across, down) = patch.view.window, patch.view.steps
        (centre_x, centre_y), shape = track.course.ahead, track.shape
        x = (window.left + across * np.arange(claim.shape[1]) - centre_x) / (zoom * shape.x.deviation + 1)
        y = (window.top + down * np.arange(claim.shape[0]) - centre_y) / (zoom * shape.y.deviation + 1)
        claim -= _COMPACTNESS * np.minimum(x**2 + y[:, None] ** 2, 12)
    return claim
