"""The tracker of Yang and Park, 2004: "Fast information extraction algorithm for object-based MPEG-4 conversion".

The stream's vectors give a rough alpha plane; its projection histograms give each object's displacement; the last
mask is shifted by that, and a watershed settles a band around its outline. It keeps a rigid object well.

The paper leaves its thresholds to experiment. These were chosen on the accuracy benchmark.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.estimated_motion import estimate_vectors, vectors_to
from vopkit.tracking.extents import Extent, Window, measure_objects
from vopkit.tracking.projection import Projection, project
from vopkit.tracking.regions import define_by_regions
from vopkit.tracking.rough_alpha import RoughAlpha
from vopkit.tracking.tracker import Example, Prompt, Tracked
from vopkit.tracking.watershed import flood, gradient, mark_band

_NARROWEST_BAND, _WIDEST_BAND = 2, 6  # pixels on each side of the outline
_BAND_PER_DEVIATION = 0.5
_STOP_VARIANCE_RATIO = 2.5
_LONGEST_GROUP = 16


class PaperTracker:
    name = "paper"

    def __init__(self, *, reverse_compensation: bool = True) -> None:
        self._reverse_compensation = reverse_compensation

    def define(self, frame: Frame, prompt: Prompt, prior: np.ndarray) -> np.ndarray:
        return define_by_regions(frame, prompt, prior)

    def follow(
        self, start: Frame, plane: np.ndarray, frames: Iterator[Frame], examples: Sequence[Example]
    ) -> Iterator[Tracked]:
        objects = _Objects(start, plane)
        behind = start, plane
        for *between, anchor in _groups(frames):
            ahead = RoughAlpha(plane.shape)
            linked = self._link(ahead, anchor, *behind)
            for frame in between:
                rough = RoughAlpha(plane.shape)
                rough.pull(behind[1], vectors_to(frame, behind[0].index))
                # Nothing points into an I-frame yet, so the last mask, moved on, stands in for its plane.
                towards_anchor = vectors_to(frame, anchor.index)
                if linked:
                    rough.pull(ahead.plane, towards_anchor)
                else:
                    rough.pull(objects.moved_on(abs(anchor.index - objects.frame.index)), towards_anchor)
                yield objects.advance(frame, rough, estimate=not _has_usable_vectors(frame))
                if self._reverse_compensation and towards_anchor.size:
                    ahead.push(objects.plane, towards_anchor)
            reachable = linked or any(vectors_to(frame, anchor.index).size for frame in between)
            yield objects.advance(anchor, ahead, estimate=not reachable)
            behind = anchor, objects.plane

    def _link(self, rough: RoughAlpha, frame: Frame, other: Frame, other_plane: np.ndarray) -> bool:
        """Carry a plane over from another frame, whichever of the two holds the vectors."""
        own, reverse = vectors_to(frame, other.index), vectors_to(other, frame.index)
        rough.pull(other_plane, own)
        if self._reverse_compensation:
            rough.push(other_plane, reverse)
        rough.fill_intra_blocks()
        return bool(own.size or reverse.size)


def _groups(frames: Iterator[Frame]) -> Iterator[list[Frame]]:
    """Runs of B-frames, each with the frame that follows it."""
    group = []
    for frame in frames:
        group.append(frame)
        if frame.picture_type != "B" or not _has_usable_vectors(frame) or len(group) == _LONGEST_GROUP:
            yield group
            group = []
    yield from ([frame] for frame in group)


def _has_usable_vectors(frame: Frame) -> bool:
    return frame.vectors_trusted and bool((frame.vectors["reference"] >= 0).any())


class _Objects:
    """The last finished frame, and what is known of the objects in it."""

    def __init__(self, frame: Frame, plane: np.ndarray) -> None:
        self._velocities: dict[int, tuple[float, float]] = {}
        self._accept(frame, plane)

    def _accept(self, frame: Frame, plane: np.ndarray) -> None:
        self.frame, self.plane, self._extents = frame, plane, measure_objects(plane)
        self._projections = _project_all(frame, plane, self._extents)

    def moved_on(self, frames: int) -> np.ndarray:
        """The plane with each object shifted by `frames` times its last displacement."""
        moved = np.zeros_like(self.plane)
        for object_id, extent in self._extents.items():
            dx, dy = self._velocities.get(object_id, (0.0, 0.0))
            rows, columns = np.nonzero(self.plane[extent.window.slices] == object_id)
            rows += extent.window.top + round(dy * frames)
            columns += extent.window.left + round(dx * frames)
            inside = (rows >= 0) & (rows < moved.shape[0]) & (columns >= 0) & (columns < moved.shape[1])
            moved[rows[inside], columns[inside]] = object_id
        return moved

    def advance(self, frame: Frame, rough: RoughAlpha, *, estimate: bool) -> Tracked:
        if estimate and self._extents:
            rough.pull(self.plane, estimate_vectors(frame, self.frame))
        rough.fill_intra_blocks()
        found = _project_all(frame, rough.plane, measure_objects(rough.plane))
        radii, ratios = {}, {}
        for object_id, before in self._projections.items():
            if object_id in found:
                now = found[object_id].without_outliers(before)
                self._velocities[object_id] = now.displacement(before)
                band = _NARROWEST_BAND + round(_BAND_PER_DEVIATION * now.spread_change(before))
                radii[object_id], ratios[object_id] = min(band, _WIDEST_BAND), now.variance_ratio(before)
            else:
                self._velocities[object_id] = 0.0, 0.0
                radii[object_id], ratios[object_id] = _WIDEST_BAND, np.inf
        self._accept(frame, _settle(frame, self.moved_on(1), radii))
        stopped = [i for i, ratio in ratios.items() if ratio > _STOP_VARIANCE_RATIO or i not in self._extents]
        return Tracked(frame.index, self.plane, {i: 1 / ratio for i, ratio in ratios.items()}, stopped)


def _project_all(frame: Frame, plane: np.ndarray, extents: dict[int, Extent]) -> dict[int, Projection]:
    return {object_id: project(frame.luma, plane, object_id, extent.window) for object_id, extent in extents.items()}


def _settle(frame: Frame, shifted: np.ndarray, radii: dict[int, int]) -> np.ndarray:
    windows = [extent.window for extent in measure_objects(shifted).values()]
    if windows:
        area = reduce(Window.union, windows).padded(_WIDEST_BAND + 2, shifted.shape).slices
        markers = mark_band(shifted[area], radii)
        flood(markers, gradient(frame.luma[area]))
        shifted[area] = np.maximum(markers, 0)
    return shifted
