"""Whether tracking wears off: J&F in each round of a clip that is played to and fro, from one mask."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.clips import Clip, clip_parser, find_clips
from benchmarks.scores import score_clip
from benchmarks.trackers import TRACKER_HELP, run_tracker
from vopkit.media.colour import to_rgb
from vopkit.media.sample import write_mpeg
from vopkit.media.video.video import Video


def measure(clip: Clip, tracker: str, frames: int) -> list[float]:
    video, truth = Video.open(clip.video), clip.planes()
    pictures = [to_rgb(frame, video.info) for frame in video.frames()]
    order = [*range(len(truth)), *range(len(truth) - 2, 0, -1)]
    rounds = -(-frames // len(order))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "video.mpg")
        write_mpeg(path, (pictures[number] for number in order * rounds))
        package = run_tracker(tracker, path, Path(folder, "out"), mask=clip.first_mask, outputs="alpha")
        return [
            float(np.mean(score_clip([package.alpha(n) for n in numbers.tolist()], [truth[n] for n in order])))
            for numbers in np.split(np.array(package.frames), rounds)
        ]


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--tracker", default="balanced", help=TRACKER_HELP)
    parser.add_argument("--frames", type=int, default=800, help="at least")
    arguments = parser.parse_args()
    for clip in find_clips(arguments):
        scores = measure(clip, arguments.tracker, arguments.frames)
        print(f"{clip.name:18} J&F by round:", *(f"{score:.3f}" for score in scores), flush=True)


if __name__ == "__main__":
    main()
