"""The job specification that the command line, the API, the studio and the library share.

To add an option, add a field with an `Option` to `JobSpec`, and a keyword of the same name to `vopkit.transcode`.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sized
from contextlib import suppress
from fractions import Fraction
from itertools import takewhile
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
    field_validator,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema

from vopkit.codecs import SHAPE_CODECS
from vopkit.errors import InputError, quoted, shortened
from vopkit.limits import MOST_CLICKS, MOST_CORNERS, MOST_LABEL_CHARACTERS, Limits, check_point_count
from vopkit.pipeline.outputs import DEFAULT_OUTPUTS, OUTPUTS
from vopkit.pipeline.spec.loading import (
    MOST_REPEATED_KEYS,
    REPEATED_KEYS,
    load_json_object,
    paused_collection,
)
from vopkit.pipeline.spec.options import Option
from vopkit.tracking.presets import DEFAULT_TRACKER, TRACKERS

if TYPE_CHECKING:
    TrackerName = str
    ShapeCodecName = str
else:
    TrackerName = Literal[tuple(TRACKERS)]
    ShapeCodecName = Literal[tuple(SHAPE_CODECS)]


def _parse_fraction(value: Any) -> Any:
    with suppress(ValueError, ZeroDivisionError, OverflowError):
        if isinstance(value, Fraction) or (isinstance(value, str) and re.fullmatch(r" *\d{1,9}/\d{1,9} *", value)):
            return float(Fraction(value))
    return value


def _parse_list(value: Any) -> Any:
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return [value] if isinstance(value, int) else [] if value == [""] else value


def _lower_case(name: Any) -> Any:
    return name.lower() if isinstance(name, str) else name


def _known_outputs(names: list[str]) -> list[str]:
    for name in names:
        if name.lower() not in OUTPUTS:
            meant = [known for known, output in OUTPUTS.items() if output.paths.endswith(f".{name.lower()}")]
            hint = f" (for .{name.lower()} files, ask for {' or '.join(meant)})" if meant else ""
            raise ValueError(f"there is no output {quoted(name)}{hint}; choose from {', '.join(OUTPUTS)}")
    return list(dict.fromkeys(map(str.lower, names)))


Item = TypeVar("Item")
# Validation stops at a list's first bad item, or a million of them would make a million errors.
ListOf = Annotated[list[Item], Field(fail_fast=True)]
_ANY_CASE = BeforeValidator(_lower_case)
FrameRate = Annotated[float, Field(ge=0.01, le=1000), BeforeValidator(_parse_fraction)]
TrackNumbers = Annotated[
    ListOf[Annotated[int, Field(ge=0, lt=2**16)]], Field(max_length=64), BeforeValidator(_parse_list)
]
FrameNumber = Annotated[int, Field(ge=0, lt=2**31)]
Coordinate = Annotated[float, Field(ge=-1e6, le=1e6)]
Point = tuple[Coordinate, Coordinate]
Box = Annotated[tuple[Coordinate, Coordinate, Coordinate, Coordinate], Field(description="x, y, width, height")]
Text = Annotated[str, Field(max_length=MOST_LABEL_CHARACTERS, pattern=r"^[^\x00]*$")]
Colour = Annotated[str, Field(pattern=r"^#[0-9a-fA-F]{6}$", description="As #rrggbb", examples=["#ff8800"])]
FolderName = Annotated[str, Field(min_length=1, max_length=4096)]
TrackerChoice = Annotated[
    TrackerName | None,
    Field(description="How to track"),
    _ANY_CASE,
]
Model = TypeVar("Model", bound=BaseModel)

DEFAULT_MAX_ERROR = 1.5


def default_shape_codec(max_error: float) -> ShapeCodecName:
    return "vertex" if max_error else "lossless"


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class _Document(_Strict):
    """A whole JSON document. `load_json_object` notes the keys that it repeats, and the note reaches the manifest."""

    repeated_keys: SkipJsonSchema[ListOf[Text]] = Field(
        [], max_length=MOST_REPEATED_KEYS, exclude_if=lambda keys: not keys
    )

    @property
    def warnings(self) -> list[str]:
        return [
            f"the key {key!r} is given more than once, and only its last value is used" for key in self.repeated_keys
        ]


class PromptSpec(_Strict):
    """What the user says about one object on one frame."""

    # Writing a large specification holds the interpreter's lock, but this call lets other threads run between prompts.
    frame: FrameNumber = Field(0, exclude_if=lambda _: False)
    box: Box | None = None
    polygon: Annotated[ListOf[Point], Field(min_length=3, max_length=MOST_CORNERS)] | None = None
    include: ListOf[Point] = Field([], max_length=MOST_CLICKS, description="Points on the object")
    exclude: ListOf[Point] = Field([], max_length=MOST_CLICKS, description="Points off the object")
    mask: str | None = Field(None, description="A base64 image, binding for its frame; empty if the object is absent")

    @field_validator("mask")
    @classmethod
    def _plain_text(cls, mask: str | None) -> str | None:
        if mask is not None and not mask.isascii():  # half a surrogate pair could not even be stored
            raise ValueError("it has characters that base64 does not use")
        return mask

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.box is None and self.polygon is None and self.mask is None and not (self.include or self.exclude):
            raise ValueError("a prompt needs a box, a polygon, a mask, or points to include or exclude")
        if self.box is not None and min(self.box[2:]) < 1:
            raise ValueError("a box needs a width and a height of at least one pixel")
        return self


class SegmentSpec(PromptSpec):
    """A prompt whose mask is wanted at once."""

    tracker: TrackerChoice = None


class RegionsSpec(_Strict):
    """A box whose regions are wanted."""

    frame: FrameNumber = 0
    box: Box


class ObjectSpec(_Strict):
    id: int = Field(ge=1, le=255, description="The object's value in the label maps")
    label: Text | None = None
    colour: Colour | None = None
    prompts: ListOf[PromptSpec] = Field(min_length=1)

    @property
    def prompt_frames(self) -> list[int]:
        return sorted({prompt.frame for prompt in self.prompts})

    @property
    def point_count(self) -> int:
        """The number of corners and points in the object's prompts."""
        return sum(len(prompt.polygon or ()) + len(prompt.include) + len(prompt.exclude) for prompt in self.prompts)


class JobSpec(_Document):
    """Which objects to cut out of a video, and what to make of them."""

    video_id: Text | None = Field(None, description="Over HTTP only")
    objects: ListOf[ObjectSpec] = []
    auto: Annotated[bool, Option()] = Field(False, description="Find the moving objects")
    max_objects: Annotated[int | None, Option("N", label="Most objects", needs_auto=True)] = Field(
        None, ge=1, le=255, description="With auto: keep only this many objects, the clearest"
    )
    min_area: Annotated[int | None, Option("PX", "0.1% of the frame", "Least area, pixels", needs_auto=True)] = Field(
        None, ge=1, lt=2**31, description="With auto: the least area of an object, in pixels"
    )
    corrections: ListOf[ObjectSpec] = Field([], description="With auto: prompts for found objects, or for missed ones")
    alpha: FolderName | None = Field(None, description="Ready masks. Over HTTP, upload them as this form field")
    tracker: Annotated[TrackerChoice, Option("NAME", DEFAULT_TRACKER, choices=TRACKERS)] = None
    outputs: Annotated[ListOf[str], AfterValidator(_known_outputs), Option("A,B", choices=OUTPUTS, exportable=True)] = (
        Field(list(DEFAULT_OUTPUTS), min_length=1, examples=[list(OUTPUTS)], description="What the package holds")
    )
    shape_codec: Annotated[
        ShapeCodecName, _ANY_CASE, Option("NAME", "vertex, or lossless if the error is 0", exportable=True)
    ] = Field("vertex", description=f"The codec of shapes.vks: {', '.join(SHAPE_CODECS)}")
    max_error: Annotated[float, Option("PX", label="Outline error, pixels", exportable=True)] = Field(
        DEFAULT_MAX_ERROR, ge=0, le=64, description="How far a coded outline may move, in pixels; 0 is lossless"
    )
    quantiser: Annotated[int, Option("1..31", label="MPEG-4 quantiser, 1 is finest", exportable=True)] = Field(
        4, ge=1, le=31, description="The quantiser of MPEG-4 texture; 1 is the finest"
    )
    feather: Annotated[float, Option("PX", label="Soft edge, pixels", exportable=True)] = Field(
        0, ge=0, le=64, description="Pixels on each side of a cut-out's edge over which it fades"
    )
    grow: Annotated[float, Option("PX", label="Grow or shrink, pixels", exportable=True)] = Field(
        0, ge=-64, le=64, description="Pixels by which cut-outs grow, or shrink if negative"
    )
    matte: Annotated[bool, Option(label="Soft matte, for hair and blur", exportable=True)] = Field(
        False, description="Give cut-outs, mattes and MPEG-4 objects soft alpha and clean edge colours"
    )
    start: Annotated[FrameNumber, Option("N")] = Field(0, description="The first frame to cover")
    end: Annotated[FrameNumber | None, Option("N")] = Field(None, description="The first frame not to cover")
    stream: Annotated[int | None, Option("N", "the best")] = Field(
        None, ge=0, lt=2**16, description="Which of the probe's streams"
    )
    title: Annotated[int | None, Option("N", "the longest")] = Field(
        None, ge=1, le=99, description="Which title of a DVD"
    )
    frame_rate: Annotated[FrameRate | None, Option("FPS", "25", as_text=True)] = Field(
        None, description="The frame rate of a folder of pictures, such as 24 or 30000/1001"
    )
    audio: Annotated[
        TrackNumbers | None,
        Option("N,M", "all for prores, the first language for preview", as_text=True, exportable=True),
    ] = Field(None, description="Which of the probe's audio_streams the exports carry")
    deinterlace: Annotated[bool, Option(label="Deinterlace", exportable=True)] = Field(
        False, description="Make each interlaced frame progressive, at the instant of its first field"
    )
    across_cuts: Annotated[bool, Option(label="Look for the objects in the other shots too")] = Field(
        False, description="Look for each object in the job's other shots too, and keep its id there"
    )
    on_lost: Annotated[Literal["continue", "pause"], Option("continue|pause")] = Field(
        "continue", description="Whether to stop and ask for a prompt when an object is lost"
    )

    @property
    def prompted(self) -> list[ObjectSpec]:
        return self.corrections if self.auto else self.objects

    @model_validator(mode="after")
    def _choose_shape_codec(self) -> Self:
        if "shape_codec" not in self.model_fields_set:
            self.__dict__["shape_codec"] = default_shape_codec(self.max_error)  # the model is frozen
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        ways = [key for key in ("objects", "auto", "alpha") if getattr(self, key)]
        if len(ways) > 1:
            raise ValueError(f"give either {ways[0]} or {ways[1]}, not both")
        if not ways:
            raise ValueError("objects is missing or empty; give at least one, or auto, or ready masks as alpha")
        for key in (*(key for key, option in OPTIONS.items() if option.needs_auto), "corrections"):
            if getattr(self, key) and not self.auto:
                raise ValueError(f"{key} goes with auto")
        if self.across_cuts and not self.objects:
            raise ValueError(f"across_cuts looks for objects that you have prompted, so it does not go with {ways[0]}")
        if self.end is not None and self.end <= self.start:
            raise ValueError(f"end ({self.end}) must be greater than start ({self.start})")
        for object_id, count in Counter(item.id for item in self.prompted).items():
            if count > 1:
                raise ValueError(f"object {object_id} is given {count} times; put all its prompts in one entry")
        return self


OPTIONS = {
    name: marker
    for name, field in JobSpec.model_fields.items()
    for marker in field.metadata
    if isinstance(marker, Option)
}
EXPORT_OPTIONS = [name for name, option in OPTIONS.items() if option.exportable]


class ObjectChoice(_Strict):
    """An object that an export keeps. A label or a colour that is left out stays as it is, and null removes it."""

    id: int = Field(ge=1, le=255)
    label: Text | None = None
    colour: Colour | None = None


class ObjectEdits(_Strict):
    """What exports have done to a job's objects. A correction of an `auto` job finds them again, and repeats it."""

    kept: list[ObjectChoice] = []
    removed: list[int] = []

    def applied_to(self, objects: list[ObjectSpec]) -> list[ObjectSpec]:
        chosen = {choice.id: choice.model_dump() for choice in self.kept}
        return [item.model_copy(update=chosen[item.id]) for item in objects if item.id in chosen]


def _changeable(name: str) -> Any:
    """One of `JobSpec`'s fields without its default, which for an export is the finished job's value."""
    field: Any = JobSpec.model_fields[name]
    kind = Annotated[field.annotation, *field.metadata]
    return kind, Field(default_factory=lambda: None, description=field.description, examples=field.examples)


if TYPE_CHECKING:
    _ExportOptions = _Document
else:
    _ExportOptions = create_model(
        "_ExportOptions", __base__=_Document, **{name: _changeable(name) for name in EXPORT_OPTIONS}
    )


class ExportSpec(_ExportOptions):
    """What an export changes. A key that is left out keeps the finished job's value."""

    objects: ListOf[ObjectChoice] | None = Field(None, min_length=1, description="The only objects to keep")

    @model_validator(mode="before")
    @classmethod
    def _no_tracking_options(cls, data: Any) -> Any:
        for key in data if isinstance(data, Mapping) else ():
            if key in OPTIONS and key not in EXPORT_OPTIONS:
                raise ValueError(f"an export cannot change {key}, since it keeps the finished masks; start a new job")
        return data

    @model_validator(mode="after")
    def _each_object_once(self) -> Self:
        for object_id, count in Counter(item.id for item in self.objects or ()).items():
            if count > 1:
                raise ValueError(f"object {object_id} is given {count} times")
        return self

    def applied_to(self, spec: JobSpec) -> JobSpec:
        """Return `spec` with these options. A shape codec that was the default follows a new `max_error`."""
        changes = self.model_dump(include=set(EXPORT_OPTIONS), exclude_unset=True)
        if "max_error" in changes and spec.shape_codec == default_shape_codec(spec.max_error):
            changes.setdefault("shape_codec", default_shape_codec(changes["max_error"]))
        return spec.model_copy(update=changes | {REPEATED_KEYS: self.repeated_keys})


class MorePrompts(_Document):
    """Prompts to add to a job: for its objects, or for new ones."""

    objects: ListOf[ObjectSpec]

    def added_to(self, spec: JobSpec) -> JobSpec:
        objects = {"corrections" if spec.auto else "objects": merged(spec.prompted, self.objects)}
        repeated = list(dict.fromkeys(self.repeated_keys + spec.repeated_keys))[:MOST_REPEATED_KEYS]
        return spec.model_copy(update=objects | {REPEATED_KEYS: repeated})


def merged(earlier: list[ObjectSpec], later: list[ObjectSpec]) -> list[ObjectSpec]:
    """The objects of both lists. One that is in both has the prompts of both."""
    objects = {item.id: item for item in earlier}
    for item in later:
        if known := objects.get(item.id):
            item = ObjectSpec(
                id=item.id,
                label=item.label or known.label,
                colour=item.colour or known.colour,
                prompts=known.prompts + item.prompts,
            )
        objects[item.id] = item
    return list(objects.values())


def parse_spec(data: Mapping[str, Any] | str | bytes) -> JobSpec:
    return parse_as(JobSpec, data)


def parse_as(kind: type[Model], data: Mapping[str, Any] | str | bytes) -> Model:
    """Check what a user has written against a model and the limits."""
    if isinstance(data, str | bytes):
        data = load_json_object(data)
        if not issubclass(kind, _Document):  # its answer is a preview, which shows what was understood
            data.pop(REPEATED_KEYS, None)
    if prompts := list(prompts_in(data)):
        Limits().check_prompt_count(len(prompts))
        lists = (prompt.get(key) for prompt in prompts for key in ("polygon", "include", "exclude"))
        check_point_count(
            sum(len(points) for points in lists if isinstance(points, Sized) and not isinstance(points, str))
        )
    return validated(kind, data)


def prompts_in(data: object) -> Iterator[Mapping[str, Any]]:
    """Yield the prompts of a specification's JSON, which may be malformed."""

    def entries(holder: object, key: str) -> list[object]:
        found = holder.get(key) if isinstance(holder, Mapping) else None
        if not isinstance(found, list | tuple):
            return []
        return list(takewhile(lambda entry: isinstance(entry, Mapping | BaseModel), found))  # as far as validation goes

    for item in entries(data, "objects") + entries(data, "corrections"):
        yield from (prompt for prompt in entries(item, "prompts") if isinstance(prompt, Mapping))


def validated(kind: type[Model], data: object) -> Model:
    """Check parsed JSON against a model alone."""
    try:
        with paused_collection():
            return kind.model_validate(data)
    except ValidationError as error:
        raise InputError(describe_mistakes(error)) from None


def describe_mistakes(error: ValidationError) -> str:
    """Pydantic's findings as one sentence that names the keys."""
    mistakes = []
    for found in error.errors(include_url=False, include_input=False)[:3]:
        parts = (f"[{part}]" if isinstance(part, int) else f".{shortened(part)}" for part in found["loc"])
        key = "".join(parts).lstrip(".")
        if found["type"] == "extra_forbidden":
            mistakes.append(f"unknown key {key!r}")
        elif found["type"] == "missing":
            mistakes.append(f"{key} is missing")
        else:
            message = found["msg"].removeprefix("Value error, ")
            message = message[0].lower() + message[1:]
            mistakes.append(f"{key}: {message}" if key else message)
    return "; ".join(mistakes)
