"""The one decoding pass that builds a video's frame index."""

import math
import zlib
from array import array
from collections import deque
from collections.abc import Callable, Iterator
from fractions import Fraction

import av
import numpy as np
from av.video.frame import PictureType

from vopkit.limits import Limits
from vopkit.media.source import SourceInfo, ratio_text
from vopkit.media.sources.opening import SourceLike
from vopkit.media.timeline import Changes
from vopkit.media.video import timing
from vopkit.media.video.conversion import coded_planes, coded_size, fingerprint
from vopkit.media.video.frame_index import ENTRY, FRAME_PICTURE, RECORD, FrameIndex, undamaged_frames
from vopkit.media.video.probe import start_decoding
from vopkit.media.video.properties import PropertyLog
from vopkit.media.video.reader import BROADCAST_FORMATS, ELEMENTARY_FORMATS, MPEG_CODECS, Reader
from vopkit.media.video.seeking import position_of
from vopkit.media.video.shots import CutFinder, Transition
from vopkit.media.video.vectors import picture_structure

Progress = Callable[[float], None]

_TYPE_LETTERS: dict[int, bytes] = {
    PictureType.I: b"I", PictureType.SI: b"I", PictureType.B: b"B", PictureType.BI: b"B",
}  # fmt: skip
# The keys of an indexed video's description that its first picture cannot settle.
_OF_THE_WHOLE = ("frame_rate", "frame_rate_fraction", "field_order", "timecode", "timecode_rate")
_FRAMES_PER_REPORT = 16
_LONGEST_BROADCAST_GAP = 10.0  # seconds
_PACKETS_OF_APPROACH = 3  # a parser needs the end of one picture to find the start of the next
_PACKET = np.dtype([*timing.PACKET_TIMES.descr, ("structure", "f8")])


def build_index(source: SourceLike, stream: int | None, limits: Limits, progress: Progress | None = None) -> FrameIndex:
    """Decode the stream that `probe` would choose. `progress` is given 0 to 1, and may raise to cancel."""
    with Reader(source, limits) as reader, reader.source.checksum() as checksum:
        packets = _PacketLog(reader)
        info, pictures, properties = start_decoding(reader, stream, limits, packets.read)
        frames = _FrameLog(info, packets)
        for number, picture in enumerate(pictures):
            limits.check_frame_count(number + 1)
            frames.add(picture)
            if number % _FRAMES_PER_REPORT == 0:
                checksum.read_to(reader.position)
                if progress:
                    progress(min(checksum.position / reader.size_bytes, 0.99))
        checksum.read_to(reader.size_bytes)
        info = info.model_copy(update={"checksum": checksum.digest.hexdigest()})
        index = _assemble(info, reader, packets, frames, properties)
    if progress:
        progress(1.0)
    return index


class _PacketLog:
    """Passes a stream's packets on, noting what the pictures will not tell."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._clear()

    def _clear(self) -> None:
        self._rows = array("d")
        self.keys: dict[int, tuple[int, int, int]] = {}  # by ordinal: the crc, position and approach of an ENTRY
        self.total_bytes = 0

    def read(self) -> Iterator[av.Packet]:
        """The packets of the selected stream. Those of any stream tried before are forgotten."""
        self._clear()
        reader = self._reader
        tick, is_mpeg2 = float(reader.stream.time_base or 0), reader.decoder.name == "mpeg2video"
        recent_places: deque[int] = deque(maxlen=_PACKETS_OF_APPROACH if reader.seeks_by_byte else 1)
        for ordinal, packet in enumerate(reader.packets()):
            structure = picture_structure(packet) if is_mpeg2 else FRAME_PICTURE
            self._rows.extend((*timing.packet_times(packet, tick), structure))
            self.total_bytes += packet.size
            if (place := reader.place_of(packet)) is not None:
                recent_places.append(place)
            if packet.is_keyframe and recent_places:
                self.keys[ordinal] = (zlib.crc32(packet), position_of(packet), recent_places[0])
            yield packet

    def rows(self) -> np.ndarray:
        return np.frombuffer(self._rows, _PACKET)


class _FrameLog:
    """Notes each picture as it comes out of the decoder."""

    def __init__(self, info: SourceInfo, packets: _PacketLog) -> None:
        self._info, self._packets = info, packets
        self._records, self._entries = bytearray(), bytearray()
        self.count = 0
        self.cuts = CutFinder()
        self.first_resize: tuple[int, int, int] | None = None  # frame, width, height

    def add(self, picture: av.VideoFrame) -> None:
        planes = coded_planes(picture, self._info)
        ordinal = -1 if picture.pts is None else picture.pts
        letter = _TYPE_LETTERS.get(picture.pict_type, b"I" if picture.key_frame and not picture.pict_type else b"P")
        record = (0.0, ordinal, fingerprint(planes[0]), letter, FRAME_PICTURE, picture.is_corrupt, False)
        self._records += np.array(record, RECORD).tobytes()
        key = self._packets.keys.pop(ordinal, None)
        if key and letter == b"I" and not picture.is_corrupt and self.count:
            self._entries += np.array((self.count, *key), ENTRY).tobytes()
        if self.first_resize is None and (picture.width, picture.height) != coded_size(self._info):
            self.first_resize = (self.count, picture.width, picture.height)
        self.cuts.add(planes)
        self.count += 1

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return np.frombuffer(self._records, RECORD), np.frombuffer(self._entries, ENTRY)


def _assemble(
    info: SourceInfo, reader: Reader, packets: _PacketLog, frames: _FrameLog, properties: PropertyLog
) -> FrameIndex:
    records, entries = frames.arrays()
    records["structure"] = packets.rows()["structure"].take(records["packet"], mode="clip")
    declared = [(0, info.rate), *properties.declared_rates[1:]]  # the source may know the first better than FFmpeg
    durations = _durations(info, packets.rows(), records["packet"], declared)
    rates = timing.true_rates(durations, declared)
    records["time"][1:] = np.cumsum(durations[:-1])
    _mark_losses(records, durations, rates, info, reader.rejected_packets)
    gradual = _mark_cuts(records, frames.cuts.finish())

    timeline = properties.timeline(records["time"], sideways=bool(info.rotation % 180))
    timeline.frame_rate_fraction = [(frame, ratio_text(rate, "/")) for frame, rate in rates]
    whole, _ = timeline.describe(range(frames.count), records["time"], (info.width, info.height))
    duration = float(records["time"][-1] + durations[-1])
    measured = {
        "frames": frames.count,
        "duration": round(duration, 6),
        "bit_rate": round(8 * packets.total_bytes / duration),
    } | {key: whole[key] for key in _OF_THE_WHOLE}
    warnings = list(_warnings(info, reader, frames, duration))
    return FrameIndex(info.model_copy(update=measured), warnings, records, entries, gradual, timeline)


def _durations(info: SourceInfo, packets: np.ndarray, ordinals: np.ndarray, declared: Changes[Fraction]) -> np.ndarray:
    stamps = timing.frame_stamps(packets, ordinals, info.container)
    stated = packets["duration"].take(ordinals, mode="clip")
    if info.container in ELEMENTARY_FORMATS:  # it has no clock: its timestamps are FFmpeg's guesses
        stamps = np.full_like(stamps, np.nan)
    longest_gap = _LONGEST_BROADCAST_GAP if info.container in BROADCAST_FORMATS else math.inf
    sections = timing.sections(declared, len(ordinals))
    return np.concatenate([timing.frame_durations(stamps[at], stated[at], rate, longest_gap) for at, rate in sections])


def _mark_losses(
    records: np.ndarray, durations: np.ndarray, rates: Changes[Fraction], info: SourceInfo, rejected: list[int]
) -> None:
    """Mark the frame that follows a rejected packet or a hole, unless that is a recording's ragged start or end."""
    by_packet = np.argsort(records["packet"], kind="stable")
    following = np.searchsorted(records["packet"][by_packet], rejected)
    records["damaged"][by_packet[following[(following > 1) & (following < len(records))]]] = True
    if info.codec in MPEG_CODECS and info.container in BROADCAST_FORMATS:
        gaps = np.concatenate([timing.gaps(durations[at]) for at, _ in timing.sections(rates, len(durations))])
        after_gap = np.flatnonzero(gaps[1:-2]) + 2
        records["damaged"][after_gap[records["type"][after_gap] != b"I"]] = True


def _mark_cuts(records: np.ndarray, transitions: list[Transition]) -> list[Transition]:
    """Mark the cuts, and return the gradual ones. A picture that breaks up or recovers is no cut, however abrupt."""
    intact = undamaged_frames(records["type"].tobytes().decode(), np.flatnonzero(records["damaged"]).tolist())
    kept = [one for one in transitions if intact[one.frame - 1] and intact[one.frame]]
    records["cut"][[one.frame for one in kept]] = True
    return [one for one in kept if one.first < one.last]


def damage_warnings(damaged: list[int]) -> Iterator[str]:
    if len(damaged) == 1:
        yield f"frame {damaged[0]} is damaged; the picture may be wrong from there to the next I-frame"
    elif damaged:
        yield (
            f"{len(damaged)} frames are damaged, from frame {damaged[0]} to frame {damaged[-1]}; "
            "the picture may be wrong from each to the next I-frame"
        )


def _warnings(info: SourceInfo, reader: Reader, frames: _FrameLog, duration: float) -> Iterator[str]:
    yield from reader.source.warnings
    yield from damage_warnings(np.flatnonzero(frames.arrays()[0]["damaged"]).tolist())
    if frames.first_resize:
        frame, width, height = frames.first_resize
        first_width, first_height = coded_size(info)
        yield (
            f"the frame size changes to {width}x{height} at frame {frame}; "
            f"all frames are scaled to {first_width}x{first_height}"
        )
    if reader.ended_early or _promised_seconds(reader) > 1.05 * duration + 0.5:
        yield f"the file is cut short: the video ends after frame {frames.count - 1}"


def _promised_seconds(reader: Reader) -> float:
    """The stream's length, where the container records it rather than FFmpeg estimating it."""
    stream = reader.stream
    if reader.format in ("mov", "mxf") and stream.duration and stream.time_base:
        return float(stream.duration * stream.time_base)
    if reader.format == "matroska" and len(reader.container.streams) == 1:
        return (reader.container.duration or 0) / av.time_base
    return 0.0
