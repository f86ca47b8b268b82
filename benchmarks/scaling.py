"""How a frame's time grows with its size and with the number of objects, and the peak memory at 1080p.

Each clip is scaled to 480p and to 1080p. One with fewer than five objects gets ellipses of scenery to make up five.
"""

import tempfile
from pathlib import Path

import cv2
import numpy as np

from benchmarks.clips import Clip, clip_parser, find_clips, recode
from benchmarks.memory import transcode_cost
from benchmarks.speed import added_time
from vopkit.media.masks.label_maps import encode_label_map

_CORNERS = ((0.15, 0.25), (0.85, 0.25), (0.15, 0.75), (0.85, 0.75))


def variant(clip: Clip, folder: Path, size: tuple[int, int], objects: int) -> Clip:
    plane = cv2.resize(clip.planes()[0], size, interpolation=cv2.INTER_NEAREST)
    plane[plane > objects] = 0
    for object_id, place in zip(range(plane.max() + 1, objects + 1), _CORNERS, strict=False):
        centre, axes = np.multiply(place, size).astype(int).tolist(), (size[0] // 12, size[1] // 6)
        cv2.ellipse(plane, centre, axes, 0, 0, 360, object_id, cv2.FILLED)
    (folder / "masks").mkdir(parents=True)
    (folder / "masks" / "000000.png").write_bytes(encode_label_map(plane))
    recode(clip, folder / "video.mpg", size)
    return Clip(folder)


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--tracker", default="balanced")
    arguments = parser.parse_args()
    for clip in find_clips(arguments):
        with tempfile.TemporaryDirectory() as folder:
            one = variant(clip, Path(folder, "one"), (854, 480), 1)
            five = variant(clip, Path(folder, "five"), (854, 480), 5)
            large = variant(clip, Path(folder, "large"), (1920, 1080), 1)
            base, *others = (added_time(each, arguments.tracker) for each in (one, five, large))
            options = ["--mask", large.first_mask, "--tracker", arguments.tracker]
            peak = transcode_cost(large.video, "-o", Path(folder, "out"), *options).megabytes
        print(
            f"{clip.name:18} {1000 * base:.1f} ms a frame; five objects {others[0] / base:.2f}x; "
            f"1080p {others[1] / base:.2f}x, {peak:.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    main()
