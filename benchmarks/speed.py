"""Time per added frame, as a multiple of one PyAV thread decoding the same clip.

Each clip is run whole and for its first two frames; the difference leaves out start-up. Indexing happens in both
runs, so its time is measured apart and added back.
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial

import vopkit
from benchmarks.clips import clip_parser, decoding_time, find_clips
from vopkit.media.video import Video

_SHORT = 2


def seconds(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--tracker", nargs="+", default=["paper"])
    parser.add_argument("--outputs", default="alpha")
    arguments = parser.parse_args()
    clips = find_clips(arguments)
    for tracker in arguments.tracker:
        total = total_decoding = total_frames = 0.0
        for clip in clips:
            with tempfile.TemporaryDirectory() as folder:
                options = {"mask": clip.first_mask, "tracker": tracker, "outputs": arguments.outputs}
                run = partial(vopkit.transcode, clip.video, folder, **options)
                if clip is clips[0]:
                    run()  # loads the kernels and the model
                short, whole = seconds(partial(run, end=_SHORT)), seconds(run)
            decoding, frames = decoding_time(clip.video)
            ours = (whole - short) * frames / (frames - _SHORT) + seconds(partial(Video.open, clip.video))
            print(f"{tracker:9} {clip.name:18} {1000 * ours / frames:6.1f} ms a frame {ours / decoding:6.1f}x")
            total, total_decoding, total_frames = total + ours, total_decoding + decoding, total_frames + frames
        print(
            f"{tracker:9} {'all':18} {1000 * total / total_frames:6.1f} ms a frame {total / total_decoding:6.1f}x"
            f"  (decoding: {1000 * total_decoding / total_frames:.2f} ms a frame)"
        )


if __name__ == "__main__":
    main()
