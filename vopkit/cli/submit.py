"""`vopkit submit`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vopkit.cli.job_options import with_job_options


@with_job_options
def submit(
    videos: Annotated[list[Path], Argument(metavar="VIDEOS...", help="Files or folders; each becomes a job.")],
    server: Annotated[str, Option(metavar="URL", help="The service, such as http://127.0.0.1:8000.")],
    key: Annotated[str | None, Option("--key", metavar="KEY", envvar="VOPKIT_API_KEY", help="Its API key.")] = None,
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="Where each NAME.zip goes.")] = Path(),
    **options: Any,
) -> None:
    """Send videos to a service and download their packages.

    Without --mask, --box, --point or --spec it finds the moving objects. Times and timecodes are looked up in each
    video. Run the same command again to go on after Ctrl-C.
    """
    from vopkit.cli.batch import run_batch

    run_batch(videos, server, key, output, options)
