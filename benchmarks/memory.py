"""Peak memory of `vopkit transcode` on a clip, beside the same clip looped ten times."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import av

from benchmarks.clips import clip_parser, find_clips


def write_looped(video: Path, target: Path, times: int) -> None:
    with av.open(video) as container:
        stream = b"".join(bytes(packet) for packet in container.demux(video=0))
    target.write_bytes(stream * times)


def peak_megabytes(arguments: list[object]) -> float:
    command = [sys.executable, "-m", "vopkit", "transcode", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(command)} failed")
    return usage.ru_maxrss / 1024


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--tracker", nargs="+", default=["balanced"])
    parser.add_argument("--outputs", default="alpha,shapes,vectors")
    arguments = parser.parse_args()
    for clip in find_clips(arguments):
        for tracker in arguments.tracker:
            with tempfile.TemporaryDirectory() as folder:
                looped, peaks = Path(folder, "looped.m2v"), []
                options = ["--mask", clip.first_mask, "--tracker", tracker, "--outputs", arguments.outputs]
                for times in (1, 1, 10):  # the first run may have to compile
                    write_looped(clip.video, looped, times)
                    peaks.append(peak_megabytes([looped, "-o", Path(folder, "out"), *options]))
            print(f"{tracker:9} {clip.name:18} {peaks[1]:.0f} MB, ten times as long {peaks[2]:.0f} MB")


if __name__ == "__main__":
    main()
