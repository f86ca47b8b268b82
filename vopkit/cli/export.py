"""`vopkit export`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vopkit.cli.job_options import option_flag, with_flags
from vopkit.cli.progress import progress_bar
from vopkit.cli.summary import print_summary, warn_if_named_like_a_file
from vopkit.errors import InputError
from vopkit.pipeline.spec.schema import EXPORT_OPTIONS


def export(
    package: Annotated[Path, Argument(metavar="PACKAGE", help="A folder or zip with the output alpha or shapes.")],
    video: Annotated[Path, Argument(metavar="VIDEO", help="The video that the package was made from.")],
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The new package's folder.")],
    objects: Annotated[
        list[str] | None,
        Option("--object", metavar="ID[=LABEL]", help="Keep only this object, and rename it; may be repeated."),
    ] = None,
    alpha: Annotated[
        Path | None, Option(metavar="MASKS", help="The soft mattes that the package was made from, if it lacks them.")
    ] = None,
    **options: Any,
) -> None:
    """Make other outputs or edges from a package's masks, with no tracking.

    An option that is left out keeps the package's value. For example:

    \b
      vopkit export out in.mpg -o cutout --outputs prores,webm --matte
    """
    from vopkit.pipeline.export import export_package

    warn_if_named_like_a_file(output, options["outputs"])
    options["objects"] = [_object_choice(text) for text in objects] if objects else None
    given = {name: value for name, value in options.items() if value is not None}
    with progress_bar() as progress:
        written = export_package(package, video, output, given, alpha, progress)
    print_summary(written, output, video)


with_flags(export, {name: option_flag(name, inherited=True) for name in EXPORT_OPTIONS})


def _object_choice(text: str) -> dict[str, Any]:
    number, renamed, label = text.partition("=")
    if not number.strip().isdecimal():
        raise InputError(f"--object takes an object's id, such as 2 or 2=balloon, not {text!r}")
    return {"id": number} | ({"label": label or None} if renamed else {})
