"""What FastAPI cannot work out for the OpenAPI document, because routes read their own bodies and check no keys."""

from functools import cache
from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from vopkit.app.auth.access import is_public
from vopkit.app.problems import MEDIA_TYPE, Problem
from vopkit.pipeline.spec.schema import OPTIONS, ExportSpec, JobSpec, MorePrompts, RegionsSpec, SegmentSpec

_REFERENCE = "#/components/schemas/{model}"
_KEY_SCHEME = {"type": "http", "scheme": "bearer", "description": "Not needed on loopback, unless keys are set."}
_BINARY = {"type": "string", "format": "binary"}


def _body(schemas: dict[str, dict[str, Any]]) -> dict[str, Any]:
    content = {media_type: {"schema": schema} for media_type, schema in schemas.items()}
    return {"requestBody": {"required": True, "content": content}}


def _text(description: str) -> dict[str, Any]:
    # Without an example of its own, the docs page fills a field with the word "string".
    return {"type": "string", "description": description, "examples": [""]}


def _describe_option(name: str) -> str:
    option, field = OPTIONS[name], JobSpec.model_fields[name]
    form = {bool: " (`true` or `false`)", list: ", with commas between the names"}.get(type(field.default), "")
    choices = "".join(f"\n- `{value}`: {choice.description}" for value, choice in option.choices.items())
    return f"{field.description}{form}.{choices}"


def binary_answer(*media_types: str) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": {media_type: {"schema": _BINARY} for media_type in media_types}}}


PROBLEM_ANSWERS: dict[int | str, dict[str, Any]] = {
    "default": {
        "description": "A problem document that names the cause.",
        "content": {MEDIA_TYPE: {"schema": {"$ref": _REFERENCE.format(model="Problem")}}},
    }
}
VIDEO_BODY = _body(
    {
        "multipart/form-data": {"type": "object", "required": ["file"], "properties": {"file": _BINARY}},
        "application/octet-stream": _BINARY,
    }
)
_JOB_FIELDS = {
    "file": {**_BINARY, "description": "The video, unless `video_id` names one."},
    "mask": {**_BINARY, "description": "An image of the objects in one frame."},
    "box": _text("`X,Y,WIDTH,HEIGHT` around one object; may be repeated."),
    "point": _text("`X,Y` on one object; may be repeated."),
    "alpha": {**_BINARY, "description": "A zip with a ready mask for each frame, or a COCO file; nothing is tracked."},
    "frame": _text("The frame of the mask, boxes or points: a number, a time or a timecode; 0 by default."),
    "spec": _text("A whole specification as JSON."),
    "video_id": _text("A video that was uploaded before."),
    **{name: _text(_describe_option(name)) for name in OPTIONS},
}
JOB_BODY = _body(
    {
        "multipart/form-data": {"type": "object", "properties": _JOB_FIELDS},
        "application/json": {"$ref": _REFERENCE.format(model="JobSpec")},
    }
)
PROMPTS_BODY = _body({"application/json": {"$ref": _REFERENCE.format(model="MorePrompts")}})
EXPORT_BODY = _body({"application/json": {"$ref": _REFERENCE.format(model="ExportSpec")}})
REGIONS_BODY = _body({"application/json": {"$ref": _REFERENCE.format(model="RegionsSpec")}})
SEGMENT_BODY = _body({"application/json": {"$ref": _REFERENCE.format(model="SegmentSpec")}})


def complete_document(app: FastAPI) -> None:
    generate = app.openapi

    @cache
    def document() -> dict[str, Any]:
        models: list[type[BaseModel]] = [JobSpec, ExportSpec, MorePrompts, RegionsSpec, SegmentSpec, Problem]
        _, schemas = models_json_schema([(model, "validation") for model in models], ref_template=_REFERENCE)
        generated = generate()
        generated["components"]["schemas"].update(schemas["$defs"])
        generated["components"]["securitySchemes"] = {"key": _KEY_SCHEME}
        for path, operations in generated["paths"].items():
            for operation in operations.values():
                operation["security"] = [] if is_public(path) else [{"key": []}]
        return generated

    app.openapi = document  # type: ignore[method-assign]
