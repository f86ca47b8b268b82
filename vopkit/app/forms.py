"""What the fields of a job's form mean."""

from typing import Any

from pydantic import BaseModel

from vopkit.app.uploads.bodies import Form
from vopkit.errors import InputError
from vopkit.pipeline.spec.schema import OPTIONS, load_json_object, parse_as


class _Switch(BaseModel):
    auto: bool


def options_of(form: Form) -> dict[str, Any]:
    """The arguments of `build_spec`. A mask stays bytes, so no field is ever taken for a path on this machine."""
    options: dict[str, Any] = {} if form.masks is None else {"alpha": "uploaded"}
    for name, sent in form.fields.items():
        if name not in ("mask", "box", "point", "spec", "frame", "video_id", *OPTIONS):
            raise InputError(f"unknown field {name[:64]!r}")
        values = [value for value in sent if value]  # HTML forms send their empty inputs too
        if not values:
            continue
        if name in ("box", "point"):
            options[name] = [value.decode(errors="replace") for value in values]
        elif name in ("outputs", "audio"):
            options[name] = b",".join(values).decode(errors="replace")
        elif len(values) > 1:
            raise InputError(f"the field {name!r} is given {len(values)} times")
        elif name == "mask":
            options[name] = values[0]
        elif name == "auto":
            options[name] = parse_as(_Switch, {"auto": values[0].decode(errors="replace")}).auto
        elif name == "spec":
            options[name] = load_json_object(values[0])
        else:
            options[name] = values[0].decode(errors="replace")
    return options
