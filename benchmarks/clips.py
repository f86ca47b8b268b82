"""A folder of clips: each has `video.mpg`, and `masks/` with a true plane for every frame."""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np

from vopkit.media.colour import to_rgb
from vopkit.media.masks.reading import MaskFolder
from vopkit.media.sample import write_mpeg
from vopkit.media.video.video import Video


@dataclass(frozen=True)
class Clip:
    folder: Path

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def video(self) -> Path:
        return self.folder / "video.mpg"

    @property
    def first_mask(self) -> Path:
        return min((self.folder / "masks").glob("*.png"))

    def planes(self) -> list[np.ndarray]:
        return list(MaskFolder(self.folder / "masks"))


def recode(clip: Clip, target: Path, size: tuple[int, int] | None = None, **encoding: Any) -> None:
    video = Video.open(clip.video)
    pictures = (to_rgb(frame, video.info) for frame in video.frames())
    write_mpeg(
        target, (cv2.resize(p, size, interpolation=cv2.INTER_CUBIC) if size else p for p in pictures), **encoding
    )


def clip_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="a folder of clips, each with video.mpg and masks/")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take only every Nth clip")
    return parser


def find_clips(arguments: argparse.Namespace) -> list[Clip]:
    clips = [Clip(video.parent) for video in sorted(arguments.folder.glob("*/video.mpg"))][:: arguments.every]
    if not clips:
        raise SystemExit(f"{arguments.folder} holds no clip: expected NAME/video.mpg and NAME/masks/")
    return clips


def decoding_time(video: Path) -> tuple[float, int]:
    """The yardstick: seconds for one PyAV thread to decode the video, best of three; and its frames."""
    times = []
    for _ in range(3):
        with av.open(video) as container:
            stream = container.streams.video[0]
            stream.codec_context.thread_count = 1
            began = time.perf_counter()
            frames = sum(1 for _ in container.decode(stream))
            times.append(time.perf_counter() - began)
    return min(times), frames
