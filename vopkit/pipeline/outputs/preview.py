"""preview.mp4: the source with its objects tinted and outlined, as H.264 that browsers play."""

import colorsys
from collections.abc import Iterator

import cv2
import numpy as np

from vopkit.media.colour import ycbcr_of
from vopkit.media.encoding.movies import FrameClock, Movie, MovieFormat
from vopkit.media.encoding.sound import open_sound
from vopkit.pipeline.outputs.writer import Item, OutputJob

_H264 = MovieFormat(
    "mp4",
    "libx264",
    "yuv420p",
    {"crf": "19", "preset": "veryfast", "bf": "0", "g": "50"},
    {"movflags": "+faststart"},
    sound_codec="aac",
    even_size=True,
)
_STEREO = 2
_TINT = 0.45
_GOLDEN_TURN = 0.381966  # between the hues of successive ids, which keeps any few of them far apart
_NEIGHBOURS = np.ones((3, 3), np.uint8)


def write(job: OutputJob, items: Iterator[Item]) -> None:
    colours = np.array([colorsys.hsv_to_rgb((i - 1) * _GOLDEN_TURN % 1, 0.9, 255) for i in range(256)])
    for given in job.spec.objects:
        if given.colour:
            colours[given.id] = list(bytes.fromhex(given.colour[1:]))
    tints = np.ascontiguousarray(ycbcr_of(colours, job.video.info).T)
    clock = FrameClock(job.video, job.frames)
    with (
        open_sound(job.video, job.frames, _STEREO) as sound,
        Movie(job.folder / "preview.mp4", _H264, job.video, clock, sound) as movie,
    ):
        for place, item in enumerate(items):
            halved = np.ascontiguousarray(item.labels[::2, ::2])
            planes = (item.frame.luma, item.frame.cb, item.frame.cr)
            movie.add_picture(list(map(_tinted, planes, (item.labels, halved, halved), tints)))
            for samples in sound.read_until(clock.end_in_seconds(place)) if sound else ():
                movie.add_sound(samples)


def _tinted(plane: np.ndarray, ids: np.ndarray, tints: np.ndarray) -> np.ndarray:
    paint = cv2.LUT(ids, tints)
    mixed = cv2.addWeighted(plane, 1 - _TINT, paint, _TINT, 0)
    cv2.copyTo(paint, cv2.morphologyEx(ids, cv2.MORPH_GRADIENT, _NEIGHBOURS), mixed)
    return cv2.copyTo(mixed, ids, plane.copy())
