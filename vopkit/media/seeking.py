"""Reaching a frame exactly, in containers whose own seeking lands only somewhere near.

Nothing is taken on trust. The entry point's packet is recognised by its checksum, and each picture decoded
from there by its fingerprint. Where either fails, decoding starts again further back, and in the end from
the start of the file.
"""

import zlib
from collections.abc import Generator, Iterator
from itertools import chain, dropwhile, islice
from pathlib import Path

import av
import numpy as np

from vopkit.errors import InputError
from vopkit.limits import Limits
from vopkit.media.index import ABSENT, FrameIndex
from vopkit.media.pictures import coded_planes, fingerprint
from vopkit.media.reader import Reader

_STEPS_BACK = (0, 1, 4)  # in entry points
_SPARE_PACKETS = 600  # how much earlier than asked a seek may land

Decoded = tuple[int, av.VideoFrame, list[np.ndarray]]  # the frame's number, its picture and its coded planes


def place_of(packet: av.Packet, reader: Reader) -> int:
    place = packet.pos if reader.seeks_by_byte else packet.pts if packet.pts is not None else packet.dts
    return ABSENT if place is None else place


def decode_range(path: Path, index: FrameIndex, limits: Limits, start: int, end: int) -> Generator[Decoded, None, None]:
    """Frames `start` to `end - 1`, as a decode from the start of the file gives them."""
    steps_back = iter(_STEPS_BACK)
    while start < end:
        step = next(steps_back, len(index.entries))
        entry = int(np.searchsorted(index.entry_points, start, side="right")) - 1 - step
        with Reader(path, limits) as reader:
            reader.select(index.info.stream, vectors=True)
            for number, picture in _pictures_from(reader, index, entry):
                if number < start:
                    continue
                planes = coded_planes(picture, index.info)
                # Concealment can depend on all that was decoded before: that is not worth a decode from the start.
                excused = entry < 0 or (step == _STEPS_BACK[-1] and not index.trusted[number])
                if not excused and fingerprint(planes[0]) != index.records["fingerprint"][number]:
                    break
                yield number, picture, planes
                start = number + 1
                if start == end:
                    return
                if step == 0:
                    continue
                if entry >= 0 and index.trusted[number]:
                    steps_back = iter(_STEPS_BACK[1:])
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
    """The packets from an entry point's on, or none if it cannot be found."""
    target, ordinals = index.entries[entry], index.records["packet"]
    for step in _STEPS_BACK:
        if step > entry:
            break
        landing = index.entries[entry - step]
        if reader.seek(int(landing["approach"])):
            packets = reader.packets()
            distance = max(int(ordinals[target["frame"]] - ordinals[landing["frame"]]), 0)
            for packet in islice(packets, distance + _SPARE_PACKETS):
                if _is_entry(packet, reader, target):
                    return chain([packet], packets)
    return iter(())


def _is_entry(packet: av.Packet, reader: Reader, entry: np.void) -> bool:
    place = place_of(packet, reader)  # tells the identical packets of a still picture apart
    same_place = place == entry["place"] or ABSENT in (place, entry["place"])
    return bool(same_place and zlib.crc32(packet) == entry["crc"])
