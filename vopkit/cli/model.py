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
    from vopkit.pipeline import model

    with progress_bar() as progress:
        path = model.fetch_model(output or model.model_folder(), progress)
    print(path)
