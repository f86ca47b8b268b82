"""The interface through which every video is read, and its plainest case: one file."""

import hashlib
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from functools import cached_property
from pathlib import Path

from vopkit.errors import InputError
from vopkit.media.source import SourceInfo
from vopkit.media.sources.files import File

_CHUNK = 1 << 20


class Checksum:
    """The SHA-256 of a source, taken just behind the demuxer while those bytes are still in the page cache."""

    def __init__(self, file: io.RawIOBase, scale: Fraction = Fraction(1)) -> None:
        """`scale` is the length of `file` over that of what the demuxer reads, in which positions are counted."""
        self._file, self._scale = file, scale
        self.digest = hashlib.sha256()
        self.position = 0

    def read_to(self, position: int) -> None:
        self.position = max(self.position, position)
        while chunk := self._file.read(min(int(self.position * self._scale) - self._file.tell(), _CHUNK)):
            self.digest.update(chunk)


class Source:
    """A video as one seekable run of bytes, which is all that FFmpeg is ever given. This one is a plain file."""

    container_options: tuple[tuple[str, str], ...] = ()
    decoder_options: tuple[tuple[str, str], ...] = ()

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files: Sequence[File] = []  # what a folder or a zip holds of it

    @cached_property
    def warnings(self) -> list[str]:
        return []

    @property
    def size_bytes(self) -> int:
        """The length of what `open` gives."""
        return self.path.stat().st_size

    def open(self) -> io.RawIOBase:
        """Open the bytes for one thread. Any number may be open at once."""
        try:
            if not self.path.is_file():
                raise InputError("the video is not a file" if self.path.exists() else "the video file does not exist")
            if self.size_bytes == 0:
                raise InputError("the video file is empty")
            return io.FileIO(self.path)
        except OSError as error:
            raise InputError(f"the video file cannot be read: {error.strerror}") from None

    def for_probing(self) -> "Source":
        """The source as a probe reads it, which needs only its first pictures."""
        return self

    @contextmanager
    def checksum(self) -> Iterator[Checksum]:
        with self.open() as file:
            yield Checksum(file)

    def describe(self, info: SourceInfo) -> SourceInfo:
        """Correct what FFmpeg says of the bytes with what only the source knows."""
        return info

    def is_described_by(self, info: SourceInfo) -> bool:
        """Whether `info` was made with this source's choices, such as its title."""
        return True

    def check_unchanged(self, info: SourceInfo) -> None:
        if self.path.is_file() and self.size_bytes != info.size_bytes:
            raise InputError("the video file has changed since it was indexed")
