"""J of the masks that a box or clicks give on each clip's first frame, and the CPU time of a prompt's last step.

SAM 2's decoder is measured beside the colour segmenter of `fast` and OpenCV's GrabCut. The box is the true mask's; the
loose one is a tenth larger on every side. Each click lands deepest in the largest error of the mask before it. As in
the studio, it is sent with the box and the clicks before it; or else, in `mask+click`, with the box's mask.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import cv2
import numpy as np
from safetensors.numpy import load_file
from threadpoolctl import threadpool_limits

from benchmarks.clips import clip_parser, find_clips
from benchmarks.scores import overlap
from vopkit.media.frame import Frame
from vopkit.media.masks.reading import read_mask
from vopkit.media.video.video import Video
from vopkit.models.registry import SAM2, find_model
from vopkit.models.sam2.network import Sam2
from vopkit.tracking.picture import View, YuvPicture
from vopkit.tracking.prompts.by_colour import segment
from vopkit.tracking.prompts.by_sam2 import Sam2Segmenter
from vopkit.tracking.protocol import Prompt

_METHODS = ("sam2", "colour", "grabcut")
_CLICKS_AFTER_A_BOX, _CLICKS_ALONE = (1, 3), (1, 2, 3, 5)  # the counts that are reported
_LOOSENESS = 0.1

Define = Callable[[Frame, Prompt, np.ndarray], np.ndarray]
Trial = tuple[str, np.ndarray, float]  # the prompt's name, its mask, and the CPU seconds of its last step


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--method", nargs="+", choices=_METHODS, default=_METHODS)
    arguments = parser.parse_args()
    cv2.setNumThreads(0)
    threadpool_limits(1, "blas")
    for method in arguments.method:
        trials, results = _trials_of(method), defaultdict(list)
        for clip in find_clips(arguments):
            frame, labels = Video.open(clip.video).frame(0), read_mask(clip.first_mask)
            for object_id in np.unique(labels[labels > 0]):
                true = labels == object_id
                for name, mask, seconds in trials(frame, true):
                    results[name].append((overlap(mask, true), seconds * 1000))
                scores = "  ".join(f"{name} {rows[-1][0]:.3f}" for name, rows in results.items())
                print(f"{method:8} {clip.name:18} {scores}", flush=True)
        for name, rows in results.items():
            overlaps, times = np.transpose(rows)
            cost = f"CPU median {np.median(times):.0f} ms, most {times.max():.0f} ms"
            print(f"{method:8} {name:18} mean J {overlaps.mean():.3f}  {cost}")


def _trials_of(method: str) -> Callable[[Frame, np.ndarray], Iterator[Trial]]:
    if method == "sam2":
        network = Sam2(load_file(find_model(SAM2)), 1)
        return partial(_trials, lambda: Sam2Segmenter(network).define)
    return partial(_trials, lambda: segment) if method == "colour" else _grabcut


def _trials(new_segmenter: Callable[[], Define], frame: Frame, true: np.ndarray) -> Iterator[Trial]:
    """Each first prompt gets a new segmenter, so that it finds nothing cached."""
    nothing = np.zeros_like(true)

    def attempt(define: Define, prompt: Prompt, prior: np.ndarray = nothing) -> tuple[np.ndarray, float]:
        began = time.process_time()
        return define(frame, prompt, prior), time.process_time() - began

    def clicks(define: Define, name: str, prompt: Prompt, mask: np.ndarray, counts: tuple[int, ...]) -> Iterator[Trial]:
        for count in range(1, max(counts) + 1):
            prompt = _with_next_click(prompt, mask, true)
            mask, seconds = attempt(define, prompt)
            if count in counts:
                yield f"{name}:{count}", mask, seconds

    x, y, width, height = cv2.boundingRect(true.view(np.uint8))
    define, box = new_segmenter(), Prompt((x, y, width, height))
    mask, seconds = attempt(define, box)
    yield "box", mask, seconds
    yield "mask+click", *attempt(define, _with_next_click(Prompt(), mask, true), mask)
    yield from clicks(define, "box+clicks", box, mask, _CLICKS_AFTER_A_BOX)
    dx, dy = _LOOSENESS * width, _LOOSENESS * height
    yield "loose-box", *attempt(new_segmenter(), Prompt((x - dx, y - dy, width + 2 * dx, height + 2 * dy)))
    yield from clicks(new_segmenter(), "clicks", Prompt(), nothing, _CLICKS_ALONE)


def _with_next_click(prompt: Prompt, mask: np.ndarray, true: np.ndarray) -> Prompt:
    errors = np.pad([true & ~mask, mask & ~true], ((0, 0), (1, 1), (1, 1))).view(np.uint8)
    depths = np.array([cv2.distanceTransform(error, cv2.DIST_L2, 3)[1:-1, 1:-1] for error in errors])
    if not depths.any():
        return prompt
    is_extra, y, x = map(int, np.unravel_index(depths.argmax(), depths.shape))
    if is_extra:
        return replace(prompt, exclude=[*prompt.exclude, (x, y)])
    return replace(prompt, include=[*prompt.include, (x, y)])


def _grabcut(frame: Frame, true: np.ndarray) -> Iterator[Trial]:
    picture, labels = YuvPicture(frame), np.zeros(true.shape, np.uint8)
    rgb, box = picture.sample_rgb(View.exact(picture.whole)), cv2.boundingRect(true.view(np.uint8))
    cv2.setRNGSeed(0)
    began = time.process_time()
    cv2.grabCut(rgb, labels, box, np.zeros((1, 65)), np.zeros((1, 65)), 5, cv2.GC_INIT_WITH_RECT)
    yield "box", np.isin(labels, (cv2.GC_FGD, cv2.GC_PR_FGD)), time.process_time() - began


if __name__ == "__main__":
    main()
