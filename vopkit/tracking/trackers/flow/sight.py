"""Tell an object by its colours."""

from collections.abc import Sequence

import numpy as np

from vopkit.tracking.colour import colour_bins, histogram_evidence
from vopkit.tracking.picture import Picture, View
from vopkit.tracking.trackers.flow.evidence import sharpened
from vopkit.tracking.trackers.flow.patch import Patch, blur
from vopkit.tracking.trackers.flow.track import Standard, Track


class Sight:
    standard = Standard(least_likeness=0.45, likeness=0.6, firmness=0.5)

    def survey(self, picture: Picture, view: View, tracks: Sequence[Track]) -> list[np.ndarray]:
        bins = colour_bins(picture.sample(view))
        return [blur(histogram_evidence(_among_all(track), bins, 1e-4), 1.5) - 0.2 for track in tracks]

    def recognise(self, track: Track, candidate: Patch) -> Patch | None:
        logit = 0.5 * candidate.score + histogram_evidence(_among_all(track), candidate.bins, 1e-4)
        patch = candidate.with_logit(sharpened(logit, candidate.image))
        return patch if 0.2 < patch.area / track.usual_area < 4 and track.likeness(patch) > 0.75 else None


def _among_all(track: Track) -> np.ndarray:
    """The object's colours beside those of the whole prompted picture, leaving room for a few look-alikes."""
    example = track.example
    own = track.palette[0] * (4 * example.area / example.picture.whole.side**2 / track.palette[0].sum())
    return np.stack([own, track.other_colours]).astype(np.float32)
