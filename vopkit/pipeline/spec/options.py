"""What makes a field of the specification an option: a flag, a form field, a keyword, and a control in the studio."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from pydantic import GetJsonSchemaHandler
from pydantic.json_schema import JsonSchemaValue

# What the studio is told of an output or a tracker, where it has them.
_FOR_THE_STUDIO = ("title", "description", "opens_with", "edges", "has_sound", "colour")


class Described(Protocol):
    """An output or a tracker, as users see it."""

    @property
    def description(self) -> str: ...


@dataclass(frozen=True, eq=False)
class Option:
    """Annotates a field of `JobSpec`, whose own type, bounds, default and description do the rest.

    Args:
        metavar: How `--help` names the value. A switch has none.
        default: The default in words, where the field's own value would not tell it.
        label: The label of its control in the studio.
        choices: The values that it may take, if each has a description.
        as_text: Whether the command line passes its value on unparsed, since it may be more than a plain number.
        needs_auto: Whether it applies only to a job that finds its objects.
        exportable: Whether an export of finished masks may change it.
    """

    metavar: str = ""
    default: str = ""
    label: str = ""
    choices: Mapping[str, Described] = field(default_factory=dict)
    as_text: bool = False
    needs_auto: bool = False
    exportable: bool = False

    def __get_pydantic_json_schema__(self, schema: Any, handler: GetJsonSchemaHandler) -> JsonSchemaValue:
        """The studio builds its form from `x-option` in the JSON schema."""
        choices = [
            {"name": name} | {key: value for key in _FOR_THE_STUDIO if (value := getattr(choice, key, None))}
            for name, choice in self.choices.items()
        ]
        shown = {"label": self.label, "default": self.default, "needs_auto": self.needs_auto, "choices": choices}
        return handler(schema) | {"x-option": {key: value for key, value in shown.items() if value}}
