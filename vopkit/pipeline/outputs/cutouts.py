"""objects/<id>.webm, objects/<id>.mov and objects/<id>/000000.png: frame-sized pictures with straight alpha.

mattes/<id>/000000.png is that alpha alone.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from vopkit.media.colour import full_planes_to_rgb
from vopkit.media.encoding.movies import FrameClock, Movie, MovieFormat, copy_sound
from vopkit.media.encoding.soundtrack import Track, open_tracks
from vopkit.pipeline.outputs.edges import CutOut, cut_out, final_alpha
from vopkit.pipeline.outputs.writer import Item, OutputJob

# The alpha plane is coded at the same quality as the picture, and needs a high one.
_WEBM = MovieFormat(
    "webm",
    "libvpx-vp9",
    "yuva420p",
    {"crf": "4", "b": "0", "deadline": "realtime", "cpu-used": "8", "lag-in-frames": "0", "g": "120"},
    {},
)
# A fixed quantiser (2, in FFmpeg's units of 118) spares the encoder its slow search for a bit rate.
_PRORES = MovieFormat(
    "mov",
    "prores_ks",
    "yuva444p10le",
    {"profile": "4444", "vendor": "apl0", "flags": "+qscale", "global_quality": str(2 * 118)},
    {},
    sound_codec="pcm_s24le",
    limited_range=True,
    field_options={"top_first": {"flags": "+qscale+ildct"}, "bottom_first": {"flags": "+qscale+ildct"}},
)
_BLEED = np.ones((5, 5), np.uint8)  # in chroma samples
_FIELD_BLEED = np.ones((9, 5), np.uint8)  # as many lines of each field
_NO_CHROMA = 128

Planes = list[np.ndarray]


def write_png(job: OutputJob, items: Iterator[Item]) -> None:
    folders = _object_folders(job, "objects")
    for item in items:
        picture = None
        for object_id, folder in folders.items():
            cut = cut_out(job, item, object_id)
            if picture is None or cut.matte:  # without mattes, all the objects have the same picture
                picture = cv2.cvtColor(full_planes_to_rgb(cut.planes_444(), job.video.info), cv2.COLOR_RGB2BGRA)
            picture[..., 3] = cut.alpha
            _save_png(folder, item, cv2.copyTo(picture, cut.alpha))


def write_mattes(job: OutputJob, items: Iterator[Item]) -> None:
    folders = _object_folders(job, "mattes")
    for item in items:
        for object_id, folder in folders.items():
            _save_png(folder, item, final_alpha(job, item, object_id))


def write_webm(job: OutputJob, items: Iterator[Item]) -> None:
    black = 16 if job.video.info.colour.range == "limited" else 0
    _write_movies(job, _warning_of_fields(job, items), _WEBM, partial(_webm_planes, black), ())


def write_prores(job: OutputJob, items: Iterator[Item]) -> None:
    levels = _ten_bit_levels(job.video.info.colour.range)
    with open_tracks(job.video, job.frames, job.spec.audio, job.warnings.append) as tracks:
        _write_movies(job, items, _PRORES, partial(_prores_planes, levels), tracks)


def _object_folders(job: OutputJob, parent: str) -> dict[int, Path]:
    folders = {object_id: job.folder / parent / str(object_id) for object_id in job.object_ids}
    for folder in folders.values():
        folder.mkdir(parents=True)
    return folders


def _save_png(folder: Path, item: Item, pixels: np.ndarray) -> None:
    (folder / f"{item.stored.frame:06d}.png").write_bytes(cv2.imencode(".png", pixels)[1].tobytes())


def _warning_of_fields(job: OutputJob, items: Iterator[Item]) -> Iterator[Item]:
    interlaced = False
    for item in items:
        interlaced |= item.frame.interlaced
        yield item
    if interlaced:
        job.warnings.append(
            "the video is interlaced but webm has no fields, so their colours mix where things move; "
            "add the option deinterlace, or use prores"
        )


def _write_movies(
    job: OutputJob,
    items: Iterator[Item],
    encoding: MovieFormat,
    planes_of: Callable[[CutOut], Planes],
    tracks: Sequence[Track],
) -> None:
    folder, clock = job.folder / "objects", FrameClock(job.video, job.frames)
    folder.mkdir(exist_ok=True)
    with ExitStack() as stack:
        movies = {
            i: stack.enter_context(Movie(folder / f"{i}.{encoding.container}", encoding, job.video, clock, tracks))
            for i in job.object_ids
        }
        for place, item in enumerate(items):
            for object_id, movie in movies.items():
                movie.add_picture(planes_of(cut_out(job, item, object_id)))
            copy_sound(tracks, list(movies.values()), clock.end_in_seconds(place))


def _webm_planes(black: int, cut: CutOut) -> Planes:
    """The picture goes on for a few pixels under the transparency, or black would seep into the object's edge."""
    alpha, frame, (luma, cb, cr) = cut.alpha, cut.frame, cut.planes_420()
    height, width = alpha.shape
    bleed = _FIELD_BLEED if frame.interlaced and not frame.sideways else _BLEED
    kept_chroma = cv2.dilate(cv2.dilate(alpha, np.ones((3, 3), np.uint8))[::2, ::2], bleed) > 0
    kept = kept_chroma.repeat(2, axis=0).repeat(2, axis=1)[:height, :width]
    chroma = (np.where(kept_chroma, plane, _NO_CHROMA) for plane in (cb, cr))
    return [np.where(kept, luma, black), *chroma, alpha]


def _prores_planes(levels: np.ndarray, cut: CutOut) -> Planes:
    """The picture is black where it is clear, so that no halo shows in an editor that assumes premultiplied alpha."""
    planes = [cv2.LUT(plane, table) for plane, table in zip((*cut.planes_444(), cut.alpha), levels, strict=True)]
    clear = cut.alpha == 0
    for plane, black in zip(planes, (64, 512, 512), strict=False):
        np.copyto(plane, black, where=clear)
    return planes


def _ten_bit_levels(value_range: str) -> np.ndarray:
    """Tables from 8-bit Y, Cb, Cr and alpha to ProRes's 10 bits of limited range."""
    values = np.arange(256)
    luma = chroma = values * 4.0
    if value_range == "full":
        luma, chroma = 64 + values * 876 / 255, 512 + (values - _NO_CHROMA) * 896 / 255
    return np.round([luma, chroma, chroma, values * 1023 / 255]).astype(np.uint16)
