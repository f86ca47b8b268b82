"""`vopkit transcode` and `vopkit probe`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import vopkit
from vopkit.cli.job_options import option_flag, with_job_options
from vopkit.cli.progress import progress_bar
from vopkit.pipeline.importers import ACCEPTED_FORMS

VideoFile = Annotated[Path, Argument(metavar="VIDEO", help="MPEG-1/2 in any usual container; other codecs work too.")]
if TYPE_CHECKING:
    Stream = int | None
else:
    Stream = option_flag("stream")


@with_job_options
def transcode(
    video: VideoFile,
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The package's folder.")],
    alpha: Annotated[
        Path | None, Option(metavar="MASKS", help=f"A ready mask for each frame, {ACCEPTED_FORMS}; no tracking.")
    ] = None,
    **options: Any,
) -> None:
    """Follow objects through a video and write a package."""
    with progress_bar() as progress:
        package = vopkit.transcode(video, output, alpha=alpha, progress=progress, **options)
    for warning in package.manifest["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    objects = len(package.manifest["objects"])
    print(f"{output}: {objects} object{'' if objects == 1 else 's'} in {len(package.frames)} frames")


def probe(video: VideoFile, stream: Stream = None) -> None:
    """Describe a video as JSON."""
    from vopkit.media.video.video import Video

    with progress_bar() as progress:
        opened = Video.open(video, stream, progress=lambda done: progress("indexing", done))
    for warning in opened.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    print(opened.info.model_dump_json(indent=2))
