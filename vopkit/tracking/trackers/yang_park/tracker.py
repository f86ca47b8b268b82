"""The tracker of Yang and Park, 2004: "Fast information extraction algorithm for object-based MPEG-4 conversion".

The stream's vectors give a rough alpha plane; its projection histograms give each object's displacement; the last
mask is shifted by that, and a watershed settles a band around its outline. It keeps a rigid object well.

The paper leaves its thresholds to experiment. These were chosen on the accuracy benchmark.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.background import BackgroundModels
from vopkit.tracking.geometry import Extent, Window, measure_objects
from vopkit.tracking.motion.block_motion import estimate_vectors, rescaled, vectors_to
from vopkit.tracking.picture import YuvPicture
from vopkit.tracking.projection import Projection, project
from vopkit.tracking.prompts.by_colour import segment_rough
from vopkit.tracking.prompts.regions import define_by_regions
from vopkit.tracking.protocol import Example, Prompt, Tracked
from vopkit.tracking.trackers.yang_park.rough_alpha import RoughAlpha
from vopkit.tracking.watershed import flood, gradient, mark_band

_NARROWEST_BAND, _WIDEST_BAND = 5, 10  # pixels on each side of the outline
_BAND_PER_DEVIATION = 0.5  # pixels of band for each pixel of change in the projections' standard deviation
_STOP_VARIANCE_RATIO = 2.5  # the change of variance between two frames that meets the stop condition
_LONGEST_GROUP = 16  # the most B-frames that are held at once


class PaperTracker:
    """The method of Yang and Park as a `Tracker`."""

    identity = "paper"
    is_neural = False

    def __init__(self, *, reverse_compensation: bool = True) -> None:
        self._reverse_compensation = reverse_compensation

    def with_background(self, backgrounds: BackgroundModels) -> "PaperTracker":
        return self

    def define(self, frame: Frame, prompt: Prompt, prior: np.ndarray) -> np.ndarray:
        return define_by_regions(frame, prompt, prior)

    def segment_rough(self, frame: Frame, rough: np.ndarray) -> np.ndarray:
        return segment_rough(YuvPicture(frame), rough)

    def follow(
        self, start: Frame, labels: np.ndarray, frames: Iterator[Frame], examples: Sequence[Example]
    ) -> Iterator[Tracked]:
        objects = _Objects(start, labels)
        behind = start, labels
        for between, anchor in _groups(frames):
            ahead = RoughAlpha(labels.shape)
            linked = anchor is not None and self._link(ahead, anchor, *behind)
            label_maps = {behind[0].index: behind[1]} | ({anchor.index: ahead.labels} if anchor and linked else {})
            for frame in between:
                rough = RoughAlpha(labels.shape)
                for reference in np.unique(frame.vectors["reference"]).tolist():
                    vectors = vectors_to(frame, reference)
                    if reference in label_maps:
                        rough.pull(label_maps[reference], vectors)
                    else:  # an I-frame ahead, or a frame from before the prompt, has no label map
                        rough.pull(objects.labels, rescaled(vectors, frame.index, objects.frame.index))
                yield objects.advance(frame, rough, estimate=False)
                if self._reverse_compensation and anchor:
                    ahead.push(objects.labels, vectors_to(frame, anchor.index))
            if anchor:
                reachable = linked or any(vectors_to(frame, anchor.index).size for frame in between)
                yield objects.advance(anchor, ahead, estimate=not reachable)
                behind = anchor, objects.labels

    def _link(self, rough: RoughAlpha, frame: Frame, other: Frame, other_labels: np.ndarray) -> bool:
        """Warp another frame's label map into `rough`, and tell whether either frame has vectors into the other."""
        own, reverse = vectors_to(frame, other.index), vectors_to(other, frame.index)
        rough.pull(other_labels, own)
        if self._reverse_compensation:
            rough.push(other_labels, reverse)
        rough.fill_intra_blocks()
        return bool(own.size or reverse.size)


def _groups(frames: Iterator[Frame]) -> Iterator[tuple[list[Frame], Frame | None]]:
    """Yield runs of B-frames, each with the anchor frame (I or P) that follows it, if there is one."""
    between: list[Frame] = []
    for frame in frames:
        if frame.picture_type == "B" and _has_usable_vectors(frame) and len(between) < _LONGEST_GROUP:
            between.append(frame)
        else:
            yield between, frame
            between = []
    yield between, None


def _has_usable_vectors(frame: Frame) -> bool:
    return frame.vectors_trusted and bool((frame.vectors["reference"] >= 0).any())


class _Objects:
    """The last finished frame, and what is known of the objects in it."""

    def __init__(self, frame: Frame, labels: np.ndarray) -> None:
        self._velocities: dict[int, tuple[float, float]] = {}
        self._accept(frame, labels)

    def _accept(self, frame: Frame, labels: np.ndarray) -> None:
        self.frame, self.labels, self._extents = frame, labels, measure_objects(labels)
        self._projections = _project_all(frame, labels, self._extents)

    def _shifted(self) -> np.ndarray:
        """Return the label map with each object shifted by its displacement."""
        moved = np.zeros_like(self.labels)
        for object_id, extent in self._extents.items():
            dx, dy = self._velocities.get(object_id, (0.0, 0.0))
            target = extent.window.shifted(round(dx), round(dy)).padded(0, moved.shape)
            if target.width > 0 and target.height > 0:
                source = self.labels[target.shifted(-round(dx), -round(dy)).slices]
                np.copyto(moved[target.slices], object_id, where=source == object_id)
        return moved

    def advance(self, frame: Frame, rough: RoughAlpha, *, estimate: bool) -> Tracked:
        """Move the objects on to `frame`. With `estimate`, estimated vectors stand in for the stream's."""
        if estimate and self._extents:
            rough.pull(self.labels, estimate_vectors(frame, self.frame))
        rough.fill_intra_blocks()
        found = _project_all(frame, rough.labels, measure_objects(rough.labels))
        radii, ratios = {}, {}
        for object_id, before in self._projections.items():
            if object_id in found:
                now = found[object_id].without_outliers(before)
                self._velocities[object_id] = now.displacement(before)
                band = _NARROWEST_BAND + round(_BAND_PER_DEVIATION * now.spread_change(before))
                radii[object_id], ratios[object_id] = min(band, _WIDEST_BAND), found[object_id].variance_ratio(before)
            else:
                self._velocities[object_id] = 0.0, 0.0
                radii[object_id], ratios[object_id] = _WIDEST_BAND, np.inf
        self._accept(frame, _refine_outlines(frame, self._shifted(), radii))
        stopped = [i for i, ratio in ratios.items() if ratio > _STOP_VARIANCE_RATIO or i not in self._extents]
        return Tracked(frame.index, self.labels, {i: 1 / ratio for i, ratio in ratios.items()}, stopped)


def _project_all(frame: Frame, labels: np.ndarray, extents: dict[int, Extent]) -> dict[int, Projection]:
    return {object_id: project(frame.luma, labels, object_id, extent.window) for object_id, extent in extents.items()}


def _refine_outlines(frame: Frame, shifted: np.ndarray, radii: dict[int, int]) -> np.ndarray:
    """Redraw a band of each object's radius around its outline with the watershed, in place."""
    windows = [extent.window for extent in measure_objects(shifted).values()]
    if windows:
        window = Window.around(windows).padded(_WIDEST_BAND + 2, shifted.shape)
        markers = mark_band(shifted[window.slices], radii)
        flood(markers, gradient(YuvPicture(frame).pixels(window)))
        shifted[window.slices] = np.maximum(markers, 0)
    return shifted
