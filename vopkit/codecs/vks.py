"""The `.vks` container: a header, then groups of frames that decode alone, each part with a checksum.

docs/formats/vks.md specifies the bytes. What a group's payload means is up to the codec.
"""

import bisect
import importlib
import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple, Protocol

import numpy as np

from vopkit.codecs import SHAPE_CODECS
from vopkit.codecs.outlines import Rings
from vopkit.errors import InputError, LimitError
from vopkit.limits import Limits

MAGIC = b"\x89VKS"
VERSION = 1
_GROUP_FRAMES = 250
GROUP_BYTES = 4 << 20  # a group ends with the frame that takes it past this, which bounds memory

_HEADER = struct.Struct("<4sBBHHId")  # magic, version, codec, width, height, first frame, max error
_WORD = struct.Struct("<I")
_END = b"\0"  # a group of no frames
_MAX_BYTES_PER_PIXEL = 64


class GroupEncoder(Protocol):
    """The encoder of one group of frames. It codes the first frame without reference to any other."""

    def add(self, labels: np.ndarray) -> None:
        """Code the next frame, a C-contiguous (height, width) uint8 label map in which 0 is background."""

    @property
    def size(self) -> int:
        """The number of bytes coded so far, by which the container decides when to end the group."""

    def finish(self) -> bytes:
        """Return the payload of all the frames added. The container calls this once, after at least one frame."""


class ShapeCodec(Protocol):
    """What the package of a shape codec offers to the container.

    To add a codec, make a package `vopkit.codecs.<name>` with these two names, and give it a number in `SHAPE_CODECS`.
    A codec of polygons may also offer `decode_rings(payload, width, height, frames)`, which yields each frame's
    `Rings`.

    Example:
        >>> from vopkit.codecs import lossless as codec
        >>> labels = np.eye(4, 6, dtype=np.uint8)
        >>> encoder = codec.new_encoder(6, 4, 0.0, False)
        >>> encoder.add(labels)
        >>> encoder.add(2 * labels)
        >>> (second,) = codec.decode_group(encoder.finish(), 6, 4, 2, 1)
        >>> np.array_equal(second, 2 * labels)
        True
    """

    def new_encoder(self, width: int, height: int, max_error: float, intra: bool) -> GroupEncoder:
        """Start a group of frames. An encoder's class can serve as this function.

        Args:
            width: The frame's width in pixels.
            height: The frame's height in pixels.
            max_error: How far a decoded outline may lie from the true one, in pixels, as `bound.py` defines it.
            intra: Whether to code every frame without prediction from the one before.
        """

    def decode_group(self, payload: bytes, width: int, height: int, frames: int, skip: int) -> Iterator[np.ndarray]:
        """Yield a group's frames as (height, width) uint8 label maps.

        Args:
            payload: What the group's encoder returned from `finish`.
            width: The frame's width in pixels.
            height: The frame's height in pixels.
            frames: The number of frames in the group.
            skip: The number of frames to leave out at the start.

        Raises:
            InputError: The payload is not one that the encoder can have written.
        """


class ShapeWriter:
    """Writes label maps as a `.vks` file. Until `close` is called, the file reads as cut short.

    Args:
        stream: Where the file is written. It need not be seekable.
        width: The frame's width in pixels.
        height: The frame's height in pixels.
        codec: One of the names in `SHAPE_CODECS`.
        max_error: How far a decoded outline may lie from the true one, in pixels. The lossless codec ignores it.
        intra: Whether to code every frame without prediction from the one before.
        first_frame: The number that the first frame has in its video.

    Example:
        >>> stream = io.BytesIO()
        >>> writer = ShapeWriter(stream, 3, 2, codec="lossless", first_frame=10)
        >>> writer.add(np.array([[0, 1, 1], [0, 2, 0]], np.uint8))
        >>> writer.close()
        >>> ShapeReader(io.BytesIO(stream.getvalue())).label_map(10).tolist()
        [[0, 1, 1], [0, 2, 0]]
    """

    def __init__(
        self,
        stream: BinaryIO,
        width: int,
        height: int,
        *,
        codec: str = "vertex",
        max_error: float = 1.5,
        intra: bool = False,
        first_frame: int = 0,
    ) -> None:
        if codec not in SHAPE_CODECS:
            raise InputError(f"there is no shape codec {codec!r}; choose from {', '.join(SHAPE_CODECS)}")
        self._limits = Limits()
        _check_header(width, height, first_frame, max_error, self._limits)
        if codec == "lossless":
            max_error = 0
        self._stream = stream
        self._shape = (height, width)
        self._new_group = lambda: _load(codec).new_encoder(width, height, float(max_error), intra)
        self._group = self._new_group()
        self._frames = self._group_frames = self._checksum = 0
        self._closed = False
        self._write_part(_HEADER.pack(MAGIC, VERSION, SHAPE_CODECS[codec], width, height, first_frame, max_error))

    def add(self, labels: np.ndarray) -> None:
        """Add the next frame: a (height, width) uint8 array of object ids."""
        if self._closed:
            raise ValueError("the shape file is already finished")
        if labels.shape != self._shape or labels.dtype != np.uint8:
            raise InputError(
                f"a label map must be uint8 of shape {self._shape}, not {labels.dtype} of shape {labels.shape}"
            )
        self._limits.check_frame_count(self._frames + 1)
        self._group.add(np.ascontiguousarray(labels))
        self._frames += 1
        self._group_frames += 1
        if self._group_frames == _GROUP_FRAMES or self._group.size > GROUP_BYTES:
            self._write_group()

    def close(self) -> None:
        """Finish the file. The stream stays open."""
        if self._closed:
            return
        self._closed = True
        if self._group_frames:
            self._write_group()
        self._write_part(_END)

    def _write_group(self) -> None:
        payload = self._group.finish()
        self._write_part(bytes([self._group_frames]) + _WORD.pack(len(payload)) + payload)
        self._group, self._group_frames = self._new_group(), 0

    def _write_part(self, part: bytes) -> None:
        # Each checksum continues the last, so parts cannot be dropped, reordered or taken from another file.
        self._checksum = zlib.crc32(part, self._checksum)
        self._stream.write(part + _WORD.pack(self._checksum))


class _GroupEntry(NamedTuple):
    """Where one group of frames lies in the file."""

    first_frame: int
    frames: int
    offset: int  # of the payload
    size: int
    checksum: int  # of the payload alone


class ShapeReader:
    """Reads the label maps of a `.vks` file, in order by iteration or one at a time by `label_map`.

    Opening verifies every checksum, and decodes nothing. `ShapeWriter` has an example.

    Args:
        stream: A seekable stream, positioned at the start of the file.
    """

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._checksum = 0
        limits = Limits()
        self._read_header(limits)
        self.frame_count = 0
        self._groups: list[_GroupEntry] = []
        self._rings: dict[_GroupEntry, list[Rings]] = {}
        while frames := self._read(1)[0]:
            self._groups.append(self._scan_group(frames))
            self.frame_count += frames
            limits.check_frame_count(self.frame_count)
        self._verify()
        if stream.read(1):
            raise _damaged("there are bytes after its end")

    def __iter__(self) -> Iterator[np.ndarray]:
        for group in self._groups:
            yield from self._decode(group, 0)

    def label_maps(self, first: int) -> Iterator[np.ndarray]:
        """Decode the label maps from the frame `first` to the end."""
        for group in self._groups[self._groups.index(self._group_of(first)) :]:
            yield from self._decode(group, max(first - group.first_frame, 0))

    def label_map(self, frame: int) -> np.ndarray:
        """Decode the label map of one frame. Frame numbers start at `first_frame`."""
        group = self._group_of(frame)
        return next(self._decode(group, frame - group.first_frame))

    def rings(self, frame: int) -> Rings:
        """Decode the polygons of one frame. Its whole group is kept, so the neighbouring frames cost nothing."""
        group = self._group_of(frame)
        if group not in self._rings:
            if (decode_rings := getattr(_load(self.codec), "decode_rings", None)) is None:
                raise InputError(f"the shape codec {self.codec} stores no polygons")
            decoded = decode_rings(self._payload(group), self.width, self.height, group.frames)
            self._rings = {group: list(decoded)}
        return self._rings[group][frame - group.first_frame]

    def _group_of(self, frame: int) -> _GroupEntry:
        last = self.first_frame + self.frame_count - 1
        if not self.first_frame <= frame <= last:
            held = f"frames {self.first_frame} to {last}" if self.frame_count else "no frames"
            raise InputError(f"there is no frame {frame}: the shape file holds {held}")
        return self._groups[bisect.bisect_right(self._groups, frame, key=lambda group: group.first_frame) - 1]

    def _read_header(self, limits: Limits) -> None:
        start = self._stream.read(len(MAGIC) + 1)
        if not start or not MAGIC.startswith(start[: len(MAGIC)]):
            raise InputError("this is not a .vks shape file")
        if len(start) > len(MAGIC) and start[-1] != VERSION:
            raise InputError(f"the shape file has version {start[-1]}, and this vopkit reads version {VERSION}")
        self._stream.seek(-len(start), io.SEEK_CUR)
        _, _, number, width, height, first_frame, max_error = _HEADER.unpack(self._read(_HEADER.size))
        self._verify()
        _check_header(width, height, first_frame, max_error, limits)
        names = {number: name for name, number in SHAPE_CODECS.items()}
        if number not in names:
            raise InputError(f"the shape file uses codec number {number}, which this vopkit does not know")
        self.codec: str = names[number]
        self.width: int = width
        self.height: int = height
        self.first_frame: int = first_frame
        self.max_error: float = max_error

    def _scan_group(self, frames: int) -> _GroupEntry:
        (size,) = _WORD.unpack(self._read(_WORD.size))
        if frames > _GROUP_FRAMES or size > GROUP_BYTES + _MAX_BYTES_PER_PIXEL * self.width * self.height:
            raise _damaged("a group of frames claims an impossible size")
        offset, checksum = self._stream.tell(), 0
        for done in range(0, size, GROUP_BYTES):
            checksum = zlib.crc32(self._read(min(GROUP_BYTES, size - done)), checksum)
        self._verify()
        return _GroupEntry(self.first_frame + self.frame_count, frames, offset, size, checksum)

    def _decode(self, group: _GroupEntry, skip: int) -> Iterator[np.ndarray]:
        return _load(self.codec).decode_group(self._payload(group), self.width, self.height, group.frames, skip)

    def _payload(self, group: _GroupEntry) -> bytes:
        self._stream.seek(group.offset)
        payload = self._stream.read(group.size)
        if zlib.crc32(payload) != group.checksum:
            raise _damaged("it changed while it was being read")
        return payload

    def _read(self, size: int) -> bytes:
        data = self._stream.read(size)
        if len(data) < size:
            raise InputError("the shape file is cut short")
        self._checksum = zlib.crc32(data, self._checksum)
        return data

    def _verify(self) -> None:
        expected = self._checksum
        if self._read(_WORD.size) != _WORD.pack(expected):
            raise _damaged("a checksum does not match")
        self._checksum = expected


def _load(codec: str) -> ShapeCodec:
    return importlib.import_module(f"vopkit.codecs.{codec}")


def _check_header(width: int, height: int, first_frame: int, max_error: float, limits: Limits) -> None:
    if width < 1 or height < 1:
        raise InputError(f"the frame size {width}x{height} holds no pixels")
    limits.check_frame_size(width, height)
    if max(width, height) > 0xFFFF:
        raise LimitError(f"the frame size {width}x{height} is past the 65,535 pixels a side that a shape file holds")
    if not 0 <= first_frame <= 0xFFFFFFFF:
        raise InputError(f"a shape file cannot start at frame {first_frame}")
    if not 0 <= max_error < math.inf:
        raise InputError(f"max_error must be a number of pixels, 0 or more, not {max_error}")


def _damaged(reason: str) -> InputError:
    return InputError(f"the shape file is damaged: {reason}")
