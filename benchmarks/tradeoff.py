"""Accuracy against time for several trackers on the same first frames of a few clips, as a table and a plot."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import vopkit
from benchmarks.clips import Clip, clip_parser, find_clips
from benchmarks.scores import score_clip
from benchmarks.speed import seconds
from benchmarks.trackers import TRACKER_HELP, run_tracker

_SHORT = 2
_REAL_TIME = 40  # ms a frame, at 25 frames a second


def measure(clip: Clip, tracker: str, frames: int) -> tuple[float, float]:
    """J&F, and milliseconds for each frame beyond the first two."""
    with tempfile.TemporaryDirectory() as folder:
        run = partial(run_tracker, tracker, clip.video, folder, mask=clip.first_mask, outputs="alpha")
        short, whole = seconds(partial(run, end=_SHORT)), seconds(partial(run, end=frames))
        package = vopkit.open_package(folder)
        score = score_clip([package.alpha(n) for n in package.frames], clip.planes()[:frames])
    return float(np.mean(score)), 1000 * (whole - short) / (frames - _SHORT)


def plot(results: dict[str, np.ndarray], title: str, path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.axvline(_REAL_TIME, color="0.7", linestyle=":", label="25 frames a second")
    for name, (score, milliseconds) in results.items():
        axes.plot(milliseconds, score, "s" if name == "published" else "o", color="C1" if name == "published" else "C0")
        label = "SAM 2.1 as published" if name == "published" else name
        axes.annotate(label, (milliseconds, score), xytext=(0, 7), textcoords="offset points", ha="center")
    axes.set(xscale="log", xlabel="milliseconds a frame", ylabel="J&F", title=title)
    axes.margins(0.17)
    axes.legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--tracker", nargs="+", default=["fast", "balanced", "best", "published"], help=TRACKER_HELP)
    parser.add_argument("--frames", type=int, default=16)
    parser.add_argument("--plot", type=Path, metavar="PNG")
    arguments = parser.parse_args()
    clips, results = find_clips(arguments), {}
    for tracker in arguments.tracker:
        with tempfile.TemporaryDirectory() as folder:  # loads the kernels and the model
            run_tracker(tracker, clips[0].video, folder, mask=clips[0].first_mask, outputs="alpha", end=_SHORT + 1)
        rows = [measure(clip, tracker, arguments.frames) for clip in clips]
        results[tracker] = score, milliseconds = np.mean(rows, axis=0)
        each = "  ".join(f"{clip.name} {row[0]:.3f}" for clip, row in zip(clips, rows, strict=True))
        print(f"{tracker:9} J&F {score:.3f} {milliseconds:8.1f} ms a frame   {each}", flush=True)
    if arguments.plot:
        plot(results, f"The first {arguments.frames} frames of {len(clips)} clips", arguments.plot)


if __name__ == "__main__":
    main()
