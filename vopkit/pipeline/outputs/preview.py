"""preview.mp4: the source with its objects tinted and outlined, as H.264 that browsers play."""

import colorsys
from collections.abc import Iterator

import cv2
import numpy as np

from vopkit.media.colour import ycbcr_of
from vopkit.media.encoding.movies import FrameClock, Movie, MovieFormat, copy_sound
from vopkit.media.encoding.soundtrack import open_tracks
from vopkit.media.frame import Frame
from vopkit.pipeline.outputs.writer import Item, OutputJob

_H264 = MovieFormat(
    "mp4",
    "libx264",
    "yuv420p",
    {"crf": "19", "preset": "veryfast", "bf": "0", "g": "50"},
    {"movflags": "+faststart"},
    sound_codec="aac",
    even_size=True,
    # Unless it is told at the start, x264 marks its first picture top field first.
    field_options={"top_first": {"flags": "+ildct"}, "bottom_first": {"flags": "+ildct", "x264-params": "bff=1"}},
)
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
        open_tracks(job.video, job.frames, job.spec.audio, job.warnings.append, for_listening=True) as tracks,
        Movie(job.folder / "preview.mp4", _H264, job.video, clock, tracks) as movie,
    ):
        for place, item in enumerate(items):
            halved = _chroma_labels(item.labels, item.frame)
            planes = (item.frame.luma, item.frame.cb, item.frame.cr)
            movie.add_picture(list(map(_tinted, planes, (item.labels, halved, halved), tints)))
            copy_sound(tracks, [movie], clock.end_in_seconds(place))


def _chroma_labels(labels: np.ndarray, frame: Frame) -> np.ndarray:
    """The label map at the size of the chroma. In an interlaced frame each chroma line takes it from its own field."""
    if not frame.interlaced:
        return np.ascontiguousarray(labels[::2, ::2])
    lines = labels.T if frame.sideways else labels
    places = np.arange((len(lines) + 1) // 2)
    halved = lines[np.minimum(2 * places + places % 2, len(lines) - 1), ::2]
    return np.ascontiguousarray(halved.T if frame.sideways else halved)


def _tinted(plane: np.ndarray, ids: np.ndarray, tints: np.ndarray) -> np.ndarray:
    paint = cv2.LUT(ids, tints)
    mixed = cv2.addWeighted(plane, 1 - _TINT, paint, _TINT, 0)
    cv2.copyTo(paint, cv2.morphologyEx(ids, cv2.MORPH_GRADIENT, _NEIGHBOURS), mixed)
    return cv2.copyTo(mixed, ids, plane.copy())
