"""The frame index: what one decoding pass learnt about every frame, and where decoding can start."""

import struct
import zlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from pydantic import BaseModel, ValidationError

from vopkit.errors import InputError
from vopkit.media.frame import UNKNOWN_REFERENCE
from vopkit.media.source import SourceInfo
from vopkit.media.timeline import PropertyChanges
from vopkit.media.video.shots import Transition

FRAME_PICTURE = 3  # MPEG-2's picture_structure for a picture that holds both fields
ABSENT = np.iinfo(np.int64).min  # a position that the container does not give

RECORD = np.dtype(
    [
        ("time", "<f8"),
        ("packet", "<i4"),  # the ordinal of the packet that holds the frame
        ("fingerprint", "<u4"),
        ("type", "S1"),
        ("structure", "u1"),
        ("damaged", "?"),
        ("cut", "?"),
    ]
)
# An intact I-frame in a key packet.
ENTRY = np.dtype(
    [
        ("frame", "<i4"),
        ("crc", "<u4"),  # of the packet
        ("position", "<i8"),  # of the packet in the file, or ABSENT
        ("approach", "<i8"),  # where to seek: a byte position or a timestamp a little earlier
    ]
)

_LONGEST_SECONDS = 1e30
_MAGIC = b"VKIX"
_VERSION = 2  # version 1 differs only in its summary, which ends at the warnings
_PREAMBLE = struct.Struct("<4sHIII")  # magic, version, bytes of summary, records, entries


class _Summary(BaseModel):
    info: SourceInfo
    warnings: list[str]
    gradual: list[Transition] = []
    timeline: PropertyChanges = PropertyChanges()


@dataclass(frozen=True, eq=False)
class FrameIndex:
    info: SourceInfo
    warnings: list[str]
    records: np.ndarray  # a RECORD for each frame
    entries: np.ndarray  # ENTRY rows, by rising frame
    gradual: list[Transition] = field(default_factory=list)  # the cuts that are dissolves or fades
    timeline: PropertyChanges = field(default_factory=PropertyChanges)

    def __len__(self) -> int:
        return len(self.records)

    @cached_property
    def times(self) -> np.ndarray:
        """Seconds from the first frame, strictly rising."""
        return self.records["time"].copy()

    @cached_property
    def durations(self) -> np.ndarray:
        """Seconds for which each frame is shown. They add up to the video's duration."""
        return np.diff(self.times, append=self.info.duration or 0.0)

    @cached_property
    def picture_types(self) -> str:
        """I, P or B for each frame."""
        return self.records["type"].tobytes().decode("ascii")

    @cached_property
    def damaged(self) -> list[int]:
        """The frames in which the decoder concealed errors, or before which data is missing."""
        return np.flatnonzero(self.records["damaged"]).tolist()

    @cached_property
    def cuts(self) -> list[int]:
        """The first frame of each shot after the first."""
        return np.flatnonzero(self.records["cut"]).tolist()

    @cached_property
    def transitions(self) -> list[Transition]:
        """Each of `cuts` with its extent."""
        gradual = {one.frame: one for one in self.gradual}
        return [gradual.get(cut, Transition(cut, cut, cut)) for cut in self.cuts]

    def describe(self, frames: range) -> tuple[SourceInfo, list[str]]:
        """The source as it is in some frames, and warnings about what changes within them."""
        values, warnings = self.timeline.describe(frames, self.times, (self.info.width, self.info.height))
        return self.info.model_copy(update=values), warnings

    @cached_property
    def entry_points(self) -> np.ndarray:
        """The frames at which decoding can start, besides the start of the file."""
        return self.entries["frame"].copy()

    @cached_property
    def trusted(self) -> np.ndarray:
        """For each frame, whether neither it nor anything that it is predicted from is damaged."""
        return undamaged_frames(self.picture_types, self.damaged)

    def references(self, frame: int) -> tuple[int, int]:
        """The I- or P-frames before and after a frame from which MPEG-1, 2 and 4 predict it, if they are there."""
        types, packets = self.picture_types, self.records["packet"]
        if types[frame] == "I":
            return UNKNOWN_REFERENCE, UNKNOWN_REFERENCE
        past, future = frame - 1, frame + 1
        while past >= 0 and types[past] == "B":
            past -= 1
        while future < len(types) and types[future] == "B":
            future += 1
        # A reference is coded before the frames that use it. If this one is not, the true one was lost.
        has_future = future < len(types) and packets[future] < packets[frame]
        return past if past >= 0 else UNKNOWN_REFERENCE, future if has_future else UNKNOWN_REFERENCE

    def to_bytes(self) -> bytes:
        described = _Summary(info=self.info, warnings=self.warnings, gradual=self.gradual, timeline=self.timeline)
        summary = described.model_dump_json().encode()
        preamble = _PREAMBLE.pack(_MAGIC, _VERSION, len(summary), len(self.records), len(self.entries))
        body = preamble + summary + self.records.tobytes() + self.entries.tobytes()
        return body + _checksum(body)

    @classmethod
    def from_bytes(cls, data: bytes) -> "FrameIndex":
        if len(data) < _PREAMBLE.size or not data.startswith(_MAGIC):
            raise InputError("this is not a vopkit frame index")
        _, version, summary_size, frames, entries = _PREAMBLE.unpack_from(data)
        if not 1 <= version <= _VERSION:
            raise InputError(f"the frame index has version {version}, but this vopkit reads up to version {_VERSION}")
        records_at = _PREAMBLE.size + summary_size
        entries_at = records_at + frames * RECORD.itemsize
        end = entries_at + entries * ENTRY.itemsize
        if data[end:] != _checksum(data[:end]):
            raise InputError("the frame index is cut short or damaged")
        try:
            summary = _Summary.model_validate_json(data[_PREAMBLE.size : records_at])
        except ValidationError:
            raise InputError("the frame index does not describe a video") from None
        index = cls(
            summary.info,
            summary.warnings,
            np.frombuffer(data, RECORD, frames, records_at),
            np.frombuffer(data, ENTRY, entries, entries_at),
            summary.gradual,
            summary.timeline,
        )
        if not index._is_possible():
            raise InputError("the frame index does not describe a video")
        return index

    def _is_possible(self) -> bool:
        """A checksum shows only that the bytes are as they were written."""
        return bool(
            len(self)
            and self.info.is_possible()
            and self.timeline.is_possible(len(self))
            and np.isin(self.records["type"], [b"I", b"P", b"B"]).all()
            and (np.abs(np.append(self.records["time"], self.info.duration or 0)) < _LONGEST_SECONDS).all()
            and ((self.entries["frame"] >= 0) & (self.entries["frame"] < len(self))).all()
        )


def undamaged_frames(picture_types: str, damaged: list[int]) -> np.ndarray:
    """Damage lasts to the next I-frame, and reaches back to the B-frames that are predicted from a damaged frame."""
    intact = np.ones(len(picture_types), bool)
    for frame in damaged:
        first, end = frame, picture_types.find("I", frame + 1)
        while picture_types[frame] != "B" and first > 0 and picture_types[first - 1] == "B":
            first -= 1
        intact[first : end if end >= 0 else None] = False
    return intact


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")
