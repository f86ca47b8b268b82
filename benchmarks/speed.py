"""Time per added frame, as a multiple of one PyAV thread decoding the same clip.

Each clip is run whole and for its first two frames; the difference leaves out start-up. Indexing happens in both
runs, so its time is measured apart and added back.
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial

from benchmarks.clips import Clip, clip_parser, decoding_time, find_clips
from benchmarks.trackers import TRACKER_HELP, run_tracker
from vopkit.media.video.video import Video

_SHORT = 2


def seconds(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def added_time(clip: Clip, tracker: str, outputs: str = "alpha") -> float:
    """Seconds a frame."""
    with tempfile.TemporaryDirectory() as folder:
        run = partial(run_tracker, tracker, clip.video, folder, mask=clip.first_mask, outputs=outputs)
        short = min(seconds(partial(run, end=_SHORT)) for _ in range(2))  # the first may load kernels and the model
        whole, frames = seconds(run), len(Video.open(clip.video).index)
    return (whole - short) / (frames - _SHORT) + seconds(partial(Video.open, clip.video)) / frames


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--tracker", nargs="+", default=["balanced"], help=TRACKER_HELP)
    parser.add_argument("--outputs", default="alpha")
    arguments = parser.parse_args()
    for tracker in arguments.tracker:
        rows = []
        for clip in find_clips(arguments):
            ours = added_time(clip, tracker, arguments.outputs)
            decoding, frames = decoding_time(clip.video)
            rows.append((ours * frames, decoding, frames))
            _print_row(tracker, clip.name, *rows[-1])
        _print_row(tracker, "all", *map(sum, zip(*rows, strict=True)))


def _print_row(tracker: str, name: str, ours: float, decoding: float, frames: int) -> None:
    print(
        f"{tracker:9} {name:18} {1000 * ours / frames:6.1f} ms a frame {ours / decoding:6.1f}x"
        f"  (decoding: {1000 * decoding / frames:.2f} ms a frame)",
        flush=True,
    )


if __name__ == "__main__":
    main()
