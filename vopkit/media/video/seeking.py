"""Reaching a frame exactly, in containers whose own seeking lands only somewhere near.

Nothing is taken on trust. The entry point's packet is recognised by its checksum, and each picture decoded
from there by its fingerprint. Where either fails, decoding starts again further back, and in the end from
the start of the file.
"""

import zlib
from collections.abc import Generator, Iterator
from itertools import chain, dropwhile, islice

import av
import numpy as np

from vopkit.errors import InputError
from vopkit.limits import Limits
from vopkit.media.sources.base import Source
from vopkit.media.video.conversion import coded_planes, fingerprint
from vopkit.media.video.frame_index import ABSENT, FrameIndex
from vopkit.media.video.reader import Reader

_STEPS_BACK = (0, 1, 4)  # in entry points
_SPARE_PACKETS = 600  # how much earlier than asked a seek may land

Decoded = tuple[int, av.VideoFrame, list[np.ndarray]]  # the frame's number, its picture and its coded planes


def position_of(packet: av.Packet) -> int:
    return ABSENT if packet.pos is None else packet.pos


def decode_range(
    source: Source, index: FrameIndex, limits: Limits, start: int, end: int
) -> Generator[Decoded, None, None]:
    """Frames `start` to `end - 1`, as a decode from the start of the file gives them."""
    failures = 0
    while start < end:
        nearest = int(np.searchsorted(index.entry_points, start, side="right")) - 1
        entry = nearest - _STEPS_BACK[failures] if failures < len(_STEPS_BACK) else -1
        # Concealment can depend on all that was decoded before, but is not worth a decode from the start.
        excuse_damage = failures == len(_STEPS_BACK) - 1
        failures += 1
        with Reader(source, limits) as reader:
            reader.select(index.info.stream, vectors=True)
            for number, picture in _pictures_from(reader, index, entry):
                if number < start:
                    continue
                planes = coded_planes(picture, index.info)
                excused = entry < 0 or (excuse_damage and not index.trusted[number])
                if not excused and fingerprint(planes[0]) != index.records["fingerprint"][number]:
                    break
                yield number, picture, planes
                start, failures = number + 1, 1
                if start == end:
                    return
        if entry < 0:
            raise InputError(f"the video file has changed since it was indexed: frame {start} is gone")


def _pictures_from(reader: Reader, index: FrameIndex, entry: int) -> Iterator[tuple[int, av.VideoFrame]]:
    """Numbered pictures from an entry point on (from the start if `entry` is negative), while they match the index."""
    if entry < 0:
        yield from enumerate(reader.decode(reader.packets()))
        return
    first, ordinals = int(index.entry_points[entry]), index.records["packet"]
    pictures = reader.decode(_packets_from(reader, index, entry), int(ordinals[first]))
    # An open GOP's leading B-frames come out first, if at all, and are wrong.
    wanted = dropwhile(lambda picture: picture.pts in ordinals[max(first - 32, 0) : first], pictures)
    for number, picture in zip(range(first, len(index)), wanted, strict=False):
        if picture.pts != ordinals[number]:
            return
        yield number, picture


def _packets_from(reader: Reader, index: FrameIndex, entry: int) -> Iterator[av.Packet]:
    """The packets from an entry point's on."""
    target, ordinals = index.entries[entry], index.records["packet"]
    ordinal = int(ordinals[target["frame"]])
    for landing in (index.entries[entry - step] for step in _STEPS_BACK if step <= entry):
        if reader.seek(int(landing["approach"])):
            packets = reader.packets()
            for packet in islice(packets, max(ordinal - int(ordinals[landing["frame"]]), 0) + _SPARE_PACKETS):
                if _is_entry(packet, target):
                    return chain([packet], packets)
    reader.rewind()  # a file without its seek table: counting packets is still far quicker than decoding them
    return islice(reader.packets(), ordinal, None)


def _is_entry(packet: av.Packet, entry: np.void) -> bool:
    position = position_of(packet)  # tells the identical packets of a still picture apart
    same_position = position == entry["position"] or ABSENT in (position, entry["position"])
    return bool(same_position and zlib.crc32(packet) == entry["crc"])
