"""Run any tracker that the benchmarks compare: a preset, one without one of its parts, the baseline or the peer."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import cv2
import numpy as np

import vopkit
from benchmarks.published import PublishedSam2
from vopkit.media.frame import Frame
from vopkit.tracking.picture import sample_positions
from vopkit.tracking.presets import TRACKERS
from vopkit.tracking.protocol import Example, Tracked

TRACKER_HELP = "a preset; dis; published; or PRESET-PART to leave out vectors, reverse_compensation or watershed"


class FlowPropagation:
    """The baseline: OpenCV's DIS flow carries each object's soft mask, and nothing corrects it."""

    identity = "dis"

    def follow(
        self, start: Frame, plane: np.ndarray, frames: Iterator[Frame], examples: Sequence[Example]
    ) -> Iterator[Tracked]:
        estimator, before = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM), start
        masks = {i: (plane == i).astype(np.float32) for i in np.unique(plane[plane > 0])}
        for frame in frames:
            origins = estimator.calc(frame.luma, before.luma, None) + sample_positions(plane.shape[::-1])
            plane, before = np.zeros_like(plane), frame
            for object_id, mask in masks.items():
                masks[object_id] = cv2.remap(mask, origins, None, cv2.INTER_LINEAR)
                plane[masks[object_id] > 0.5] = object_id
            yield Tracked(frame.index, plane, {}, [])


def run_tracker(name: str, video: Path, folder: Path | str, **options: Any) -> vopkit.Package:
    preset, _, left_out = name.partition("-")
    with ExitStack() as patches:
        if peer := {"dis": FlowPropagation, "published": PublishedSam2}.get(preset):
            patches.enter_context(
                mock.patch("vopkit.pipeline.propagation.tracker_choice.make_tracker", return_value=peer())
            )
            preset = "paper"
        elif left_out:
            named = TRACKERS[preset]
            without = named._replace(preset=replace(named.preset, **{left_out: False}))
            patches.enter_context(mock.patch.dict(TRACKERS, {preset: without}))
        return vopkit.transcode(video, folder, tracker=preset, **options)
