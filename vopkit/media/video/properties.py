"""Following a stream's properties from picture to picture while it is decoded."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np

from vopkit.media.source import Colour, FieldOrder, Matrix, ratio_text
from vopkit.media.timecode import Timecode
from vopkit.media.timeline import Changes, PropertyChanges, TimecodeRun, note_change
from vopkit.media.video.conversion import is_top_field_first
from vopkit.media.video.reader import BROADCAST_FORMATS, ELEMENTARY_FORMATS, MPEG_CODECS, Reader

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
_UNTAGGED = (2, 2, 2, 0)
_FULL_RANGE = 2
# FFmpeg's AVFieldOrder. Its muxers write TB for top first and BT for bottom first.
_FIELD_ORDERS: dict[int, FieldOrder] = {2: "top_first", 3: "bottom_first", 4: "top_first", 5: "bottom_first"}

# ISO/IEC 13818-2, 6.2.2 and 6.2.3.
_HEADER_BYTES = 2048
_SEQUENCE_HEADER = b"\x00\x00\x01\xb3"
_COLOUR_DESCRIPTION = re.compile(rb"\x00\x00\x01\xb5[\x21\x23\x25\x27\x29\x2b\x2d\x2f]")
_GOP_AND_PICTURE = re.compile(rb"\x00\x00\x01\xb8(.{4}).*?\x00\x00\x01\x00(.{2})", re.DOTALL)
_DEFAULT_COUNT_SLACK = 5  # seconds; an encoder's own count ignores holes, and some count badly
_TIMECODE_SLACK = 1  # frames; under pulldown a GOP may start on either field of a label

_Tags = tuple[int, ...]  # the code points of the matrix, primaries, transfer and range


class _Headers(NamedTuple):
    """What holds for a packet's picture, but cannot be read from the picture."""

    pixel_aspect: Fraction | None
    rate: Fraction | None
    tags: _Tags
    stale_colour: bool  # FFmpeg keeps an earlier sequence's tags where a later one has none


class _Gop(NamedTuple):
    frame: int  # its first
    undecoded: int  # how many frames that it should show before that one are missing
    label: Timecode | None  # None if no frame can have it
    rate: Fraction


class PropertyLog:
    """Notes the selected stream's properties. Pass its packets through `watch` and its pictures through `follow`."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self._is_mpeg = reader, reader.decoder.name in MPEG_CODECS
        # These containers say nothing of their own: FFmpeg gives what it saw in any of their first pictures.
        speaks = reader.format not in BROADCAST_FORMATS | ELEMENTARY_FORMATS
        self._stated_aspect = reader.stream.sample_aspect_ratio if speaks else None
        self._stated_order = _FIELD_ORDERS.get(reader.decoder.field_order) if speaks else None
        self._headers: Changes[_Headers] = []  # by packet, not by frame
        self._packet = self._last_key = self._last_noted = -1  # ordinals of packets
        self._headers_due = False
        self._had_colour = self._stale_colour = False
        self._early_stamps: list[int | None] = []
        self._gop_packets: dict[int, tuple[int, int]] = {}  # by packet: a GOP's time_code and its I-frame's place in it
        self._gops: list[_Gop] = []
        self._state: object = None
        self._order: FieldOrder | None = None
        self._first_packet, self._first_aspect = 0, self._stated_aspect
        self._timeline = PropertyChanges()
        self.count = 0

    def watch(self, packets: Iterable[av.Packet]) -> Iterator[av.Packet]:
        for self._packet, packet in enumerate(packets):
            if not self.count:
                self._early_stamps.append(packet.pts)
            self._headers_due = packet.is_keyframe or not self.count  # they change nowhere else
            if packet.is_keyframe:
                self._last_key = self._packet
                if self._is_mpeg:
                    self._read_mpeg_headers(bytes(memoryview(packet)[:_HEADER_BYTES]))
            yield packet
            self._note_headers()

    def follow(self, pictures: Iterable[av.VideoFrame]) -> Iterator[av.VideoFrame]:
        for picture in pictures:
            self._note_headers()
            # A change comes with a key frame, or with the B-frames that are coded after it but shown before.
            packet = self._packet if picture.pts is None else picture.pts
            after_key = self._last_key > self._last_noted and packet >= self._last_key
            switches = picture.interlaced_frame == (self._order == "progressive")
            if not self.count or ((picture.key_frame or after_key or switches) and not picture.is_corrupt):
                self._note_picture(picture, packet)
            self.count += 1
            yield picture

    @property
    def timecode_is_in_doubt(self) -> bool:
        """Whether the first frame's timecode depends on a GOP header that is still to come."""
        starts_at_zero = any(gop.label and not gop.label.frames for gop in self._gops)
        return self._is_mpeg and len(self._gops) < 2 and not starts_at_zero and not self._stated_timecode()

    @property
    def declared_rates(self) -> Changes[Fraction]:
        return [(frame, Fraction(rate)) for frame, rate in self._timeline.frame_rate_fraction]

    def timeline(self, times: np.ndarray, *, sideways: bool) -> PropertyChanges:
        """The changes in the upright frames so far, which are shown at `times`. Rates are the declared ones."""
        stated = self._stated_timecode()
        timecodes = [(0, stated)] if stated else _gop_timecodes(self._gops, times)
        timeline = self._timeline.model_copy(update={"timecode": timecodes})
        if sideways:
            shapes = timeline.display_aspect_ratio
            timeline.display_aspect_ratio = [(frame, ":".join(shape.split(":")[::-1])) for frame, shape in shapes]
        if self._stated_order and timeline.field_order == [(0, "progressive")]:  # not every codec can mark a picture
            timeline.field_order = [(0, self._stated_order)]
        return timeline

    def _read_mpeg_headers(self, data: bytes) -> None:
        if _SEQUENCE_HEADER in data:
            has_colour = _COLOUR_DESCRIPTION.search(data) is not None
            self._stale_colour = self._had_colour and not has_colour
            self._had_colour |= has_colour
        if match := _GOP_AND_PICTURE.search(data):
            self._gop_packets[self._packet] = int.from_bytes(match[1]) >> 7, int.from_bytes(match[2]) >> 6

    def _note_headers(self) -> None:
        """The decoder tells of the packet that it was given last, whose picture may come out later."""
        if self._headers_due:
            decoder, self._headers_due = self._reader.decoder, False
            rate = decoder.framerate if self._is_mpeg else None
            headers = _Headers(decoder.sample_aspect_ratio, rate, _tags(decoder), self._stale_colour)
            note_change(self._headers, self._packet, headers)

    def _note_picture(self, picture: av.VideoFrame, packet: int) -> None:
        self._last_noted = packet
        headers = next((held for first, held in reversed(self._headers) if first <= packet), self._headers[0][1])
        if not self.count:
            self._first_packet, self._first_aspect = packet, headers.pixel_aspect
        self._order = "progressive"
        if picture.interlaced_frame:
            self._order = "top_first" if is_top_field_first(picture) else "bottom_first"
        tags = _UNTAGGED if headers.stale_colour else _tags(picture)
        if tags == self._headers[-1][1].tags:  # an untagged picture gets the tags of the time at which it comes out
            tags = headers.tags
        state = (headers, self._order, tags, picture.width, picture.height, picture.format.name)
        if state != self._state:
            self._state = state
            self._note_changes(picture, headers, tags)
        if gop := self._gop_packets.pop(packet, None):
            self._note_gop(*gop)

    def _note_changes(self, picture: av.VideoFrame, headers: _Headers, tags: _Tags) -> None:
        timeline, frame, stream = self._timeline, self.count, self._reader.stream
        # A container's aspect ratio overrules the one that the stream starts with, but not a later one.
        stated = self._stated_aspect if headers.pixel_aspect == self._first_aspect else None
        shape = Fraction(stated or headers.pixel_aspect or 1) * picture.width / picture.height
        rates = (headers.rate, stream.guessed_rate, stream.average_rate)  # FFmpeg's guess can be MPEG's field rate
        rate = next((Fraction(rate) for rate in rates if rate and 0 < rate < 1000), _FALLBACK_RATE)
        note_change(timeline.display_aspect_ratio, frame, ratio_text(shape))
        note_change(timeline.frame_rate_fraction, frame, ratio_text(rate, "/"))
        note_change(timeline.field_order, frame, self._order or "progressive")
        note_change(timeline.colour, frame, _colour(picture, tags))
        note_change(timeline.pixel_format, frame, picture.format.name)

    def _note_gop(self, code: int, place: int) -> None:
        """A GOP's timecode is that of the first frame that it shows, which may be one that could not be decoded."""
        rate, label = Fraction(self._timeline.frame_rate_fraction[-1][1]), None
        with suppress(ValueError):
            digits = code >> 19 & 31, code >> 13 & 63, code >> 6 & 63, code & 63
            label = Timecode.from_fields(*digits, round(rate), drop_frame=bool(code >> 24) and round(rate) % 30 == 0)
        first = max(self.count - place, self._gops[-1].frame + 1 if self._gops else 0)
        self._gops.append(_Gop(first, place - (self.count - first), label, rate))

    def _stated_timecode(self) -> TimecodeRun | None:
        """The container's timecode, moved on past any leading frames that could not be decoded."""
        reader, container, rate = self._reader, self._reader.container, self.declared_rates[0][1]
        if not self._is_mpeg and rate == 2 * (reader.stream.average_rate or 0):  # FFmpeg has guessed the field rate
            rate /= 2
        stamps = self._early_stamps
        stamp = stamps[self._first_packet] if self._first_packet < len(stamps) else None
        start = max(min((early for early in stamps if early is not None), default=0), 0)  # an edit hides those below 0
        skipped = 0 if stamp is None else round((stamp - start) * (reader.stream.time_base or 0) * rate)
        for tags in (reader.stream.metadata, container.metadata, *(data.metadata for data in container.streams.data)):
            with suppress(ValueError):
                timecode = Timecode.parse(tags.get("timecode") or tags.get("TIMECODE", ""), round(rate))
                return TimecodeRun(str(timecode + max(skipped, 0)), ratio_text(rate, "/"))
        return None


def _gop_timecodes(gops: list[_Gop], times: np.ndarray) -> Changes[TimecodeRun | None]:
    """Where the GOP headers' timecode jumps. One that stands still, or counts from zero, is an encoder's default."""
    runs: Changes[TimecodeRun | None] = []
    start, run, is_default = 0, None, False
    labels = [gop.label for gop in gops]
    for place, (frame, undecoded, label, rate) in enumerate(gops):
        if label is None or (label.frames and labels[max(place - 1, 0) : place + 2].count(label) > 1):
            run = None
            note_change(runs, frame if runs else 0, None)
            continue
        timecode, expected = label + undecoded, run and run.after(float(times[frame] - times[start]))
        error = abs(timecode - expected) if expected and expected.rate == timecode.rate else math.inf
        if error <= _TIMECODE_SLACK:
            continue
        is_default = not label.frames or (is_default and error <= _DEFAULT_COUNT_SLACK * rate)
        start = frame if runs else 0  # the frames before the first GOP header count up to it
        run = TimecodeRun(str(timecode + round(float(times[start] - times[frame]) * rate)), ratio_text(rate, "/"))
        if is_default:
            note_change(runs, start, None)
        else:
            runs.append((start, run))
    return runs or [(0, None)]


def _tags(holder: av.VideoFrame | av.VideoCodecContext) -> _Tags:
    return holder.colorspace, holder.color_primaries, holder.color_trc, holder.color_range


def _colour(picture: av.VideoFrame, tags: _Tags) -> Colour:
    tagged = _MATRICES.get(tags[0])
    matrix: Matrix = tagged or ("bt601" if picture.height <= _MOST_SD_LINES else "bt709")
    if matrix in ("bt601", "fcc"):
        primaries, transfer = "bt470bg" if picture.height in (288, 576, 608) else "smpte170m", "smpte170m"
    else:
        primaries, transfer = matrix, "bt709"
    is_rgb = picture.format.is_rgb or picture.format.has_palette  # converted to limited range on reading
    return Colour(
        matrix=matrix,
        range="full" if tags[3] == _FULL_RANGE and not is_rgb else "limited",
        primaries=_PRIMARIES.get(tags[1], primaries),
        transfer=_TRANSFERS.get(tags[2], transfer),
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
