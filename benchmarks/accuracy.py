"""J&F of the trackers on a folder of clips, from the first frame's mask."""

import tempfile

import numpy as np

import vopkit
from benchmarks.clips import clip_parser, find_clips
from benchmarks.scores import score_clip


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--tracker", nargs="+", default=["paper"])
    arguments = parser.parse_args()
    for tracker in arguments.tracker:
        scores = []
        for clip in find_clips(arguments):
            with tempfile.TemporaryDirectory() as folder:
                package = vopkit.transcode(clip.video, folder, mask=clip.first_mask, tracker=tracker, outputs="alpha")
                scores.append(score_clip([package.alpha(n) for n in package.frames], clip.planes()))
            _print_row(tracker, clip.name, *scores[-1])
        _print_row(tracker, "mean", *np.mean(scores, axis=0))


def _print_row(tracker: str, name: str, j: float, f: float) -> None:
    print(f"{tracker:9} {name:18} J {j:.3f}  F {f:.3f}  J&F {(j + f) / 2:.3f}", flush=True)


if __name__ == "__main__":
    main()
