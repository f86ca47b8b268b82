"""`auto` on a folder of clips, with all objects taken as one; beside tracking from a mask, and OpenCV's MOG2."""

import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import cv2
import numpy as np

import vopkit
from benchmarks.clips import Clip, clip_parser, find_clips
from benchmarks.scores import overlap
from vopkit.media.colour import to_rgb
from vopkit.media.video.video import Video


def f_measure(found: Iterable[np.ndarray], true: Iterable[np.ndarray]) -> float:
    """Of all the clip's pixels together."""
    both, each = np.sum([((a & b).sum(), a.sum() + b.sum()) for a, b in zip(found, true, strict=True)], axis=0)
    return 2 * both / each


def mog2(clip: Clip) -> Iterator[np.ndarray]:
    """With its defaults, and without what it takes for shadow."""
    video, subtractor = Video.open(clip.video), cv2.createBackgroundSubtractorMOG2()
    return (subtractor.apply(to_rgb(frame, video.info)) == 255 for frame in video.frames())


def timed(clip: Clip, tracker: str, **prompt: object) -> tuple[list[np.ndarray], int, float]:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        package = vopkit.transcode(clip.video, Path(folder, "out"), tracker=tracker, outputs="alpha", **prompt)
        seconds = time.perf_counter() - began
        return [package.alpha(n) > 0 for n in package.frames], len(package.manifest["objects"]), seconds


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--tracker", default="balanced")
    parser.add_argument("--beside", choices=["mask", "mog2"], help="time tracking from a mask, or score MOG2")
    arguments = parser.parse_args()
    clips, rows = find_clips(arguments), []
    timed(clips[0], arguments.tracker, auto=True, end=12)  # loads the model and the kernels
    print(f"{'':18} objects      J      F seconds {arguments.beside or '':>6}")
    for clip in clips:
        truth = [plane > 0 for plane in clip.planes()]
        found, objects, seconds = timed(clip, arguments.tracker, auto=True)
        j = np.mean([overlap(*pair) for pair in zip(found[1:-1], truth[1:-1], strict=True)])
        rows.append([objects, j, f_measure(found, truth), seconds])
        if arguments.beside == "mask":
            rows[-1].append(timed(clip, arguments.tracker, mask=clip.first_mask)[2])
        elif arguments.beside == "mog2":
            rows[-1].append(f_measure(mog2(clip), truth))
        print(f"{clip.name:19}", *(f"{value:6.3g}" for value in rows[-1]), flush=True)
    print(f"{'mean':19}", *(f"{value:6.3g}" for value in np.mean(rows, axis=0)))


if __name__ == "__main__":
    main()
