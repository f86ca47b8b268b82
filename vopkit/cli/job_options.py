"""The flags that `transcode` and `submit` share, made from the job specification's own options."""

import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from typer import Option

from vopkit.pipeline.spec.schema import OPTIONS, JobSpec

Command = TypeVar("Command", bound=Callable[..., None])

# Shorthands for the specification's `objects`, which `build_spec` expands.
_PROMPT_FLAGS = {
    "mask": Annotated[Path | None, Option(metavar="IMAGE", help="The objects in one frame.")],
    "box": Annotated[list[str] | None, Option(metavar="X,Y,W,H", help="A box around an object; may be repeated.")],
    "frame": Annotated[int | None, Option(metavar="N", help="The frame of --mask or --box. [default: 0]")],
    "spec": Annotated[Path | None, Option(metavar="FILE", help="A job specification as JSON.")],
}


def with_job_options(command: Command) -> Command:
    """Replace a command's `**options` with the flags, since Typer reads them from the signature."""
    own = [found for found in inspect.signature(command).parameters.values() if found.kind != found.VAR_KEYWORD]
    flags = _PROMPT_FLAGS | {name: option_flag(name) for name in OPTIONS}
    parameters = own + [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=flag)
        for name, flag in flags.items()
    ]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {found.name: found.annotation for found in parameters}
    return command


def option_flag(name: str) -> Any:
    """Typer's annotation for one option. Its value is None unless given, so that it outranks --spec only then."""
    option, field = OPTIONS[name], JobSpec.model_fields[name]
    kind = next((kind for kind in (bool, int, float) if kind in _parts(field.annotation) and not option.as_text), str)
    default = ",".join(field.default) if isinstance(field.default, list) else field.default
    text = f"{field.description}{'; see below' if option.choices else ''}."
    if kind is not bool and (option.default or default is not None):
        text += f" [default: {option.default or default}]"
    return Annotated[kind | None, Option(f"--{name.replace('_', '-')}", metavar=option.metavar or None, help=text)]


def describe_choices() -> str:
    """The end of `--help`: a table for each option whose values have descriptions."""
    tables = []
    for name, option in OPTIONS.items():
        width = max(map(len, option.choices), default=0)
        rows = [f"  {value:{width}}  {choice.description}" for value, choice in option.choices.items()]
        if rows:
            tables.append("\n".join(["\b", f"--{name}", *rows]))  # \b keeps a paragraph from being wrapped
    return "\n\n".join(tables)


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)
