"""Describing a video from its headers and its first picture."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any, NoReturn

import av
import numpy as np
from av.stream import Disposition

from vopkit.errors import InputError, LimitError
from vopkit.limits import Limits
from vopkit.media.programmes import read_programmes
from vopkit.media.source import AudioStreamInfo, ProgrammeInfo, SoundRole, SourceInfo, StreamInfo
from vopkit.media.sources.opening import SourceLike, open_source
from vopkit.media.video.properties import PropertyLog
from vopkit.media.video.reader import Reader

_MOST_PACKETS_BEFORE_A_PICTURE = 5000
_MOST_FRAMES_FOR_A_TIMECODE = 64
_ROLES: dict[int, SoundRole] = {
    Disposition.visual_impaired | Disposition.descriptions: "description",
    Disposition.comment: "commentary",
    Disposition.hearing_impaired: "hearing_impaired",
}
_DESCRIPTION_LANGUAGES = ("qad", "nar")  # with which broadcasters mark audio description

Started = tuple[SourceInfo, Iterator[av.VideoFrame], PropertyLog]


def probe(source: SourceLike, stream: int | None = None) -> SourceInfo:
    """Describe a video as soon as one frame decodes. With no `stream`, take FFmpeg's best that decodes."""
    limits = Limits()
    with Reader(open_source(source).for_probing(), limits) as reader:
        info, pictures, properties = start_decoding(reader, stream, limits, reader.packets)
        for _ in islice(pictures, _MOST_FRAMES_FOR_A_TIMECODE):
            if not properties.timecode_is_in_doubt:
                break
        times = np.arange(properties.count) / info.frame_rate
        return info.model_copy(update=properties.timeline(times, sideways=False).timecode_keys(0, times))


def start_decoding(
    reader: Reader, stream: int | None, limits: Limits, packets: Callable[[], Iterable[av.Packet]]
) -> Started:
    """Select a stream as `probe` does, and give its pictures and the log that follows them.

    `packets` is called for each stream tried.
    """
    refusals: list[InputError] = []
    for number in _streams_best_first(reader) if stream is None else [stream]:
        if refusals:
            reader.reopen()
        try:
            return _start_stream(reader, number, limits, packets)
        except LimitError:
            raise
        except InputError as refusal:
            refusals.append(refusal)
    raise refusals[0] if refusals else InputError("the file has no video stream")


def _streams_best_first(reader: Reader) -> list[int]:
    best, streams = reader.container.streams.best("video"), reader.video_streams
    return sorted(range(len(streams)), key=lambda number: streams[number] is not best)


def _start_stream(reader: Reader, number: int, limits: Limits, packets: Callable[[], Iterable[av.Packet]]) -> Started:
    streams = [_describe_stream(n, stream) for n, stream in enumerate(reader.video_streams)]
    reader.select(number)
    limits.check_frame_size(streams[number].width, streams[number].height)
    properties = PropertyLog(reader)
    first, pictures = _first_picture(reader, properties, packets(), limits)
    limits.check_frame_size(first.width, first.height)
    info = reader.source.describe(_describe(reader, first, properties, streams, number))
    return info, chain([first], pictures), properties


def _first_picture(
    reader: Reader, properties: PropertyLog, packets: Iterable[av.Packet], limits: Limits
) -> tuple[av.VideoFrame, Iterator[av.VideoFrame]]:
    """The first picture, and those that follow it."""
    first = None

    def until_hopeless() -> Iterator[av.Packet]:
        for count, packet in enumerate(packets):
            if first is None and count == _MOST_PACKETS_BEFORE_A_PICTURE:
                _refuse_undecodable(reader, limits)
            yield packet

    pictures = properties.follow(reader.decode(properties.watch(until_hopeless())))
    first = next(pictures, None)
    if first is None:
        _refuse_undecodable(reader, limits)
    return first, pictures


def _refuse_undecodable(reader: Reader, limits: Limits) -> NoReturn:
    limits.check_frame_size(*_claimed_size(reader))
    raise InputError("no frame of the video can be decoded: it is damaged, encrypted or too short")


def _describe(
    reader: Reader, picture: av.VideoFrame, properties: PropertyLog, streams: list[StreamInfo], number: int
) -> SourceInfo:
    rotation, mirrored = _orientation(picture)
    width, height = (picture.height, picture.width) if rotation % 180 else (picture.width, picture.height)
    timeline = properties.timeline(np.zeros(1), sideways=bool(rotation % 180))
    return SourceInfo(
        codec=reader.decoder.codec.canonical_name,
        container=reader.format,
        width=width,
        height=height,
        frames=None,
        duration=None,
        rotation=rotation,
        mirrored=mirrored,
        bit_rate=None,
        size_bytes=reader.size_bytes,
        checksum=None,
        stream=number,
        streams=streams,
        **describe_sound(reader),
        **timeline.describe(range(1), np.zeros(1), (width, height))[0],
    )


def _claimed_size(reader: Reader) -> tuple[int, int]:
    """A decoder forgets a size that it has refused. The codec's parser reads it without allocating a picture."""
    if reader.decoder.width:
        return reader.decoder.width, reader.decoder.height
    reader.rewind()
    parser = av.VideoCodecContext.create(reader.decoder.codec, "r")
    assert isinstance(parser, av.VideoCodecContext)
    with suppress(ValueError, av.FFmpegError):  # the codec has no parser
        for packet in islice(reader.packets(), _MOST_PACKETS_BEFORE_A_PICTURE):
            parser.parse(bytes(packet))
            if parser.width:
                break
    return parser.width, parser.height


def _describe_stream(number: int, stream: av.VideoStream) -> StreamInfo:
    decoder = stream.codec_context
    if decoder is None:
        return StreamInfo(stream=number, codec="unknown", width=0, height=0, id=stream.id)
    codec = decoder.codec.canonical_name
    return StreamInfo(stream=number, codec=codec, width=decoder.width, height=decoder.height, id=stream.id)


def _describe_track(number: int, stream: av.AudioStream) -> AudioStreamInfo:
    decoder = stream.codec_context
    language = "".join(filter(str.isprintable, stream.language or "")).strip().lower()
    role = next((role for flags, role in _ROLES.items() if stream.disposition & flags), "main")
    return AudioStreamInfo(
        stream=number,
        codec=decoder.codec.canonical_name if decoder else "unknown",
        channels=decoder.channels if decoder else 0,
        sample_rate=decoder.sample_rate if decoder else 0,
        language=None if language in ("", "und") else language,
        role="description" if language in _DESCRIPTION_LANGUAGES else role,
        id=stream.id,
    )


def describe_sound(reader: Reader) -> dict[str, Any]:
    """The `audio_streams` and `programmes` of a file."""
    tracks = [_describe_track(number, stream) for number, stream in enumerate(reader.container.streams.audio)]
    programmes = []
    if reader.format == "mpegts":
        videos = {stream.id: number for number, stream in enumerate(reader.video_streams)}
        with reader.source.open() as file:
            programmes = [
                ProgrammeInfo(
                    number=number,
                    name=name,
                    streams=[videos[pid] for pid in pids if pid in videos],
                    audio_streams=[track.stream for pid in pids for track in tracks if track.id == pid],
                )
                for number, name, pids in read_programmes(file)
            ]
    return {"audio_streams": tracks, "programmes": programmes}


def _orientation(picture: av.VideoFrame) -> tuple[int, bool]:
    """The clockwise turn, to the nearest quarter, and whether a flip from left to right follows it."""
    matrix = picture.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return 0, False
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    mirrored = a * d - b * c < 0
    return round(math.degrees(math.atan2(b, -a if mirrored else a)) / 90) % 4 * 90, mirrored
