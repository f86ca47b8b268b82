"""Load the model and compile the kernels before anyone waits for them, by working on a few frames of the sample.

`python -m vopkit.pipeline.warm_up` fills the kernel cache for prompts, the trackers, default outputs, mattes and
stills.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np

from vopkit.codecs.roi import encode_still
from vopkit.media.sample import sample_frame, sample_label_map, write_mpeg
from vopkit.media.video.video import Video
from vopkit.models.registry import SAM2, model_is_here
from vopkit.pipeline.propagation.tracker_choice import choose_tracker
from vopkit.pipeline.transcode import transcode
from vopkit.tracking.prompts import box_window
from vopkit.tracking.prompts.regions import pickable_regions
from vopkit.tracking.protocol import Prompt


def warm_prompts() -> Iterator[None]:
    """Warm up what a prompt needs, without downloading. It yields between its steps, so the caller can stop."""
    with _clip(frames=2) as path:
        frame = Video.open(path).frame(1)
    yield
    tracker = choose_tracker(None if model_is_here(SAM2) else "fast").tracker
    yield
    x, y, width, height = box = _box()
    mask = tracker.define(frame, Prompt(box), np.zeros(frame.luma.shape, bool))
    yield
    tracker.define(frame, Prompt(include=[(x, y)], exclude=[(x + width / 2, y + height / 3)]), mask)
    yield
    pickable_regions(frame, box_window(box, frame.luma.shape))


def warm_jobs() -> None:
    with _clip(frames=8) as path:
        for tracker in ("paper", "fast", "balanced") if model_is_here(SAM2) else ("paper", "fast"):
            transcode(path, path.with_name(tracker), box=_box(), frame=2, tracker=tracker)
        transcode(path, path.with_name("auto"), auto=True, tracker="fast", outputs="roi")
        transcode(path, path.with_name("matte"), box=_box(), frame=2, tracker="fast", matte=True, outputs="mpeg4")


@contextmanager
def _clip(frames: int) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sample.mpg"
        write_mpeg(path, map(sample_frame, range(frames)))
        yield path


def _box() -> tuple[int, int, int, int]:
    x, y, width, height = cv2.boundingRect(sample_label_map(1))
    return x, y, width, height


if __name__ == "__main__":
    list(warm_prompts())
    warm_jobs()
    encode_still(sample_frame(0))  # the decoder has the same kernels
