"""manifest.json: what a package holds, where it came from, and what happened on the way."""

import json
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, FailFast, Field, ValidationError, model_validator

from vopkit.errors import InputError, LimitError, quoted
from vopkit.media.source import SourceInfo

FORMAT = "vopkit-package"
VERSION = 1
FILE_NAME = "manifest.json"

_MOST_VALUES = 5_000_000


class Event(BaseModel):
    frame: int
    object: int | None
    kind: Literal["lost", "found", "cut", "damaged"]
    first: int | None = Field(
        default=None, exclude_if=lambda frame: frame is None, description="Only of a cut that is a dissolve or a fade."
    )
    last: int | None = Field(default=None, exclude_if=lambda frame: frame is None, description="Included.")


Reason = Literal["area_jump", "new_island", "overlap", "loss", "low_confidence", "found_in_shot"]


class Check(BaseModel):
    """A stretch of frames in which a person should look at an object's mask."""

    object: int
    first: int
    last: int  # included
    reason: Reason


class ObjectSummary(BaseModel):
    id: int
    label: str | None
    colour: str | None = None
    prompt_frames: list[int]
    score: float | None = None  # from 0 to 1, how clearly `auto` found it
    first_frame: int | None = None
    last_frame: int | None = None
    frames: int = 0  # in how many it is seen


class LayerSummary(BaseModel):
    file: str
    object: int | None  # None is the background


def layer_file(object_id: int | None) -> str:
    return "background.m4v" if object_id is None else f"objects/{object_id}.m4v"


class Manifest(BaseModel):
    format: str = FORMAT
    version: int = VERSION
    software: str
    source: SourceInfo
    settings: dict[str, Any]
    objects: list[ObjectSummary]
    layers: list[LayerSummary]  # the MPEG-4 streams, each to be drawn over those before it
    events: list[Event]
    checks: list[Check] = []  # the first release wrote none
    warnings: list[str]
    # An export reads these two. The first repeats those of `warnings` that would not apply to other outputs.
    output_warnings: list[str] = Field(default=[], exclude_if=lambda warnings: not warnings)
    given_mattes: bool = Field(default=False, exclude_if=lambda given: not given)  # the masks came as soft mattes


class _Settings(BaseModel):
    start: int = Field(ge=0, lt=2**31)
    end: int = Field(lt=2**31)
    outputs: Annotated[list[str], FailFast()]
    grow: float = Field(0, ge=-64, le=64)
    feather: float = Field(0, ge=0, le=64)


class _Object(BaseModel):
    id: int = Field(ge=1, le=255)


class _Layer(BaseModel):
    object: int | None = Field(ge=1, le=255)


class _Essentials(BaseModel):
    """What reading a package relies on. The rest is left alone, since a later release may add to it."""

    settings: _Settings
    source: SourceInfo
    objects: Annotated[list[_Object], FailFast(), Field(max_length=255)]
    layers: Annotated[list[_Layer], FailFast(), Field(max_length=256)] = []
    warnings: Annotated[list[str], FailFast()]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.settings.end <= self.settings.start or not self.source.is_possible():
            raise ValueError("it describes no possible video")
        return self


def read_manifest(text: bytes, package: str) -> dict[str, Any]:
    """Parse the manifest of the package with this name, and check what reading the package relies on."""
    if sum(map(text.count, (b",", b"[", b"{"))) > _MOST_VALUES:
        raise LimitError(f"the manifest of {package} is past the limit of {_MOST_VALUES:,} values")
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{package} is not a vopkit package: {error}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{package} is not a vopkit package: its manifest is another program's")
    if content.get("version") != VERSION:
        raise InputError(f"the package has version {quoted(content.get('version'))}; upgrade vopkit to read it")
    if not (isinstance(content.get("settings"), dict) and {"start", "end", "outputs"} <= set(content["settings"])):
        raise InputError(f"the package {package} is damaged: its manifest lacks its settings")
    try:
        _Essentials.model_validate(content, strict=True)
    except ValidationError as error:
        mistake = error.errors()[0]
        key, cause = ".".join(map(str, mistake["loc"])), mistake["msg"].removeprefix("Value error, ").lower()
        raise InputError(f"the manifest of {package} is damaged: {key}{': ' * bool(key)}{cause}") from None
    return content
