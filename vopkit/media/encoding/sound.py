"""The sound that goes with a stretch of a video's frames, placed by the timestamps of both.

Whatever is missing or does not decode is silence, so the sound lasts as long as the frames and never drifts.
"""

import heapq
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain, islice, takewhile
from typing import NamedTuple

import av
import numpy as np
from av.stream import Discard

from vopkit.limits import Limits
from vopkit.media.video import timing
from vopkit.media.video.reader import Reader
from vopkit.media.video.video import Video

SAMPLE_FORMAT = "s32"  # an integer format, which FFmpeg mixes down without clipping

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


class SoundFormat(NamedTuple):
    layout: str  # FFmpeg's name
    channels: int
    rate: int

    def __str__(self) -> str:
        return f"{self.layout} at {self.rate / 1000:g} kHz"

    def named_layout(self) -> av.AudioLayout:
        """The layout, or for one or two channels that have no names, mono or stereo."""
        return av.AudioLayout(f"{self.channels}c" if self.channels <= 2 else self.layout)


@dataclass
class TrackSurvey:
    """What a track holds during the frames."""

    seconds: dict[SoundFormat, float] = field(default_factory=lambda: defaultdict(float))  # in the order of coming
    rejected_packets: int = 0
    ragged_packets: int = 0  # those of them that come before any sound, or after all of it


class Sound:
    """Hands out the samples in order."""

    def __init__(self, pieces: Iterator[_Piece], rate: int, layout: av.AudioLayout) -> None:
        self.rate, self.layout = rate, layout
        self._pieces = _in_order(pieces)
        self._piece = next(self._pieces, None)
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


class SoundReader:
    """Reads the sound tracks that go with some frames. A track's number is its place in the probe's `audio_streams`."""

    def __init__(self, video: Video, frames: range) -> None:
        self._source, self._clocks = video.source, _Clocks.of(video, frames)
        self.seconds = float(self._clocks.end)

    def survey(self, numbers: list[int]) -> dict[int, TrackSurvey]:
        """Decode the tracks in one pass, to learn what they hold: the start of the file may be of another programme."""
        with Reader(self._source, Limits()) as reader:
            tracks = [reader.container.streams.audio[number] for number in numbers]
            decoders = {track.index: _Decoder(self._clocks) for track in tracks}
            for track in tracks:
                decoders[track.index].survey.rejected_packets = int(track.codec_context is None)
            for packet in _packets(reader, [track for track in tracks if track.codec_context is not None]):
                decoders[packet.stream_index].decode(packet)
                if all(decoder.finished for decoder in decoders.values()):
                    break
        return {number: decoder.survey for number, decoder in zip(numbers, decoders.values(), strict=True)}

    @contextmanager
    def open(self, number: int, rate: int, layout: av.AudioLayout) -> Iterator[Sound]:
        """Open a track that the survey could decode, converted to this rate and layout."""
        with Reader(self._source, Limits()) as reader:
            decoder, packets = _Decoder(self._clocks), _packets(reader, [reader.container.streams.audio[number]])
            decoded = map(decoder.decode, takewhile(lambda _: not decoder.finished, packets))
            yield Sound(_pieces(chain.from_iterable(decoded), rate, layout), rate, layout)


class _Clocks:
    """The stretches of the video in which its timestamps run without a jump. A joined recording has several."""

    def __init__(self, starts: np.ndarray, offsets: np.ndarray, end: float) -> None:
        self._starts, self._ends = starts, np.append(starts[1:], end)
        self._offsets = offsets  # a timestamp minus the time at which it is played
        self.start, self.end = float(starts[0]), end

    @classmethod
    def of(cls, video: Video, frames: range) -> "_Clocks":
        """Times count from the first of `frames`. A video without timestamps is taken to start at 0."""
        times = video.index.times[: frames.stop] - video.index.times[frames.start]
        offsets = _frame_stamps(video, frames.stop) - times
        if not np.isfinite(offsets).any():
            offsets[:] = -times[0]
        stamped = np.flatnonzero(np.isfinite(offsets))
        runs = np.split(stamped, np.flatnonzero(np.abs(np.diff(offsets[stamped])) > _JITTER) + 1)
        runs = [run for run in runs if len(run) >= _FEWEST_FRAMES_OF_A_CLOCK] or [stamped]
        starts = times[[0, *(run[0] for run in runs[1:])]]
        end = times[-1] + video.index.durations[frames.stop - 1]
        return cls(starts, np.array([np.median(offsets[run]) for run in runs]), end)

    def place(self, stamp: float | None, duration: float, expected: float) -> tuple[float, bool]:
        """When a packet is played, and whether there are pictures for it.

        Clocks may cover the same timestamps. The one that carries on from the packet before, at `expected`, is meant.
        """
        if stamp is None:
            return expected, expected < self.end
        times = stamp - self._offsets
        outside = np.maximum(np.maximum(self._starts - times - duration, times - self._ends), 0)
        clock = np.argmin(np.abs(times - expected) + 2 * outside)
        return float(times[clock]), not outside[clock]


def _frame_stamps(video: Video, count: int) -> np.ndarray:
    """The container's timestamps of the first frames, in seconds; NaN where there is none."""
    ordinals = video.index.records["packet"][: count + 2 * timing.FRAMES_OF_A_PACK]  # later ones may correct them
    rows = array("d")
    with Reader(video.source, Limits()) as reader:
        reader.select(video.info.stream)
        for packet in islice(reader.packets(), ordinals.max() + 1):
            rows.extend(timing.packet_times(packet, float(packet.time_base or 0)))
    return timing.frame_stamps(np.frombuffer(rows, timing.PACKET_TIMES), ordinals, video.info.container)[:count]


def _packets(reader: Reader, tracks: list[av.AudioStream]) -> Iterator[av.Packet]:
    wanted = {track.index for track in tracks}
    for other in reader.container.streams:
        if other.index not in wanted:
            other.discard = Discard.all
    try:
        yield from (packet for packet in reader.container.demux(tracks) if packet.size) if tracks else ()
    except av.FFmpegError:
        return


class _Decoder:
    """Decodes the packets of one track that sound during the frames."""

    def __init__(self, clocks: _Clocks) -> None:
        self._clocks, self._expected = clocks, clocks.start
        self._past_the_end = self._leading_rejections = 0
        self.survey = TrackSurvey()

    @property
    def finished(self) -> bool:
        return self._past_the_end > _PACKETS_PAST_THE_END

    def decode(self, packet: av.Packet) -> list[tuple[float, av.AudioFrame]]:
        """What the next packet holds, with its time."""
        tick = float(packet.time_base or 0)
        duration = (packet.duration or 0) * tick
        time, pictured = self._clocks.place(None if packet.pts is None else packet.pts * tick, duration, self._expected)
        self._expected = time + duration
        self._past_the_end = self._past_the_end + 1 if time >= self._clocks.end else 0
        if self._past_the_end or time + duration < -_WARM_UP:
            return []
        try:
            decoded = [frame for frame in packet.decode() if isinstance(frame, av.AudioFrame) and frame.sample_rate]
        except av.FFmpegError:
            if pictured and time + duration >= 0:
                self.survey.rejected_packets += 1
                self.survey.ragged_packets += 1
                self._leading_rejections += not self.survey.seconds
            return []
        if decoded and decoded[0].pts is not None and packet.pts is not None:
            time += (decoded[0].pts - packet.pts) * tick  # the decoder has dropped an encoder's lead-in
        heard = []
        for frame in decoded:
            length = frame.samples / frame.sample_rate
            if pictured and time + length > 0:
                heard.append((time, frame))
                kind = SoundFormat(frame.layout.name, frame.layout.nb_channels, frame.sample_rate)
                self.survey.seconds[kind] += min(time + length, self._clocks.end) - max(time, 0)
            time += length
        if heard:
            self.survey.ragged_packets = self._leading_rejections
        return heard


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
