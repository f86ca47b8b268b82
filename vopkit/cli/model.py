"""`vopkit fetch-model`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from vopkit.cli.progress import progress_bar


def fetch_model(
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="DIR", help="Where to keep it. [default: VOPKIT_MODEL_DIR, or the cache]"),
    ] = None,
) -> None:
    """Download the model of the trackers balanced and best, and print its path."""
    from vopkit.models import registry

    with progress_bar() as progress:
        path = registry.fetch_model(registry.SAM2, output or registry.model_folder(), progress)
    print(path)
