"""The sound that goes with a stretch of a video's frames, placed by the timestamps of both.

Whatever is missing or does not decode is silence, so the sound lasts as long as the frames and never drifts.
"""

import heapq
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import NamedTuple

import av
import numpy as np
from av.stream import Discard

from vopkit.limits import Limits
from vopkit.media.video.reader import Reader
from vopkit.media.video.timing import in_display_order
from vopkit.media.video.video import Video

SAMPLE_FORMAT = "s32"  # an integer format, which FFmpeg mixes down without clipping

_KEPT_RATES = (44_100, 48_000)
_JITTER = 0.012  # seconds by which timestamps may stray from an unbroken clock
_SLIP, _SLIP_SECONDS = 0.04, 0.5  # so small a step must last so long to be believed: many are taken back
_FEWEST_FRAMES_OF_A_CLOCK = 3
_WARM_UP = 0.5  # seconds that are decoded ahead, as a packet may rest on those before it
_SORTED_PIECES = 64
_PACKETS_PAST_THE_END = 200


class _Piece(NamedTuple):
    position: int  # in samples from the first frame
    serial: int  # settles ties
    samples: np.ndarray  # (count, channels)


class Sound:
    """Hands out the samples in order."""

    def __init__(self, pieces: Iterator[_Piece], rate: int, layout: av.AudioLayout) -> None:
        self.rate, self.layout = rate, layout
        self._pieces = _in_order(pieces)
        self._piece = next(self._pieces, None)
        self.is_empty = self._piece is None
        self._position = 0

    def read_until(self, seconds: float) -> Iterator[np.ndarray]:
        """Blocks of (count, channels) int32, each of a second at most."""
        end = round(seconds * self.rate)
        while self._position < end:
            yield self._read(min(end - self._position, self.rate))

    def _read(self, count: int) -> np.ndarray:
        block = np.zeros((count, self.layout.nb_channels), np.int32)
        while self._piece is not None and (at := self._piece.position - self._position) < count:
            part = self._piece.samples[max(-at, 0) : count - at]
            block[max(at, 0) :][: len(part)] = part
            if at + len(self._piece.samples) > count:
                break
            self._piece = next(self._pieces, None)
        self._position += count
        return block


@contextmanager
def open_sound(video: Video, frames: range, most_channels: int) -> Iterator[Sound | None]:
    """The best sound track of the video's own programme, or None if nothing of one goes with these frames."""
    with Reader(video.source, Limits()) as reader:
        track = _track_of(reader, video.info.stream)
        clocks = None if track is None else _Clocks.of(video, frames)
        if track is None or clocks is None:
            yield None
            return
        rate = track.rate if track.rate in _KEPT_RATES else _KEPT_RATES[-1]
        channels = min(track.channels, most_channels)
        layout = av.AudioLayout(f"{channels}c")
        sound = Sound(_pieces(_decode(_packets(reader, track), clocks), rate, layout), rate, layout)
        yield None if sound.is_empty else sound


def _track_of(reader: Reader, number: int) -> av.AudioStream | None:
    streams, picture = reader.container.streams, reader.video_streams[number]
    track = streams.best("audio", related=picture)
    if not isinstance(track, av.AudioStream) or track.codec_context is None:
        return None
    # For a programme without sound, FFmpeg offers that of another.
    return track if streams.best("video", related=track) is streams.best("video", related=picture) else None


class _Clocks:
    """The stretches of the video in which its timestamps run without a jump. A joined recording has several."""

    def __init__(self, starts: np.ndarray, offsets: np.ndarray, end: float) -> None:
        self._starts, self._ends = starts, np.append(starts[1:], end)
        self._offsets = offsets  # a timestamp minus the time at which it is played
        self._expected = float(starts[0])
        self.end = end

    @classmethod
    def of(cls, video: Video, frames: range) -> "_Clocks | None":
        """Times count from the first of `frames`. None if the video has no timestamps."""
        times = video.index.times[: frames.stop] - video.index.times[frames.start]
        offsets = _frame_stamps(video, frames.stop) - times
        stamped = np.flatnonzero(np.isfinite(offsets))
        if not len(stamped):
            return None
        runs = np.split(stamped, np.flatnonzero(np.abs(np.diff(offsets[stamped])) > _JITTER) + 1)
        runs = [run for run in runs if len(run) >= _FEWEST_FRAMES_OF_A_CLOCK] or [stamped]
        starts = times[[0, *(run[0] for run in runs[1:])]]
        end = times[-1] + video.index.durations[frames.stop - 1]
        return cls(starts, np.array([np.median(offsets[run]) for run in runs]), end)

    def place(self, stamp: float | None, duration: float) -> tuple[float, bool]:
        """When the next packet is played, and whether there are pictures for it.

        Clocks may cover the same timestamps. The one that carries on from the packet before is meant.
        """
        time, pictured = self._expected, self._expected < self.end
        if stamp is not None:
            times = stamp - self._offsets
            outside = np.maximum(np.maximum(self._starts - times - duration, times - self._ends), 0)
            clock = np.argmin(np.abs(times - self._expected) + 2 * outside)
            time, pictured = float(times[clock]), not outside[clock]
        self._expected = time + duration
        return time, pictured


def _frame_stamps(video: Video, count: int) -> np.ndarray:
    """The container's timestamps of the first frames, in seconds; NaN where there is none."""
    ordinals = video.index.records["packet"][:count]
    stamps = np.full(ordinals.max() + 2, np.nan)  # an unknown ordinal is -1
    with Reader(video.source, Limits()) as reader:
        reader.select(video.info.stream)
        for ordinal, packet in enumerate(islice(reader.packets(), len(stamps) - 1)):
            if (stamp := packet.dts if packet.pts is None else packet.pts) is not None:
                stamps[ordinal] = stamp * float(packet.time_base or 0)
    return in_display_order(stamps[ordinals])


def _packets(reader: Reader, track: av.AudioStream) -> Iterator[av.Packet]:
    for other in reader.container.streams:
        if other.index != track.index:
            other.discard = Discard.all
    try:
        yield from (packet for packet in reader.container.demux(track) if packet.size)
    except av.FFmpegError:
        return


def _decode(packets: Iterable[av.Packet], clocks: _Clocks) -> Iterator[tuple[float, av.AudioFrame]]:
    """What sounds during the frames, with its time."""
    past_the_end = 0
    for packet in packets:
        tick = float(packet.time_base or 0)
        time, pictured = clocks.place(None if packet.pts is None else packet.pts * tick, (packet.duration or 0) * tick)
        past_the_end = past_the_end + 1 if time >= clocks.end else 0
        if past_the_end > _PACKETS_PAST_THE_END:
            return
        if past_the_end or time + (packet.duration or 0) * tick < -_WARM_UP:
            continue
        try:
            decoded = [frame for frame in packet.decode() if isinstance(frame, av.AudioFrame) and frame.sample_rate]
        except av.FFmpegError:
            continue
        if decoded and decoded[0].pts is not None and packet.pts is not None:
            time += (decoded[0].pts - packet.pts) * tick  # the decoder has dropped an encoder's lead-in
        for frame in decoded:
            length = frame.samples / frame.sample_rate
            if pictured and time + length > 0:
                yield time, frame
            time += length


def _pieces(decoded: Iterable[tuple[float, av.AudioFrame]], rate: int, layout: av.AudioLayout) -> Iterator[_Piece]:
    """In one format, though a broadcast may change it at any packet."""
    kind, following, last_in_step = None, None, 0.0
    for serial, (time, frame) in enumerate(decoded):
        if kind != (kind := (frame.format.name, frame.layout.name, frame.sample_rate)):
            resampler = av.AudioResampler(SAMPLE_FORMAT, layout, rate, threads=1)
        frame.pts = None
        try:
            converted = resampler.resample(frame)
        except (av.FFmpegError, ValueError):
            kind = None
            continue
        step = 0.0 if following is None else abs(time - following / rate)
        if following is None or step > _SLIP or (step > _JITTER and time - last_in_step > _SLIP_SECONDS):
            following, step = round(time * rate), 0.0
        if step <= _JITTER:
            last_in_step = time
        for part in converted:
            yield _Piece(following, serial, part.to_ndarray().reshape(-1, layout.nb_channels))
            following += part.samples


def _in_order(pieces: Iterable[_Piece]) -> Iterator[_Piece]:
    """So that a piece with a damaged timestamp, far ahead, does not hold up the rest."""
    waiting: list[_Piece] = []
    for piece in pieces:
        heapq.heappush(waiting, piece)
        if len(waiting) > _SORTED_PIECES:
            yield heapq.heappop(waiting)
    yield from sorted(waiting)
