"""Make clips in which an object's twin crosses it, from clips with one object and true masks.

The twin is the same object at another moment, by turns mirrored or not, and passing in front or behind. It is the
masks' object 2, unless it is to go unprompted.
"""

from pathlib import Path

import cv2
import numpy as np

from benchmarks.clips import Clip, clip_parser, find_clips
from vopkit.media.colour import to_rgb
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.sample import write_mpeg
from vopkit.media.video.video import Video

_FRAMES = 60
_START = 1.3  # of the object's width: how far to its side the twin starts and ends
_DROP = 0.12  # of its height


def make_crossing(clip: Clip, folder: Path, *, mirrored: bool, in_front: bool, labelled: bool) -> None:
    video = Video.open(clip.video)
    pictures, masks = [to_rgb(frame, video.info) for frame in video.frames()], [p > 0 for p in clip.planes()]
    count, size = min(_FRAMES, len(pictures)), (video.info.width, video.info.height)
    _, _, width, height = np.median([cv2.boundingRect(mask.view(np.uint8)) for mask in masks], axis=0)
    side = 1 if _centre(masks[0])[0] < size[0] / 2 else -1
    (folder / "masks").mkdir(parents=True)
    composed = []
    for n in range(count):
        other, flip = len(pictures) - 1 - n, -1 if mirrored else 1
        offset = side * _START * width * (1 - 2 * n / (count - 1)), _DROP * height * (1 if in_front else -1)
        x, y = _centre(masks[n]) + offset - _centre(masks[other]) * (flip, 1)
        move = np.array([[flip, 0, x], [0, 1, y]])
        alpha = cv2.GaussianBlur(cv2.warpAffine(masks[other].astype(np.float32), move, size), (3, 3), 0)
        alpha *= 1 if in_front else ~masks[n]
        twin = cv2.warpAffine(pictures[other], move, size)
        composed.append(cv2.blendLinear(twin, pictures[n], alpha, 1 - alpha))
        labels = np.where(alpha < 0.5, masks[n], 2 * labelled).astype(np.uint8)
        (folder / "masks" / f"{n:06}.png").write_bytes(encode_label_map(labels))
    write_mpeg(folder / "video.mpg", composed)


def _centre(mask: np.ndarray) -> np.ndarray:
    return np.argwhere(mask).mean(axis=0)[::-1] if mask.any() else np.zeros(2)


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("output", type=Path, help="a new folder for the clips")
    parser.add_argument("--unprompted", action="store_true", help="leave the twin out of the masks")
    arguments = parser.parse_args()
    for number, clip in enumerate(find_clips(arguments)):
        make_crossing(
            clip,
            arguments.output / f"{clip.name}-twin",
            mirrored=number % 2 == 0,
            in_front=number % 4 != 3,
            labelled=not arguments.unprompted,
        )


if __name__ == "__main__":
    main()
