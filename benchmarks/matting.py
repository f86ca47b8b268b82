"""Soft mattes from hard masks, beside a feathered mask and the colour guided filter.

A clip is a folder with video.mpg, the true alpha/ and hard masks/. Two more are generated: a hard-edged object, and one
with motion blur. Each error is summed over all pixels, and given as a share of the hard mask's. With --speed, the clips
need no alpha/, and the time of matting is given in decodings of the video.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import cv2
import numpy as np

from benchmarks.clips import Clip, clip_parser, decoding_time, find_clips
from vopkit.matting.mattes import Masked, make_mattes
from vopkit.media.colour import full_chroma, to_rgb
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.sample import sample_frame, write_mpeg
from vopkit.media.video.video import Video

_NEW_BACKGROUND = np.float32([145, 54, 34])  # green, in Y, Cb and Cr
_SIZE, _FRAMES, _FINE = (640, 360), 20, 4

Layer = tuple[np.ndarray, np.ndarray]  # alpha from 0 to 1, and (height, width, 3) Y, Cb and Cr


def planes_of(masked: Masked) -> np.ndarray:
    return cv2.merge([masked.frame.luma, *full_chroma(masked.frame)]).astype(np.float32)


def guided_filter(rgb: np.ndarray, mask: np.ndarray, radius: int = 8, epsilon: float = 1e-4) -> np.ndarray:
    """He, Sun and Tang (2010), with the contrast raised by a fifth."""

    def mean(values: np.ndarray) -> np.ndarray:
        return cv2.blur(values.reshape(*mask.shape, -1), (2 * radius + 1,) * 2).reshape(values.shape)

    image = rgb / np.float32(255)
    colour, share = mean(image), mean(mask)
    covariance = mean(image[..., None] * image[..., None, :]) - colour[..., None] * colour[..., None, :]
    cross = mean(image * mask[..., None]) - colour * share[..., None]
    slope = np.linalg.solve(covariance + np.float32(epsilon) * np.eye(3, dtype=np.float32), cross[..., None])[..., 0]
    filtered = (mean(slope) * image).sum(axis=2) + mean(share - (slope * colour).sum(axis=2))
    return np.clip(1.2 * filtered - 0.1, 0, 1)


def by_matting(shot: list[Masked]) -> Iterator[Layer]:
    for masked, mattes in zip(shot, make_mattes(shot), strict=True):
        alpha, colours = np.zeros(masked.labels.shape, np.float32), planes_of(masked)
        for window, own, clean in mattes.values():
            alpha[window.slices], colours[window.slices] = own / 255, clean.transpose(1, 2, 0)
        yield alpha, colours


def methods(video: Video, shot: list[Masked]) -> dict[str, Iterator[Layer]]:
    def each(alpha: Callable[[Masked, np.ndarray], np.ndarray]) -> Iterator[Layer]:
        return ((alpha(masked, masked.labels.astype(np.float32)), planes_of(masked)) for masked in shot)

    return {
        "hard mask": each(lambda _, mask: mask),
        "--feather 1": each(lambda _, mask: cv2.GaussianBlur(mask, (3, 3), 0.5)),
        "guided filter": each(lambda masked, mask: guided_filter(to_rgb(masked.frame, video.info), mask)),
        "--matte": by_matting(shot),
    }


def read_shot(clip: Clip) -> tuple[Video, list[Masked]]:
    video = Video.open(clip.video)
    pairs = zip(video.frames(), clip.planes(), strict=True)
    return video, [Masked(frame, (labels > 0).view(np.uint8), {}) for frame, labels in pairs]


def errors(clip: Clip) -> dict[str, np.ndarray]:
    """By method: the squared and absolute error, its squared change between frames, and a composite's squared error."""
    (video, shot), sums = read_shot(clip), {}
    truths = [
        cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) / np.float32(255) for path in sorted(clip.folder.glob("alpha/*"))
    ]
    colours = np.load(path) if (path := clip.folder / "foreground.npy").exists() else None
    for name, layers in methods(video, shot).items():
        total, before = np.zeros(4), None
        for number, (truth, (alpha, planes)) in enumerate(zip(truths, layers, strict=True)):
            error = alpha - truth
            total[:3] += (
                np.square(error).sum(),
                np.abs(error).sum(),
                0 if before is None else np.square(error - before).sum(),
            )
            if colours is not None:
                ours, true = (
                    a[..., None] * (c - _NEW_BACKGROUND) for a, c in ((alpha, planes), (truth, colours[number]))
                )
                edge = cv2.blur(truth, (13, 13))
                total[3] += np.square(ours - true)[(edge > 0) & (edge < 0.999)].sum()
            before = error
        sums[name] = total
    return sums


def generate(folder: Path, *, blur: bool) -> Clip:
    """A spotted star that spins over the sample's landscape. If it is blurred, it is drawn at several instants."""
    angles = np.linspace(0, 2 * np.pi, 200)
    spots = cv2.resize(
        np.random.default_rng(0).normal((120, 50, 60), 25, (12, 12, 3)), (300, 300), None, 0, 0, cv2.INTER_CUBIC
    )
    outline = 150 + (100 + 28 * np.cos(5 * angles))[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    cover = cv2.resize(
        cv2.fillPoly(np.zeros((300 * _FINE,) * 2), [np.int32(outline * _FINE)], 1),
        (300, 300),
        None,
        0,
        0,
        cv2.INTER_AREA,
    )
    sprite, pictures, foregrounds = np.dstack([spots * cover[..., None], cover]).astype(np.float32), [], []
    for part in ("alpha", "masks"):
        (folder / part).mkdir(parents=True)
    for number in range(_FRAMES):
        layers = []
        for instant in number + (np.linspace(-0.35, 0.35, 15) if blur else np.zeros(1)):
            placement = cv2.getRotationMatrix2D((150, 150), (3 if blur else 0.5) * instant, 1)
            placement[:, 2] += (10 + (16 if blur else 3.3) * instant, 30 + 0.7 * instant)
            layers.append(cv2.warpAffine(sprite, placement, _SIZE))
        layer = np.mean(layers, axis=0)
        alpha = layer[..., 3]
        pictures.append(
            np.uint8((layer[..., :3] + (1 - layer[..., 3:]) * sample_frame(number)[::-1, ::-1]).clip(0, 255).round())
        )
        full = cv2.cvtColor(layer[..., :3] / np.maximum(layer[..., 3:], 1e-4) / 255, cv2.COLOR_RGB2YCrCb)[
            ..., [0, 2, 1]
        ]
        foregrounds.append(full * np.float32([219, 224, 224]) + 16)
        cv2.imwrite(str(folder / f"alpha/{number:06d}.png"), np.uint8(np.rint(255 * alpha)))
        (folder / f"masks/{number:06d}.png").write_bytes(encode_label_map((alpha > 0.5).view(np.uint8)))
    write_mpeg(folder / "video.mpg", pictures)
    np.save(folder / "foreground.npy", foregrounds)
    return Clip(folder)


def report(title: str, clips: list[Clip]) -> None:
    results = [errors(clip) for clip in clips]
    totals = {name: sum(result[name] for result in results) for name in results[0]}
    print(f"{title:24} squared  absolute    change  composite")
    for name, total in totals.items():
        shares = (
            f"{own / hard:9.2f}" if hard else " " * 9 for own, hard in zip(total, totals["hard mask"], strict=True)
        )
        print(f"  {name:20} {' '.join(shares)}", flush=True)


def report_speed(clip: Clip) -> None:
    (_, shot), times = read_shot(clip), []
    for _ in range(3):
        began = np.array([time.perf_counter(), time.process_time()])
        list(make_mattes(shot))
        times.append((time.perf_counter(), time.process_time()) - began)
    (wall, cpu), (decoding, frames) = np.min(times, axis=0), decoding_time(clip.video)
    area = np.mean([np.count_nonzero(masked.labels) for masked in shot])
    print(
        f"{clip.name:18} {area:7.0f} pixels {1000 * wall / frames:5.1f} ms "
        f"{wall / decoding:5.1f}x, {cpu / decoding:5.1f}x of CPU"
    )


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--speed", action="store_true")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="take only these clips")
    arguments = parser.parse_args()
    clips = [clip for clip in find_clips(arguments) if clip.name in (arguments.only or [clip.name])]
    if arguments.speed:
        for clip in clips:
            report_speed(clip)
        return
    report(f"{len(clips)} clips", clips)
    with tempfile.TemporaryDirectory() as folder:
        report("generated, hard edge", [generate(Path(folder, "hard"), blur=False)])
        report("generated, motion blur", [generate(Path(folder, "blurred"), blur=True)])


if __name__ == "__main__":
    main()
