"""Peak memory and rate of `vopkit transcode` on one minute of 720x576 video, beside ten minutes.

The video is the first clip played back and forth, so that it has no cut and its object is tracked to the end. The rates
leave out start-up, which a run of two frames measures.
"""

import json
import subprocess
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from benchmarks.clips import Clip, clip_parser, find_clips
from vopkit import Package, open_package
from vopkit.media.colour import to_rgb
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.sample import write_mpeg
from vopkit.media.video.video import Video

_SIZE = (720, 576)
_SWING = 75  # frames in each direction
_CYCLES_A_MINUTE = 60 * 25 // (2 * _SWING)
# A child's peak memory starts at its parent's, so a small process stands between this one and the command.
_METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_maxrss / 1024, usage.ru_utime + usage.ru_stime)
"""


class Cost(NamedTuple):
    megabytes: float
    cpu_seconds: float
    seconds: float


def transcode_cost(*arguments: object) -> Cost:
    command = [sys.executable, "-c", _METER, sys.executable, "-m", "vopkit", "transcode", *map(str, arguments)]
    began = time.perf_counter()
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    if run.returncode:
        raise SystemExit(run.stderr)
    return Cost(*map(float, run.stdout.split()), time.perf_counter() - began)


def coded_cycle(clip: Clip, target: Path) -> bytes:
    """An MPEG-2 elementary stream that ends where it begins. Copies of it can be joined."""
    video = Video.open(clip.video)
    pictures = [
        cv2.resize(to_rgb(frame, video.info), _SIZE, interpolation=cv2.INTER_CUBIC)
        for frame in islice(video.frames(), _SWING + 1)
    ]
    way_out = np.linspace(0, len(pictures) - 1, _SWING + 1).round().astype(int)
    write_mpeg(target, (pictures[number] for number in (*way_out, *way_out[-2:0:-1])))
    return target.read_bytes()


def describe_track(package: Package) -> str:
    """Time follows the objects' size, so the two runs compare only if these agree."""
    with (package.path / "frames.jsonl").open() as log:
        areas = np.array([sum(item["area"] for item in json.loads(line)["objects"]) for line in log])
    return f"tracked in {np.mean(areas > 0):.1%} of the frames, {areas.mean():.0f} pixels"


def measure(clip: Clip, tracker: str, lengths: list[int], folder: Path) -> None:
    video, mask, output = folder / "video.m2v", folder / "mask.png", folder / "out"
    cycle = coded_cycle(clip, video)
    mask.write_bytes(encode_label_map(cv2.resize(clip.planes()[0], _SIZE, interpolation=cv2.INTER_NEAREST)))
    arguments = (video, "-o", output, "--mask", mask, "--tracker", tracker)
    transcode_cost(*arguments)  # it may have to compile
    start_up = transcode_cost(*arguments, "--end", 2)
    for minutes in lengths:
        with video.open("wb") as file:
            file.writelines([cycle] * (minutes * _CYCLES_A_MINUTE))
        cost, package = transcode_cost(*arguments), open_package(output)
        frames = len(package.frames)
        print(
            f"{tracker:9} {clip.name:18} {minutes:3} min {frames:6} frames {cost.megabytes:5.0f} MB "
            f"{frames / (cost.seconds - start_up.seconds):6.1f} frames a second "
            f"{1000 * (cost.cpu_seconds - start_up.cpu_seconds) / frames:6.1f} ms of CPU a frame; "
            f"{describe_track(package)}",
            flush=True,
        )


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--tracker", default="fast")
    parser.add_argument("--minutes", type=int, nargs="+", default=[1, 10])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        measure(find_clips(arguments)[0], arguments.tracker, arguments.minutes, Path(folder))


if __name__ == "__main__":
    main()
