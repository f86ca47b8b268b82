"""Describing a video from its headers and its first picture."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import chain, islice
from typing import NoReturn

import av
import numpy as np

from vopkit.errors import InputError, LimitError
from vopkit.limits import Limits
from vopkit.media.source import Colour, FieldOrder, Matrix, SourceInfo, StreamInfo, ratio_text
from vopkit.media.sources.opening import SourceLike
from vopkit.media.video.reader import MPEG_CODECS, Reader

_MOST_PACKETS_BEFORE_A_PICTURE = 5000
_FALLBACK_RATE = Fraction(25)
_MOST_SD_LINES = 576

# The code points of ITU-T H.273.
_MATRICES: dict[int, Matrix] = {1: "bt709", 4: "fcc", 5: "bt601", 6: "bt601", 7: "smpte240m", 9: "bt2020", 10: "bt2020"}
_PRIMARIES = {
    1: "bt709", 4: "bt470m", 5: "bt470bg", 6: "smpte170m", 7: "smpte240m", 8: "film", 9: "bt2020",
    11: "smpte431", 12: "smpte432",
}  # fmt: skip
_TRANSFERS = {
    1: "bt709", 4: "gamma22", 5: "gamma28", 6: "smpte170m", 7: "smpte240m", 8: "linear", 13: "iec61966-2-1",
    14: "bt2020-10", 15: "bt2020-12", 16: "smpte2084", 18: "arib-std-b67",
}  # fmt: skip
_FULL_RANGE = 2
# FFmpeg's AVFieldOrder. Its muxers write TB for top first and BT for bottom first.
_FIELD_ORDERS: dict[int, FieldOrder] = {2: "top_first", 3: "bottom_first", 4: "top_first", 5: "bottom_first"}


def probe(source: SourceLike, stream: int | None = None) -> SourceInfo:
    """Describe a video as soon as one frame decodes. With no `stream`, take FFmpeg's best that decodes."""
    limits = Limits()
    with Reader(source, limits) as reader:
        return start_decoding(reader, stream, limits, reader.packets)[0]


def start_decoding(
    reader: Reader, stream: int | None, limits: Limits, packets: Callable[[], Iterable[av.Packet]]
) -> tuple[SourceInfo, Iterator[av.VideoFrame]]:
    """Select a stream as `probe` does, and give all its pictures too. `packets` is called for each stream tried."""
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


def _start_stream(
    reader: Reader, number: int, limits: Limits, packets: Callable[[], Iterable[av.Packet]]
) -> tuple[SourceInfo, Iterator[av.VideoFrame]]:
    streams = [_describe_stream(n, stream) for n, stream in enumerate(reader.video_streams)]
    reader.select(number, vectors=True)
    limits.check_frame_size(streams[number].width, streams[number].height)
    field_order = _FIELD_ORDERS.get(reader.decoder.field_order)
    first, pictures = _first_picture(reader, packets(), limits)
    limits.check_frame_size(first.width, first.height)
    return reader.source.describe(_describe(reader, first, field_order, streams, number)), chain([first], pictures)


def _first_picture(
    reader: Reader, packets: Iterable[av.Packet], limits: Limits
) -> tuple[av.VideoFrame, Iterator[av.VideoFrame]]:
    """The first picture, and those that follow it."""
    first = None

    def until_hopeless() -> Iterator[av.Packet]:
        for count, packet in enumerate(packets):
            if first is None and count == _MOST_PACKETS_BEFORE_A_PICTURE:
                _refuse_undecodable(reader, limits)
            yield packet

    pictures = reader.decode(until_hopeless())
    first = next(pictures, None)
    if first is None:
        _refuse_undecodable(reader, limits)
    return first, pictures


def _refuse_undecodable(reader: Reader, limits: Limits) -> NoReturn:
    limits.check_frame_size(*_claimed_size(reader))
    raise InputError("no frame of the video can be decoded: it is damaged, encrypted or too short")


def _describe(
    reader: Reader, picture: av.VideoFrame, field_order: FieldOrder | None, streams: list[StreamInfo], number: int
) -> SourceInfo:
    rotation, mirrored = _orientation(picture)
    width, height = picture.width, picture.height
    aspect = Fraction(reader.stream.sample_aspect_ratio or reader.decoder.sample_aspect_ratio or 1)
    if rotation % 180:
        width, height, aspect = height, width, 1 / aspect
    rate = _declared_rate(reader)
    return SourceInfo(
        codec=reader.decoder.codec.canonical_name,
        container=reader.format,
        width=width,
        height=height,
        frames=None,
        frame_rate=float(rate),
        frame_rate_fraction=ratio_text(rate, "/"),
        duration=None,
        sample_aspect_ratio=ratio_text(aspect),
        display_aspect_ratio=ratio_text(aspect * width / height),
        rotation=rotation,
        mirrored=mirrored,
        field_order=field_order or ("top_first" if picture.interlaced_frame else "progressive"),
        pixel_format=picture.format.name,
        colour=_colour(picture),
        bit_rate=None,
        size_bytes=reader.size_bytes,
        checksum=None,
        stream=number,
        streams=streams,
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


def _declared_rate(reader: Reader) -> Fraction:
    rates = [reader.stream.guessed_rate, reader.stream.average_rate]
    if reader.decoder.name in MPEG_CODECS:
        rates.insert(0, reader.decoder.framerate)  # FFmpeg's guess can be the field rate
    return next((Fraction(rate) for rate in rates if rate and 0 < rate < 1000), _FALLBACK_RATE)


def _orientation(picture: av.VideoFrame) -> tuple[int, bool]:
    """The clockwise turn, to the nearest quarter, and whether a flip from left to right follows it."""
    matrix = picture.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return 0, False
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    mirrored = a * d - b * c < 0
    return round(math.degrees(math.atan2(b, -a if mirrored else a)) / 90) % 4 * 90, mirrored


def _colour(picture: av.VideoFrame) -> Colour:
    tagged = _MATRICES.get(picture.colorspace)
    matrix: Matrix = tagged or ("bt601" if picture.height <= _MOST_SD_LINES else "bt709")
    if matrix in ("bt601", "fcc"):
        primaries, transfer = "bt470bg" if picture.height in (288, 576, 608) else "smpte170m", "smpte170m"
    else:
        primaries, transfer = matrix, "bt709"
    is_rgb = picture.format.is_rgb or picture.format.has_palette  # converted to limited range on reading
    return Colour(
        matrix=matrix,
        range="full" if picture.color_range == _FULL_RANGE and not is_rgb else "limited",
        primaries=_PRIMARIES.get(picture.color_primaries, primaries),
        transfer=_TRANSFERS.get(picture.color_trc, transfer),
        tagged=tagged is not None,
    )


def colour_code_points(colour: Colour) -> dict[str, int]:
    """For an encoder, by PyAV's names. Players know FCC's matrix as BT.601, from which it hardly differs."""
    matrices = {"bt709": 1, "smpte240m": 7, "bt2020": 9}
    return {
        "colorspace": matrices.get(colour.matrix, 5 if colour.primaries == "bt470bg" else 6),
        "color_primaries": next(code for code, name in _PRIMARIES.items() if name == colour.primaries),
        "color_trc": next(code for code, name in _TRANSFERS.items() if name == colour.transfer),
    }
