"""Writing frames to a file that players open, with the source's timing, aspect ratio, colour tags and sound."""

from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple, Self

import av
import numpy as np

from vopkit.media.encoding import webm
from vopkit.media.encoding.sound import SAMPLE_FORMAT, Sound
from vopkit.media.video.probe import colour_code_points
from vopkit.media.video.video import Video

_CLOCK = 90_000  # ticks a second, for frames that come unevenly
_EVEN_ENOUGH = 0.25  # of a frame; 3:2 pulldown strays by 0.2
_LIMITED_RANGE, _FULL_RANGE = 1, 2


class MovieFormat(NamedTuple):
    container: str
    codec: str
    pixel_format: str
    options: dict[str, str]
    container_options: dict[str, str]
    sound_codec: str = ""
    even_size: bool = False  # whether the codec needs it; the last row or column is then repeated
    limited_range: bool = False  # whether the codec knows no other; the caller converts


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
        self, path: Path, encoding: MovieFormat, video: Video, clock: FrameClock, sound: Sound | None = None
    ) -> None:
        info = video.info
        self._path, self._clock = path, clock
        self._added = self._written = self._samples = 0
        self._patch_aspect = info.pixel_aspect if encoding.container == "webm" and info.pixel_aspect != 1 else None
        full = info.colour.range == "full" and not encoding.limited_range
        self._tags = colour_code_points(info.colour) | {"color_range": _FULL_RANGE if full else _LIMITED_RANGE}
        # The prefix keeps FFmpeg from taking a colon in a folder's name for a protocol.
        self._container = av.open(f"file:{path}", "w", encoding.container, container_options=encoding.container_options)
        stream = self._container.add_stream(encoding.codec, info.rate, dict(encoding.options), time_base=clock.tick)
        assert isinstance(stream, av.VideoStream)
        self._stream = stream
        stream.width, stream.height = (size + size % 2 * encoding.even_size for size in (info.width, info.height))
        stream.pix_fmt = encoding.pixel_format
        stream.codec_context.sample_aspect_ratio = info.pixel_aspect
        stream.codec_context.thread_count = 1  # writers already run side by side
        for name, value in self._tags.items():
            setattr(stream.codec_context, name, value)
        if self._patch_aspect:
            stream.metadata["title"] = webm.PLACEHOLDER_TITLE
        if sound is not None:
            track = self._container.add_stream(encoding.sound_codec, sound.rate, layout=sound.layout)
            assert isinstance(track, av.AudioStream)
            self._track = track

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        with self._container:
            if failure is None:
                self._write_pictures(None)
                if self._samples:
                    self._container.mux(self._track.encode(None))
            size = self._stream.width, self._stream.height
        if failure is None and self._patch_aspect:
            webm.set_display_size(self._path, round(size[0] * self._patch_aspect), size[1])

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
        self._write_pictures(picture)

    def add_sound(self, samples: np.ndarray) -> None:
        """The next block that the `Sound` gave."""
        block = av.AudioFrame.from_ndarray(samples.reshape(1, -1), SAMPLE_FORMAT, self._track.layout.name)
        block.sample_rate, block.pts, block.time_base = self._track.rate, self._samples, Fraction(1, self._track.rate)
        self._samples += len(samples)
        self._container.mux(self._track.encode(block))

    def _write_pictures(self, picture: av.VideoFrame | None) -> None:
        for packet in self._stream.encode(picture):  # no encoding here reorders frames
            packet.duration = self._clock.start(self._written + 1) - self._clock.start(self._written)
            self._written += 1
            self._container.mux(packet)
