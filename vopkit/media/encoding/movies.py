"""Writing frames to a file that players open, with the source's timing, picture properties, timecode and sound."""

import re
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple, Self

import av
import numpy as np
from av.stream import Disposition

from vopkit.media.encoding import quicktime, webm
from vopkit.media.encoding.sound import SAMPLE_FORMAT
from vopkit.media.encoding.soundtrack import Track
from vopkit.media.source import FieldOrder
from vopkit.media.timecode import Timecode
from vopkit.media.video.properties import colour_code_points
from vopkit.media.video.video import Video

_CLOCK = 90_000  # ticks a second, for frames that come unevenly
_EVEN_ENOUGH = 0.25  # of a frame; 3:2 pulldown strays by 0.2
_LIMITED_RANGE, _FULL_RANGE = 1, 2
_FIELD_ORDERS: dict[FieldOrder, int] = {"progressive": 1, "top_first": 2, "bottom_first": 3}  # FFmpeg's AVFieldOrder
_DISPOSITIONS = {
    "description": Disposition.visual_impaired | Disposition.descriptions,
    "commentary": Disposition.comment,
    "hearing_impaired": Disposition.hearing_impaired,
}
_FASTEST_TIMECODE = 255  # frames a second that QuickTime can count
_LANGUAGE_CODE = re.compile("[a-z]{3}")


class MovieFormat(NamedTuple):
    container: str
    codec: str
    pixel_format: str
    options: dict[str, str]
    container_options: dict[str, str]
    sound_codec: str = ""
    even_size: bool = False  # whether the codec needs it, in each field; the last row or column is then repeated
    limited_range: bool = False  # whether the codec knows no other; the caller converts
    field_options: dict[FieldOrder, dict[str, str]] | None = None  # to code interlaced frames, if the codec can


class FrameClock:
    """When each of a stretch of frames is shown. Editors want a constant rate, so they get one wherever it is true."""

    def __init__(self, video: Video, frames: range) -> None:
        index, rate = video.index, video.info.rate
        last = frames.stop - 1
        times = np.append(index.times[frames.start : frames.stop], index.times[last] + index.durations[last])
        times -= times[0]
        counts = np.arange(len(times))
        if np.abs(times * float(rate) - counts).max() < _EVEN_ENOUGH:
            self.tick, self._ticks = 1 / rate, counts
        else:
            self.tick, self._ticks = Fraction(1, _CLOCK), np.round(times * _CLOCK).astype(np.int64)

    def start(self, place: int) -> int:
        """In ticks. `place` counts from the stretch's first frame."""
        return int(self._ticks[place])

    def end_in_seconds(self, place: int) -> float:
        return float(self.start(place + 1) * self.tick)


class Movie:
    """A movie file that is being written."""

    def __init__(
        self, path: Path, encoding: MovieFormat, video: Video, clock: FrameClock, tracks: Sequence[Track] = ()
    ) -> None:
        info = video.info
        self._path, self._encoding, self._clock = path, encoding, clock
        self._aspect, self._field_order = info.pixel_aspect, upright_field_order(video)
        self._added = self._written = 0
        full = info.colour.range == "full" and not encoding.limited_range
        self._tags = colour_code_points(info.colour) | {"color_range": _FULL_RANGE if full else _LIMITED_RANGE}
        # The prefix keeps FFmpeg from taking a colon in a folder's name for a protocol.
        self._container = av.open(f"file:{path}", "w", encoding.container, container_options=encoding.container_options)
        if info.timecode and info.timecode_rate and 1 <= round(info.rate) <= _FASTEST_TIMECODE:
            timecode = Timecode.parse(info.timecode, info.timecode_rate).at_rate(round(info.rate))
            self._container.metadata["timecode"] = str(timecode)
        in_fields = encoding.field_options is not None and self._field_order != "progressive"
        self._stream = self._add_video(video, in_fields=in_fields)
        self._field_marker = _field_marker(self._stream, self._field_order, clock.tick) if in_fields else None
        self._sound_streams = [self._add_track(track) for track in tracks]
        self._samples = [0] * len(tracks)

    def _add_video(self, video: Video, *, in_fields: bool) -> av.VideoStream:
        info, encoding, options = video.info, self._encoding, dict(self._encoding.options)
        if in_fields and encoding.field_options:
            options |= encoding.field_options[self._field_order]
        stream = self._container.add_stream(encoding.codec, info.rate, options, time_base=self._clock.tick)
        assert isinstance(stream, av.VideoStream)
        stream.width, stream.height, stream.pix_fmt = info.width, info.height, encoding.pixel_format
        if encoding.even_size:
            stream.width += info.width % 2
            stream.height += -info.height % (4 if in_fields else 2)
        stream.codec_context.sample_aspect_ratio = info.pixel_aspect
        stream.codec_context.field_order = _FIELD_ORDERS[self._field_order]
        stream.codec_context.thread_count = 1  # writers already run side by side
        for name, value in self._tags.items():
            setattr(stream.codec_context, name, value)
        if encoding.container == "webm":
            stream.metadata["title"] = webm.PLACEHOLDER_TITLE
        return stream

    def _add_track(self, track: Track) -> av.AudioStream:
        stream = self._container.add_stream(self._encoding.sound_codec, track.rate, layout=track.layout)
        assert isinstance(stream, av.AudioStream)
        if track.language and _LANGUAGE_CODE.fullmatch(track.language):
            stream.metadata["language"] = track.language
        if track.role in _DISPOSITIONS:
            stream.disposition = _DISPOSITIONS[track.role]
        return stream

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        with self._container:
            if failure is not None:
                return
            self._write_pictures(None)
            for stream in self._sound_streams:
                self._container.mux(stream.encode(None))
            width, height = self._stream.width, self._stream.height
            languages = {stream.index: stream.language for stream in self._sound_streams if stream.language}
        if self._encoding.container == "webm":
            webm.set_display(self._path, round(width * self._aspect), height, self._field_order)
        elif self._encoding.container == "mov":
            quicktime.set_languages(self._path, languages)

    def add_picture(self, planes: Sequence[np.ndarray]) -> None:
        """The planes of the next frame, in the encoding's pixel format."""
        picture = av.VideoFrame(self._stream.width, self._stream.height, self._stream.format.name)
        for target, plane in zip(picture.planes, planes, strict=True):
            lines = np.frombuffer(target, plane.dtype).reshape(target.height, -1)  # type: ignore[call-overload]
            height, width = plane.shape
            lines[:height, :width] = plane
            lines[:height, width:] = plane[:, -1:]
            lines[height:] = lines[height - 1]
        for name, value in self._tags.items():
            setattr(picture, name, value)
        picture.pts, picture.time_base = self._clock.start(self._added), self._clock.tick
        self._added += 1
        if self._field_marker:
            self._field_marker.vpush(picture)
            picture = self._field_marker.vpull()
        self._write_pictures(picture)

    def add_sound(self, place: int, samples: np.ndarray) -> None:
        """The next block of the track at this place among the movie's."""
        stream = self._sound_streams[place]
        block = av.AudioFrame.from_ndarray(samples.reshape(1, -1), SAMPLE_FORMAT, stream.layout.name)
        block.sample_rate, block.pts, block.time_base = stream.rate, self._samples[place], Fraction(1, stream.rate)
        self._samples[place] += len(samples)
        self._container.mux(stream.encode(block))

    def _write_pictures(self, picture: av.VideoFrame | None) -> None:
        for packet in self._stream.encode(picture):  # no encoding here reorders frames
            packet.duration = self._clock.start(self._written + 1) - self._clock.start(self._written)
            self._written += 1
            self._container.mux(packet)


def copy_sound(tracks: Sequence[Track], movies: Sequence[Movie], seconds: float) -> None:
    """Give each of the movies, which were all opened with these tracks, their sound up to a time."""
    for place, track in enumerate(tracks):
        for samples in track.read_until(seconds):
            for movie in movies:
                movie.add_sound(place, samples)


def upright_field_order(video: Video) -> FieldOrder:
    """The field order of the frames as they are written. After a quarter turn, no line belongs to one field."""
    order, info = video.field_order, video.info
    if order == "progressive" or info.rotation % 180:
        return "progressive"
    if info.rotation and info.height % 2 == 0:
        return "bottom_first" if order == "top_first" else "top_first"
    return order


def _field_marker(stream: av.VideoStream, order: FieldOrder, tick: Fraction) -> av.filter.Graph:
    """Encoders take the field order from the picture, where only a filter can set it."""
    graph = av.filter.Graph()
    graph.threads = 1
    source = graph.add_buffer(width=stream.width, height=stream.height, format=stream.format, time_base=tick)
    marker = graph.add("setfield", "tff" if order == "top_first" else "bff")
    graph.link_nodes(source, marker, graph.add("buffersink")).configure()
    return graph
