"""The flags that `transcode`, `submit` and `export` share, made from the job specification's own options."""

import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args, get_origin

from typer import Option

from vopkit.pipeline.spec.schema import OPTIONS, JobSpec

Command = TypeVar("Command", bound=Callable[..., None])

POSITION_FORMS = "a frame number from 0, a time (1:02.5 or 62.5s) or a timecode (10:00:01:12)"

# Shorthands for the specification's `objects`, which `build_spec` expands.
_PROMPT_FLAGS = {
    "mask": Annotated[
        Path | None, Option(metavar="IMAGE", help="The objects in one frame, such as white on black, at its size.")
    ],
    "box": Annotated[
        list[str] | None,
        Option(metavar="X,Y,W,H", help="A box around an object, in pixels from the top left; may be repeated."),
    ],
    "point": Annotated[
        list[str] | None,
        Option(metavar="X,Y", help="A point on an object; may be repeated. Each box and each point is one object."),
    ],
    "frame": Annotated[
        str | None,
        Option(metavar="N|TIME", help=f"The frame of --mask, --box or --point: {POSITION_FORMS}. [default: 0]"),
    ],
    "spec": Annotated[Path | None, Option(metavar="FILE", help="A job specification as JSON.")],
}


def with_job_options(command: Command) -> Command:
    return with_flags(command, _PROMPT_FLAGS | {name: option_flag(name) for name in OPTIONS})


def with_flags(command: Command, flags: dict[str, Any]) -> Command:
    """Replace a command's `**options` with the flags, since Typer reads them from the signature."""
    own = [found for found in inspect.signature(command).parameters.values() if found.kind != found.VAR_KEYWORD]
    parameters = own + [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=flag)
        for name, flag in flags.items()
    ]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {found.name: found.annotation for found in parameters}
    return command


def option_flag(name: str, *, inherited: bool = False) -> Any:
    """Typer's annotation for one option. Its value is None unless given, so that it outranks --spec only then.

    The value of a list's flag is the items of all its uses. An `inherited` option's default is a package's value, so
    a switch can also be turned off.
    """
    option, field = OPTIONS[name], JobSpec.model_fields[name]
    parts = list(_parts(field.annotation))
    is_list = any(get_origin(part) is list for part in parts)
    kind: Any = next((kind for kind in (bool, int, float) if kind in parts and not option.as_text), str)
    metavar, text = option.metavar, field.description or ""
    if name in ("start", "end"):
        kind, metavar, text = str, "N|TIME", f"{text}, written as for --frame"
    if is_list:
        kind, text = list[str], f"{text}; may be repeated"
    text += "; see below." if option.choices else "."
    default = ", ".join(field.default) if isinstance(field.default, list) else field.default
    if kind is not bool and not inherited and (option.default or default is not None):
        text += f" [default: {option.default or default}]"
    flag = f"--{name.replace('_', '-')}"
    if inherited and kind is bool:
        flag += f"/--no-{flag[2:]}"
    return Annotated[
        kind | None, Option(flag, metavar=metavar or None, help=text, callback=_items if is_list else None)
    ]


def _items(uses: list[str] | None) -> list[str] | None:
    """An empty value stays one empty item, since Typer takes an empty list for a flag that was left out."""
    return (",".join(uses).replace(",", " ").split() or [""]) if uses else None


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)
