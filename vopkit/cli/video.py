"""`vopkit transcode` and `vopkit probe`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import vopkit
from vopkit.cli.job_options import option_flag, with_job_options
from vopkit.cli.progress import progress_bar
from vopkit.pipeline.importers import ACCEPTED_FORMS

VideoFile = Annotated[
    Path, Argument(metavar="VIDEO", help="A video file, or a folder or zip of a DVD (VIDEO_TS) or of pictures.")
]
if TYPE_CHECKING:
    from vopkit.media.video.video import Video

    Stream = int | None
    Title = int | None
    FrameRate = str | None
else:
    Stream, Title, FrameRate = map(option_flag, ("stream", "title", "frame_rate"))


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


def probe(video: VideoFile, stream: Stream = None, title: Title = None, frame_rate: FrameRate = None) -> None:
    """Describe a video as JSON."""
    print(indexed_video(video, stream, title, frame_rate).info.model_dump_json(indent=2))


def indexed_video(path: Path, stream: int | None, title: int | None, frame_rate: str | None) -> "Video":
    """Index a video behind a progress bar, and print its warnings."""
    from vopkit.media.sources.opening import open_source
    from vopkit.media.video.video import Video
    from vopkit.pipeline.spec.choices import parse_choices

    choices = parse_choices({"stream": stream, "title": title, "frame_rate": frame_rate})
    with progress_bar() as progress:
        video = Video.open(open_source(path, choices), choices.stream, progress=lambda done: progress("indexing", done))
    for warning in video.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return video
