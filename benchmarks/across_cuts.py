"""`across_cuts` on made programmes: a clip's first third, another clip, and the first clip's last third mirrored.

It gives J when the object is back, and the share of the other clip's frames in which it is marked. With --minutes it
measures the time and memory of a long programme of 200 shots instead, beside one of a tenth of its length.
"""

import tempfile
from itertools import islice
from pathlib import Path

import numpy as np

import vopkit
from benchmarks.clips import Clip, clip_parser, find_clips
from benchmarks.memory import transcode_cost
from vopkit.media.colour import to_rgb
from vopkit.media.sample import write_mpeg
from vopkit.media.video.video import Video

_OTHER_FRAMES = 20
_SHOTS = 200
_EVERY = 4  # in the long programme, every fourth shot shows the object


def pictures(clip: Clip) -> list[np.ndarray]:
    video = Video.open(clip.video)
    return [to_rgb(frame, video.info) for frame in video.frames()]


def score(clip: Clip, others: list[Clip], tracker: str, folder: Path) -> tuple[float, list[float]]:
    own, third = pictures(clip), len(clip.planes()) // 3
    between = [picture for other in others for picture in pictures(other)[:_OTHER_FRAMES]]
    write_mpeg(folder / "video.mpg", [*own[:third], *between, *(picture[:, ::-1] for picture in own[-third:])])
    package = vopkit.transcode(
        folder / "video.mpg", folder / "out", mask=clip.first_mask, tracker=tracker, across_cuts=True, outputs="alpha"
    )
    masks = [package.alpha(frame) > 0 for frame in package.frames]
    truths = [labels[:, ::-1] > 0 for labels in clip.planes()[-third:]]
    overlaps = [((a & b).sum() + 1) / ((a | b).sum() + 1) for a, b in zip(masks[-third:], truths, strict=True)]
    marked = np.reshape([mask.any() for mask in masks[third:-third]], (len(others), -1))
    return float(np.mean(overlaps)), marked.mean(axis=1).tolist()


def measure_accuracy(clips: list[Clip], tracker: str, others: int, folder: Path) -> None:
    rows = []
    for number, clip in enumerate(clips):
        between = [clips[(number + 1 + 7 * step) % len(clips)] for step in range(others)]
        rows.append(score(clip, between, tracker, folder))
        wrong = [other.name for other, share in zip(between, rows[-1][1], strict=True) if share]
        print(f"{clip.name:18} J {rows[-1][0]:.3f} {' '.join(f'marked in {name}' for name in wrong)}", flush=True)
    overlaps, shares = zip(*rows, strict=True)
    print(f"mean J {np.mean(overlaps):.3f}, found in {np.mean(np.array(overlaps) > 0.3):.0%} of the clips")
    print(f"marked in {np.mean(shares):.1%} of the other shots' frames")


def measure_programme(clips: list[Clip], tracker: str, minutes: float, folder: Path) -> None:
    """Each shot is a clip played to and fro. They are elementary streams, so they can be joined as they are."""
    length, shots = round(minutes * 60 * 25 / _SHOTS), []
    for clip in clips[:13]:
        own = pictures(clip)
        write_mpeg(folder / "shot.m2v", islice((own + own[-2:0:-1]) * length, length))
        shots.append((folder / "shot.m2v").read_bytes())
    video, output = folder / "programme.m2v", folder / "out"
    for count in (_SHOTS // 10, _SHOTS):
        with video.open("wb") as file:
            file.writelines(shots[n % _EVERY and 1 + n % (len(shots) - 1)] for n in range(count))
        options = "--tracker", tracker, "--across-cuts", "--outputs", "alpha"
        cost = transcode_cost(video, "-o", output, "--mask", clips[0].first_mask, *options)
        manifest = vopkit.open_package(output).manifest
        finds = [check["first"] // length for check in manifest["checks"] if check["reason"] == "found_in_shot"]
        right = sum(shot % _EVERY == 0 for shot in finds)
        print(
            f"{count} shots, {count * length} frames: {cost.seconds:.0f} s, {cost.cpu_seconds:.0f} s of CPU, "
            f"{cost.megabytes:.0f} MB; found in {right} of {count // _EVERY - 1} shots, {len(finds) - right} wrongly",
            flush=True,
        )


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--tracker", default="balanced")
    parser.add_argument("--others", type=int, default=2, help="how many other clips stand between the two parts")
    parser.add_argument("--minutes", type=float)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.minutes:
            measure_programme(find_clips(arguments), arguments.tracker, arguments.minutes, Path(folder))
        else:
            measure_accuracy(find_clips(arguments), arguments.tracker, arguments.others, Path(folder))


if __name__ == "__main__":
    main()
