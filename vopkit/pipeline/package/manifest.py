"""manifest.json: what a package holds, where it came from, and what happened on the way."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from vopkit.media.source import SourceInfo

FORMAT = "vopkit-package"
VERSION = 1
FILE_NAME = "manifest.json"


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
