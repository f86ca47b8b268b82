"""Generated video: the sample clip, a hot-air balloon over hills, and a writer for clips of any kind."""

from collections.abc import Iterable
from fractions import Fraction
from functools import cache
from itertools import chain
from pathlib import Path

import av
import cv2
import numpy as np

SAMPLE_SIZE = (640, 360)
SAMPLE_FRAMES = 75

_CONTAINERS = {
    ".mpg": "mpeg", ".mpeg": "mpeg", ".vob": "vob", ".ts": "mpegts", ".m2ts": "mpegts", ".m1v": "mpeg1video",
    ".m2v": "mpeg2video", ".264": "h264", ".m4v": "m4v",
}  # fmt: skip
_QUALITY = {
    "libx264": {"crf": "16", "preset": "veryfast", "sc_threshold": "0", "b_strategy": "0"},
    "libx265": {"crf": "18", "preset": "ultrafast", "x265-params": "log-level=none"},
    "libvpx-vp9": {"crf": "18", "b": "0", "deadline": "realtime", "cpu-used": "8"},
}
_MPEG_QUALITY = {"qmin": "3", "qmax": "3", "sc_threshold": "1000000000"}  # and I-frames only where `gop` puts them

_PAN = 1.25  # pixels a frame
_SPRITE = (170, 220)  # width, height
_OVERSAMPLING = 3
_GORES = np.array([(214, 48, 49), (250, 200, 60), (240, 120, 40), (250, 244, 228), (24, 120, 150)], np.float32)


def write_mpeg(
    path: Path | str,
    rgb_frames: Iterable[np.ndarray],
    *,
    codec: str = "mpeg2video",
    gop: int = 15,
    b_frames: int = 2,
    interlaced: bool = False,
    top_first: bool = True,
    rate: int | Fraction = 25,
    aspect: Fraction | None = None,
    options: dict[str, str] | None = None,
) -> None:
    """Encode (height, width, 3) uint8 frames at good quality, in the container that the suffix names.

    `aspect` is the sample aspect ratio, and `options` go to FFmpeg's encoder. Colour is left untagged and
    follows the rule for untagged video. The even and the odd lines of `interlaced` frames are coded as two fields.
    """
    frames = iter(rgb_frames)
    first = next(frames)
    height, width = first.shape[:2]
    settings = {"g": str(gop), "bf": str(b_frames if gop > 1 else 0)} | _QUALITY.get(codec, _MPEG_QUALITY)
    if interlaced:
        settings |= {"flags": "+ildct+ilme", "field_order": "tt" if top_first else "bb"}
    with av.open(str(path), "w", format=_CONTAINERS.get(Path(path).suffix.lower())) as container:
        stream = container.add_stream(codec, rate=rate, options=settings | (options or {}))
        assert isinstance(stream, av.VideoStream)
        stream.width, stream.height, stream.pix_fmt = width, height, (options or {}).get("pixel_format", "yuv420p")
        stream.codec_context.thread_count = 1
        if aspect:
            stream.codec_context.sample_aspect_ratio = Fraction(aspect)
        marker = _field_marker(stream, top_first) if interlaced else None
        for number, picture in enumerate(_pictures(chain([first], frames), stream, marker)):
            picture.pts, picture.time_base = number, 1 / Fraction(rate)
            container.mux(stream.encode(picture))
        container.mux(stream.encode(None))


def _pictures(
    rgb_frames: Iterable[np.ndarray], stream: av.VideoStream, marker: av.filter.Graph | None
) -> Iterable[av.VideoFrame]:
    matrix = av.video.reformatter.Colorspace["ITU601" if stream.height <= 576 else "ITU709"]
    converter, pixel_format = av.video.reformatter.VideoReformatter(), "yuv444p" if marker else stream.pix_fmt
    for rgb in rgb_frames:
        picture = av.VideoFrame.from_ndarray(np.ascontiguousarray(rgb), format="rgb24")
        picture = converter.reformat(
            picture, format=pixel_format, dst_colorspace=matrix, dst_color_range="MPEG", threads=1
        )
        if marker:
            marker.vpush(picture)
            picture = marker.vpull()
        yield picture


def _field_marker(stream: av.VideoStream, top_first: bool) -> av.filter.Graph:
    """Subsample 4:4:4 field by field, and set the field order on the picture, where only a filter can set it."""
    graph = av.filter.Graph()
    graph.threads = 1
    full = av.VideoFormat("yuv444p")
    graph.link_nodes(
        graph.add_buffer(width=stream.width, height=stream.height, format=full, time_base=Fraction(1, 25)),
        graph.add("setfield", "tff" if top_first else "bff"),
        graph.add("scale", "interl=1:flags=bilinear"),
        graph.add("format", stream.pix_fmt),
        graph.add("buffersink"),
    ).configure()
    return graph


def write_sample(path: Path | str) -> None:
    """Write the sample clip: MPEG-2 with B-frames, the same on every run."""
    write_mpeg(path, map(sample_frame, range(SAMPLE_FRAMES)))


def sample_label_map(number: int) -> np.ndarray:
    """The true label map of a frame of the sample. The balloon is object 1."""
    return (_placed_balloon(number)[..., 3] >= 128).astype(np.uint8)


def sample_frame(number: int) -> np.ndarray:
    """A frame of the sample before coding, as (height, width, 3) uint8."""
    pan = np.array([[1, 0, -_PAN * number], [0, 1, 0]])
    scene = cv2.warpAffine(_landscape(), pan, SAMPLE_SIZE, borderMode=cv2.BORDER_REFLECT)
    balloon = _placed_balloon(number)
    clear = cv2.cvtColor(255 - balloon[..., 3], cv2.COLOR_GRAY2RGB)
    return cv2.add(cv2.multiply(scene, clear, scale=1 / 255), cv2.cvtColor(balloon, cv2.COLOR_RGBA2RGB))


def _placed_balloon(number: int) -> np.ndarray:
    """The balloon in the frame, as premultiplied RGBA. It drifts right, rises and sways."""
    progress = number / (SAMPLE_FRAMES - 1)
    pivot = (_SPRITE[0] / 2, _SPRITE[1] / 3)
    placement: np.ndarray = cv2.getRotationMatrix2D(pivot, 4 * np.sin(7 * progress), 1 - 0.06 * progress)
    placement[:, 2] += (60 + 330 * progress, 105 - 70 * progress + 8 * np.sin(6 * progress))
    return cv2.warpAffine(_balloon(), placement, SAMPLE_SIZE)


def _noise(seed: int, size: tuple[int, int], cell: tuple[float, float], octaves: int) -> np.ndarray:
    """Smooth noise of about unit deviation, whose largest features measure `cell`."""
    random = np.random.default_rng(seed)
    total = np.zeros(size[::-1], np.float32)
    for octave in range(octaves):
        columns, rows = (int(length * 2**octave / span) + 2 for length, span in zip(size, cell, strict=True))
        coarse = random.standard_normal((rows, columns), np.float32)
        total += 0.55**octave * cv2.resize(coarse, size, interpolation=cv2.INTER_CUBIC)
    return total


def _paint(picture: np.ndarray, colour: np.ndarray | tuple[int, ...], cover: np.ndarray) -> None:
    picture += (np.asarray(colour, np.float32) - picture) * np.clip(cover, 0, 1)[..., None]


@cache
def _landscape() -> np.ndarray:
    size = width, height = SAMPLE_SIZE[0] + int(_PAN * SAMPLE_FRAMES) + 2, SAMPLE_SIZE[1]
    y = np.arange(height, dtype=np.float32)[:, None]
    scene = np.full((height, width, 3), (62, 124, 200), np.float32)
    _paint(scene, (226, 228, 226), (y / 230) ** 1.4)
    _paint(scene, (255, 252, 246), 0.42 * _noise(1, size, (170, 42), 6) - 0.02)
    ridges = (  # mean line, height of the hills, their width, colour, strength of the texture
        (196, 20, 110, (140, 158, 190), 0.035),
        (230, 14, 140, (96, 130, 150), 0.05),
        (266, 12, 190, (70, 116, 88), 0.09),
        (308, 11, 260, (112, 150, 62), 0.11),
    )
    for seed, (line, rise, span, colour, roughness) in enumerate(ridges, 2):
        depth = y - line - rise * _noise(seed, (width, 1), (span, 64), 7 - seed)
        texture = 0.6 * _noise(10 + seed, size, (46, 16), 4) + 0.7 * _noise(20 + seed, size, (5, 4), 2)
        haze = np.clip(depth, 0, 60)[..., None] * 0.35
        _paint(scene, (1 + roughness * texture[..., None]) * colour + haze, depth)
    return np.clip(scene, 0, 255).astype(np.uint8)


@cache
def _balloon() -> np.ndarray:
    """Premultiplied RGBA."""
    size = (_SPRITE[0] * _OVERSAMPLING, _SPRITE[1] * _OVERSAMPLING)
    y, x = np.mgrid[: size[1], : size[0]].astype(np.float32) / _OVERSAMPLING
    x -= _SPRITE[0] / 2
    dome = np.sqrt(np.clip(76**2 - (y - 80) ** 2, 0, None))
    taper = 13 + 63 * np.cos(np.clip((y - 80) / 98, 0, 1) * 1.45) ** 1.15 - 5.5 * np.clip((y - 80) / 98, 0, 1) ** 2
    radius = np.maximum(np.where(y < 80, dome, taper), 1e-3)
    across = np.clip(x / radius, -1, 1)
    gore = np.arcsin(across) * 3.6 + 10.5
    band = (y - 7 * np.sqrt(1 - across**2) + 14 * np.abs(gore % 1 - 0.5)) // 26
    light = 0.66 + 0.36 * np.sqrt(1 - across**2) - 0.14 * across - 0.0007 * y - 0.5 * (gore % 1 - 0.5) ** 2
    cloth = _GORES[band.astype(int) % len(_GORES)] * light[..., None]
    weave = 1 + 0.16 * np.sin(2.1 * x) * np.sin(2.1 * y) - 0.014 * x - 0.3 * (y < 195)

    sprite = np.zeros((*x.shape, 4), np.float32)
    parts = (
        ((np.abs(np.abs(x) - 11 + 0.1 * (y - 178)) < 1.6) & (y > 170) & (y < 194), np.array((72, 52, 40), np.float32)),
        ((np.abs(x) < 14 - 0.12 * (y - 191)) & (y > 191) & (y < 213), weave[..., None] * (156, 104, 54)),
        ((np.abs(x) < radius) & (y > 4) & (y < 178), cloth),
    )
    for inside, colour in parts:
        sprite[..., :3] = np.where(inside[..., None], colour, sprite[..., :3])
        sprite[inside, 3] = 255
    sprite[..., :3] *= 1 + 0.025 * _noise(30, size, (12, 12), 2)[..., None]
    return cv2.resize(np.clip(sprite, 0, 255), _SPRITE, interpolation=cv2.INTER_AREA).round().astype(np.uint8)
