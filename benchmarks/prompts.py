"""J of the masks that a box or clicks give on each clip's first frame, beside OpenCV's GrabCut; and the times.

The box is the true mask's. Each click lands deepest in the largest error of the mask before it.
"""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from benchmarks.clips import clip_parser, find_clips
from benchmarks.scores import overlap
from vopkit.media.frame import Frame
from vopkit.media.masks import read_mask
from vopkit.media.video import Video
from vopkit.tracking.picture import Picture, View
from vopkit.tracking.prompts.by_colour import segment
from vopkit.tracking.tracker import Prompt

_REPORTED_CLICKS = (1, 3, 5)
Trial = tuple[str, np.ndarray, float]  # the prompt's name, its mask, and the CPU seconds of its last step


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--method", nargs="+", choices=["colour", "grabcut"], default=None)
    arguments = parser.parse_args()
    cv2.setNumThreads(0)
    for method in arguments.method or ["colour", "grabcut"]:
        results = defaultdict(list)
        for clip in find_clips(arguments):
            frame, true = Video.open(clip.video).frame(0), read_mask(clip.first_mask) > 0
            for name, mask, seconds in _grabcut(frame, true) if method == "grabcut" else _trials(frame, true):
                results[name].append((overlap(mask, true), seconds))
            scores = "  ".join(f"{name} {rows[-1][0]:.3f}" for name, rows in results.items())
            print(f"{method:9} {clip.name:18} {scores}", flush=True)
        for name, rows in results.items():
            overlaps, times = np.transpose(rows)
            print(f"{method:9} {name:18} mean J {overlaps.mean():.3f}  median CPU {np.median(times) * 1000:.0f} ms")


def _trials(frame: Frame, true: np.ndarray) -> Iterator[Trial]:
    def attempt(prompt: Prompt) -> tuple[np.ndarray, float]:
        began = time.process_time()
        return segment(frame, prompt, np.zeros_like(true)), time.process_time() - began

    prompt = Prompt(box=cv2.boundingRect(true.view(np.uint8)))
    mask, seconds = attempt(prompt)
    yield "box", mask, seconds
    for _ in range(3):
        prompt = _with_next_click(prompt, mask, true)
        mask, seconds = attempt(prompt)
    yield "box+3clicks", mask, seconds

    prompt, mask = Prompt(), np.zeros_like(true)
    for count in range(1, max(_REPORTED_CLICKS) + 1):
        prompt = _with_next_click(prompt, mask, true)
        mask, seconds = attempt(prompt)
        if count in _REPORTED_CLICKS:
            yield f"clicks:{count}", mask, seconds


def _with_next_click(prompt: Prompt, mask: np.ndarray, true: np.ndarray) -> Prompt:
    errors = np.pad([true & ~mask, mask & ~true], ((0, 0), (1, 1), (1, 1))).view(np.uint8)
    depths = np.array([cv2.distanceTransform(error, cv2.DIST_L2, 3)[1:-1, 1:-1] for error in errors])
    if not depths.any():
        return prompt
    is_extra, y, x = map(int, np.unravel_index(depths.argmax(), depths.shape))
    kind = "exclude" if is_extra else "include"
    return replace(prompt, **{kind: [*getattr(prompt, kind), (x, y)]})


def _grabcut(frame: Frame, true: np.ndarray) -> Iterator[Trial]:
    picture, labels = Picture(frame), np.zeros(true.shape, np.uint8)
    rgb, box = picture.sample_rgb(View.exact(picture.whole)), cv2.boundingRect(true.view(np.uint8))
    cv2.setRNGSeed(0)
    began = time.process_time()
    cv2.grabCut(rgb, labels, box, None, None, 5, cv2.GC_INIT_WITH_RECT)
    yield "box", np.isin(labels, (cv2.GC_FGD, cv2.GC_PR_FGD)), time.process_time() - began


if __name__ == "__main__":
    main()
