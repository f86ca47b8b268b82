"""`vopkit submit`."""

import inspect
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vopkit.cli.video import transcode


def submit(
    videos: Annotated[list[Path], Argument(metavar="VIDEOS...", help="Each becomes a job with the same options.")],
    server: Annotated[str, Option(metavar="URL", help="The service, such as http://127.0.0.1:8000.")],
    key: Annotated[str | None, Option("--key", metavar="KEY", envvar="VOPKIT_API_KEY", help="Its API key.")] = None,
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="Where each NAME.zip goes.")] = Path(),
    **options: Any,
) -> None:
    """Send videos to a service and download their packages.

    Without --mask, --box or --spec it finds the moving objects. Run the same command again to go on after Ctrl-C.
    """
    from vopkit.cli.batch import run_batch

    run_batch(videos, server, key, output, options)


def _adopt_job_options() -> None:
    """Typer reads a command's options from its signature. Ready masks belong to one video, so --alpha stays out."""
    own = [found for found in inspect.signature(submit).parameters.values() if found.name != "options"]
    shared = inspect.signature(transcode).parameters.values()
    parameters = own + [found for found in shared if found.name not in ("video", "output", "alpha")]
    submit.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    submit.__annotations__ = {found.name: found.annotation for found in parameters}


_adopt_job_options()
