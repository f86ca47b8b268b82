"""`vopkit fetch-model`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from vopkit.cli.progress import progress_bar
from vopkit.errors import ModelError


def fetch_model(
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="DIR", help="Where to keep them. [default: VOPKIT_MODEL_DIR, or the cache]"),
    ] = None,
) -> None:
    """Download the models, and print the path of the one that the trackers balanced and best need."""
    from vopkit.models import registry

    folder = output or registry.model_folder()
    with progress_bar() as progress:
        path = registry.fetch_model(registry.SAM2, folder, progress)
        try:
            registry.fetch_model(registry.DINOV2, folder, progress)
        except ModelError as error:
            print(f"warning: across_cuts will go by colour alone: {error}", file=sys.stderr)
    print(path)
