"""What a video is: the JSON of `vopkit probe` and the manifest's "source"."""

import re
from fractions import Fraction
from typing import Annotated, Literal

from pydantic import BaseModel, Field

Matrix = Literal["bt601", "bt709", "bt2020", "smpte240m", "fcc"]
FieldOrder = Literal["progressive", "top_first", "bottom_first"]
SoundRole = Literal["main", "description", "commentary", "hearing_impaired"]

_RATIO = re.compile("[0-9]{1,20}[:/][1-9][0-9]{0,19}")
_HDR_TRANSFERS = {"smpte2084": "PQ", "arib-std-b67": "HLG"}


class Colour(BaseModel):
    matrix: Matrix
    range: Literal["limited", "full"]
    primaries: str = Field(description="FFmpeg's name, such as bt709 or smpte170m")
    transfer: str = Field(description="FFmpeg's name, such as bt709 or arib-std-b67")
    tagged: bool = Field(description="False if the stream names no matrix, which then follows from the height")

    @property
    def hdr(self) -> str | None:
        """PQ or HLG, or None for standard dynamic range."""
        return _HDR_TRANSFERS.get(self.transfer)


class StreamInfo(BaseModel):
    """One video stream of a file, as its headers describe it."""

    stream: int = Field(description="The number that selects it. Video streams alone are counted, from 0")
    codec: str
    width: int
    height: int
    id: int = Field(description="The container's own id, such as a transport stream's PID")


class AudioStreamInfo(BaseModel):
    """One sound track of a file, as it is at the file's start."""

    stream: int = Field(description="The number that selects it. Sound tracks alone are counted, from 0")
    codec: str
    channels: int = Field(description="0 if the start of the file does not tell")
    sample_rate: int
    language: str | None = Field(description="As the file gives it, usually an ISO 639-2 code", examples=["eng"])
    role: SoundRole = Field(description="`description` is audio description, for viewers who cannot see the picture")
    id: int = Field(description="The container's own id, such as a transport stream's PID")


class ProgrammeInfo(BaseModel):
    """One programme of a transport stream."""

    number: int
    name: str | None = Field(description="The DVB service name")
    streams: Annotated[list[int], Field(fail_fast=True)] = Field(description="Which of `streams` are its own")
    audio_streams: Annotated[list[int], Field(fail_fast=True)] = Field(
        description="Which of `audio_streams` are its own, in the broadcaster's order"
    )


class SourceInfo(BaseModel):
    codec: str
    container: str
    width: int = Field(description="Of the upright frame, not stretched by the sample aspect ratio")
    height: int
    frames: int | None = Field(description="Null until the video is indexed")
    frame_rate: float = Field(description="Measured once the video is indexed; until then what the headers say")
    frame_rate_fraction: str = Field(examples=["30000/1001"])
    duration: float | None = Field(description="Seconds. Null until the video is indexed, as headers are often wrong")
    sample_aspect_ratio: str = Field(description="Of an upright pixel", examples=["64:45"])
    display_aspect_ratio: str = Field(examples=["16:9"])
    rotation: int = Field(description="Degrees clockwise by which the coded picture is turned to stand upright")
    mirrored: bool = Field(description="Whether the turned picture is then flipped from left to right")
    field_order: FieldOrder
    pixel_format: str
    colour: Colour
    bit_rate: int | None = Field(description="Of the video stream, in bits a second. Null until the video is indexed")
    size_bytes: int
    checksum: str | None = Field(description="The file's SHA-256 in hexadecimal. Null until the video is indexed")
    stream: int = Field(description="Which of `streams` this describes")
    streams: Annotated[list[StreamInfo], Field(fail_fast=True)]
    audio_streams: Annotated[list[AudioStreamInfo], Field(fail_fast=True)] | None = Field(
        default=None, description="Null for a video that an earlier version of vopkit probed"
    )
    programmes: Annotated[list[ProgrammeInfo], Field(fail_fast=True)] = Field(
        default=[], description="Empty unless the file is a transport stream"
    )
    timecode: str | None = Field(
        default=None,
        description="Of the first frame; in a manifest, of the job's. A semicolon marks drop-frame",
        examples=["10:00:00:00"],
    )
    timecode_rate: int | None = Field(default=None, description="How many frames the timecode counts in a second")
    title: int | None = Field(None, description="Which title of a DVD this describes")

    def is_possible(self) -> bool:
        """Tell whether a description that was read from a file has a size and ratios that can be calculated with."""
        has_ratios = is_ratio(self.frame_rate_fraction, "/") and is_ratio(self.sample_aspect_ratio)
        return has_ratios and 0 < self.width < 2**31 and 0 < self.height < 2**31

    @property
    def rate(self) -> Fraction:
        """Frames a second, exactly."""
        return Fraction(self.frame_rate_fraction)

    @property
    def pixel_aspect(self) -> Fraction:
        """The width of an upright pixel over its height."""
        return Fraction(self.sample_aspect_ratio.replace(":", "/"))


def is_ratio(text: str, separator: str = ":") -> bool:
    """Tell whether `ratio_text` can have written this."""
    return separator in text and _RATIO.fullmatch(text) is not None


def ratio_text(ratio: Fraction, separator: str = ":") -> str:
    return f"{ratio.numerator}{separator}{ratio.denominator}"
