"""The options that say what is read from a source.

They are needed before a job's specification can be built, since they decide the size of a mask.
"""

from collections.abc import Mapping
from typing import Any

from vopkit.media.sources.opening import Choices
from vopkit.pipeline.spec.schema import JobSpec, parse_spec


def choices_of(spec: JobSpec) -> Choices:
    return Choices(spec.stream, spec.title, spec.frame_rate)


def parse_choices(options: Mapping[str, Any], spec: Mapping[str, Any] | None = None) -> Choices:
    """Check them as a whole specification would. An option that is not None outranks its value in `spec`."""
    given = {name: (spec or {}).get(name) if options.get(name) is None else options[name] for name in Choices._fields}
    return choices_of(parse_spec({"auto": True, **given}))
