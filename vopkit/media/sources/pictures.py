"""A sequence of pictures as a YUV4MPEG2 stream whose frames are made when they are read.

Pillow decodes the pictures, so FFmpeg sees only raw frames of one size, and any frame is reached at once.
"""

import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np

from vopkit.errors import InputError, LimitError
from vopkit.limits import Limits
from vopkit.media.images import opened_image, stem_of, upright_rgb
from vopkit.media.source import SourceInfo, ratio_text
from vopkit.media.sources.base import Checksum, Source
from vopkit.media.sources.files import File, JoinedFile, ReadAt, joined, read_span
from vopkit.media.sources.listing import Listing
from vopkit.media.zips import shown

CONTAINER = "pictures"

_DEFAULT_RATE = 25
_NTSC_RATES = [Fraction(n * 1000, 1001) for n in (24, 30, 48, 60, 120)]
_NTSC_ROUNDING = 0.005  # as in 23.98
_MOST_BYTES_A_PIXEL = 8  # 16-bit RGBA, not compressed
_MOST_METADATA_BYTES = 16 << 20
_FRAME_MARKER = b"FRAME\n"

# From R, G and B to BT.709's Y, Cb and Cr in full range, which keeps every level of grey.
_LUMA = np.array([0.2126, 0.7152, 0.0722])
_TO_YCBCR = np.array([[*_LUMA, 0], [*((0, 0, 1) - _LUMA) / 1.8556, 128], [*((1, 0, 0) - _LUMA) / 1.5748, 128]])


class PictureSequence(Source):
    """The pictures of a listing, one to a frame."""

    container_options = (("probesize", "32"),)  # the header says all, and each frame read ahead is a picture decoded
    decoder_options = (("colorspace", "bt709"), ("color_primaries", "bt709"), ("color_trc", "iec61966-2-1"))

    def __init__(self, path: Path, listing: Listing, frame_rate: float | None) -> None:
        super().__init__(path)
        self._limits = Limits()
        self._limits.check_frame_count(len(listing.files))
        self.files, self._file_bytes, self._others = listing.files, listing.file_bytes, listing.others
        self._rate = _exact_rate(frame_rate or _DEFAULT_RATE)
        self._findings: dict[str, str] = {}  # with the first picture that each is about
        first, self._codec = self._decode(self.files[0])
        self._height, self._width = first.shape[:2]
        self._first_frame = _raw_frame(first)  # kept, since FFmpeg reads it at every opening
        rate = ratio_text(self._rate)
        self._header = f"YUV4MPEG2 W{self._width} H{self._height} F{rate} Ip A1:1 C420jpeg XCOLORRANGE=FULL\n".encode()

    @property
    def warnings(self) -> list[str]:
        return self._listing_warnings + [f"{name} {finding}" for finding, name in list(self._findings.items())]

    @cached_property
    def _listing_warnings(self) -> list[str]:
        """They are worked out on demand, since that takes longer than all that a probe does."""
        warnings = list(_naming_warnings(self.files))
        if self._others:
            rest = f" and {len(self._others) - 1} more are" if self._others[1:] else " is"
            warnings.append(f"{shown(min(self._others))}{rest} left out: only the folder's own pictures are frames")
        return warnings

    @property
    def size_bytes(self) -> int:
        return len(self._header) + len(self.files) * len(self._first_frame)

    def open(self) -> io.RawIOBase:
        return JoinedFile([len(self._header)] + [len(self._first_frame)] * len(self.files), self._open_part)

    @contextmanager
    def checksum(self) -> Iterator[Checksum]:
        """The checksum is that of the pictures' files in order, which need no decoding."""
        with joined(self.files) as file:
            yield Checksum(file, Fraction(self._file_bytes, self.size_bytes))

    def describe(self, info: SourceInfo) -> SourceInfo:
        known = {
            "container": CONTAINER,
            "codec": self._codec,
            "streams": [stream.model_copy(update={"codec": self._codec}) for stream in info.streams],
            "size_bytes": self._file_bytes,
            "frame_rate": float(self._rate),
            "frame_rate_fraction": ratio_text(self._rate, "/"),
        }
        return info.model_copy(update=known)

    def is_described_by(self, info: SourceInfo) -> bool:
        return info.rate == self._rate

    def check_unchanged(self, info: SourceInfo) -> None:
        if (len(self.files), self._file_bytes) != (info.frames, info.size_bytes):
            raise InputError("the pictures have changed since they were indexed")

    @contextmanager
    def _open_part(self, part: int) -> Iterator[ReadAt]:
        data = self._frame(part - 1) if part else self._header
        yield lambda position, size: data[position : position + size]

    def _frame(self, number: int) -> bytes:
        if number == 0:
            return self._first_frame
        rgb, _ = self._decode(self.files[number])
        if rgb.shape[:2] != (self._height, self._width):
            raise InputError(
                f"the picture {self.files[number]} is {rgb.shape[1]}x{rgb.shape[0]} but the first, {self.files[0]}, "
                f"is {self._width}x{self._height}; all frames must have one size"
            )
        return _raw_frame(rgb)

    def _decode(self, file: File) -> tuple[np.ndarray, str]:
        """A picture as (height, width, 3) sRGB, and the name of its format."""
        name, limits = f"the picture {file}", self._limits
        if file.size > limits.max_frame_width * limits.max_frame_height * _MOST_BYTES_A_PIXEL + _MOST_METADATA_BYTES:
            raise LimitError(f"{name} has {file.size:,} bytes, too many for any frame within the limit on its size")
        with joined([file]) as opened, opened_image(read_span(opened, 0, file.size), name) as image:
            try:
                limits.check_frame_size(*image.size)
            except LimitError as error:
                raise LimitError(f"{name}: {error}") from None
            codec = "jpeg" if image.format == "MPO" else str(image.format).lower()  # a camera's JPEG with a preview
            if codec != "jpeg" and getattr(image, "is_animated", False):
                self._findings.setdefault("holds several images; only the first of each file is a frame", name)
            rgb, is_transparent = upright_rgb(image)
        if is_transparent:
            self._findings.setdefault("has transparency; all that is transparent is put on white", name)
        return rgb, codec


def _exact_rate(rate: float) -> Fraction:
    """29.97 and its like stand for the rates of NTSC."""
    near = (exact for exact in _NTSC_RATES if abs(exact - rate) < _NTSC_ROUNDING)
    return next(near, Fraction(rate).limit_denominator(1001))


def _raw_frame(rgb: np.ndarray) -> bytes:
    luma, *chroma = cv2.split(cv2.transform(rgb, _TO_YCBCR))
    height, width = luma.shape
    even = (cv2.copyMakeBorder(plane, 0, height % 2, 0, width % 2, cv2.BORDER_REPLICATE) for plane in chroma)
    halved = (cv2.resize(plane, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA) for plane in even)
    return _FRAME_MARKER + b"".join(plane.tobytes() for plane in (luma, *halved))


def _naming_warnings(files: Sequence[File]) -> Iterator[str]:
    """Point out names that suggest a stray, missing or doubled picture."""
    stems = [stem_of(file.name) for file in files]
    patterns = [re.sub("[0-9]+", "0", stem) for stem in stems]
    usual = Counter(patterns).most_common(1)[0][0]
    if not any("0" in pattern for pattern in patterns):
        return
    alike = [place for place, pattern in enumerate(patterns) if pattern == usual]
    if len(alike) < len(files):
        odd = next(place for place, pattern in enumerate(patterns) if pattern != usual)
        yield f"{files[odd]} is not named like {files[alike[0]]}; it is taken all the same, as frame {odd}"
    numbers = [[int(run) for run in re.findall("[0-9]+", stems[place])] for place in alike]
    gaps, repeats = [], []
    for (before, earlier), (after, later) in pairwise(zip(alike, numbers, strict=True)):
        steps = [second - first for first, second in zip(earlier, later, strict=True) if first != second]
        if not steps:
            repeats.append((before, after))
        elif steps[0] > 1:
            gaps.append((before, after))
    if gaps:
        where = "a gap" if len(gaps) == 1 else f"{len(gaps)} gaps, the first"
        before, after = gaps[0]
        yield f"the pictures' numbers have {where} between {files[before]} and {files[after]}; no frame fills a gap"
    if repeats:
        yield f"{files[repeats[0][0]]} and {files[repeats[0][1]]} have the same number; each is a frame of its own"
