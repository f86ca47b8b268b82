"""J&F of the trackers on a folder of clips, from the first frame; and how well confidence and checks find errors."""

import json
import tempfile
from collections import Counter
from pathlib import Path
from typing import get_args

import cv2
import numpy as np
from scipy.stats import spearmanr

from benchmarks.checks import describe, flagged_shares
from benchmarks.clips import Clip, clip_parser, find_clips, recode
from benchmarks.scores import overlap, score_clip
from benchmarks.trackers import TRACKER_HELP, run_tracker
from vopkit.pipeline.package.manifest import Reason

ENCODINGS = {
    "mpeg1": ("video.mpg", {"codec": "mpeg1video"}),
    "no-b": ("video.mpg", {"b_frames": 0}),
    "three-b": ("video.mpg", {"b_frames": 3, "gop": 16}),
    "interlaced": ("video.mpg", {"interlaced": True}),
    "intra": ("video.mpg", {"gop": 1, "b_frames": 0}),
    "h264": ("video.mp4", {"codec": "libx264"}),
}


def measure(clip: Clip, tracker: str, encoding: str, from_box: bool) -> tuple[tuple[float, float], list, Counter]:
    """J and F; the confidence and the J of each mask; and the counts of flagged masks."""
    truth, video = clip.planes(), clip.video
    prompt = {"box": cv2.boundingRect(truth[0])} if from_box else {"mask": clip.first_mask}
    with tempfile.TemporaryDirectory() as folder:
        if encoding in ENCODINGS:
            video = Path(folder, ENCODINGS[encoding][0])
            recode(clip, video, **ENCODINGS[encoding][1])
        package = run_tracker(tracker, video, Path(folder, "out"), outputs="alpha", **prompt)
        found = [package.alpha(n) for n in package.frames]
        log = [json.loads(line) for line in (package.path / "frames.jsonl").read_text().splitlines()]
        counts = flagged_shares(package, truth)
    pairs = [
        (item["confidence"], overlap(ours == item["id"], true == item["id"]))
        for line, ours, true in list(zip(log, found, truth, strict=True))[1:]
        for item in line["objects"]
    ]
    return score_clip(found, truth), pairs, counts


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--tracker", nargs="+", default=["balanced"], help=TRACKER_HELP)
    parser.add_argument("--encoding", nargs="+", default=["source"], choices=["source", *ENCODINGS])
    parser.add_argument("--box", action="store_true", help="prompt with the first mask's bounding box alone")
    arguments = parser.parse_args()
    for tracker in arguments.tracker:
        for encoding in arguments.encoding:
            scores, pairs, counts = [], [], Counter()
            for clip in find_clips(arguments):
                score, its_pairs, its_counts = measure(clip, tracker, encoding, arguments.box)
                scores.append(score)
                pairs += its_pairs
                counts += its_counts
                print(_row(tracker, encoding, clip.name, *score), flush=True)
            print(_row(tracker, encoding, "mean", *np.mean(scores, axis=0)), _confidence(np.array(pairs)), flush=True)
            for flag in ("flagged", *get_args(Reason)):
                print(f"  {flag:16}", describe(counts, flag))


def _row(tracker: str, encoding: str, name: str, j: float, f: float) -> str:
    return f"{tracker:9} {encoding:10} {name:18} J {j:.3f}  F {f:.3f}  J&F {(j + f) / 2:.3f}"


def _confidence(pairs: np.ndarray) -> str:
    if np.ptp(pairs[:, 0]) == 0:
        return ""
    tenths = [part[:, 1].mean() for part in np.array_split(pairs[pairs[:, 0].argsort()], 10)]
    correlation = spearmanr(*pairs.T).statistic
    return f" confidence: rank correlation {correlation:.2f}, J {tenths[0]:.2f} to {tenths[-1]:.2f} by tenths"


if __name__ == "__main__":
    main()
