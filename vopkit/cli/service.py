"""`vopkit serve` and `vopkit worker`. The service's libraries load only when one of them runs."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from vopkit.errors import InputError


def serve(
    host: Annotated[str, typer.Option(help="The address to listen on; any but loopback needs a key.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port; 0 takes any free one.")] = 8000,
    data_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", show_default="./vopkit-data", help="Where videos and jobs are kept.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=0, show_default="1", help="How many jobs run at once; 0 starts no worker.")
    ] = None,
    demo: Annotated[bool, typer.Option("--demo", help="Send a sample clip through the service once.")] = False,
) -> None:
    """Start the HTTP service with its worker and broker. Ctrl-C stops them all."""
    _refuse_windows("serve")
    from vopkit.cli.launcher import run_service
    from vopkit.settings import load_settings

    run_service(load_settings(data_dir=data_dir, workers=workers), host, port, demo=demo)


def worker() -> None:
    """Add a worker to a service, given the same VOPKIT_* variables."""
    _refuse_windows("worker")
    from vopkit.cli.launcher import run_worker
    from vopkit.settings import load_settings

    run_worker(load_settings())


def _refuse_windows(command: str) -> None:
    """The service needs process groups, signals and Unix sockets, and Celery does not support Windows."""
    if sys.platform == "win32":
        raise InputError(f"vopkit {command} does not run on Windows itself; run it in WSL or in Docker")
