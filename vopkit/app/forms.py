"""What the fields of a job's form mean."""

from typing import Any

from pydantic import BaseModel

from vopkit.app.uploads.bodies import Form
from vopkit.errors import InputError, LimitError, quoted
from vopkit.limits import MOST_TEXT_CHARACTERS
from vopkit.pipeline.spec.loading import load_json_object
from vopkit.pipeline.spec.schema import OPTIONS, parse_as


class _Switch(BaseModel):
    auto: bool


def options_of(form: Form) -> dict[str, Any]:
    """The arguments of `build_spec`. A mask stays bytes, so no field is ever taken for a path on this machine."""
    options: dict[str, Any] = {} if form.masks is None else {"alpha": "uploaded"}
    for name, sent in form.fields.items():
        if name not in ("mask", "box", "point", "spec", "frame", "video_id", *OPTIONS):
            raise InputError(f"unknown field {quoted(name)}")
        values = [value for value in sent if value]  # HTML forms send their empty inputs too
        if not values:
            continue
        if name in ("box", "point"):
            options[name] = [_text(name, value) for value in values]
        elif name in ("outputs", "audio"):
            options[name] = _text(name, b",".join(values))
        elif len(values) > 1:
            raise InputError(f"the field {name!r} is given {len(values)} times")
        elif name == "mask":
            options[name] = values[0]
        elif name == "auto":
            options[name] = parse_as(_Switch, {"auto": _text(name, values[0])}).auto
        elif name == "spec":
            options[name] = load_json_object(values[0])
        else:
            options[name] = _text(name, values[0])
    return options


def _text(name: str, value: bytes) -> str:
    if len(value) > MOST_TEXT_CHARACTERS:
        raise LimitError(f"the field {name!r} is past the limit of {MOST_TEXT_CHARACTERS:,} characters")
    return value.decode(errors="replace")
