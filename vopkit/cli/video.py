"""`vopkit transcode` and `vopkit probe`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import vopkit
from vopkit.cli.progress import progress_bar
from vopkit.codecs import SHAPE_CODECS
from vopkit.pipeline.outputs import DEFAULT_OUTPUTS, OUTPUTS
from vopkit.tracking.presets import TRACKERS

VideoFile = Annotated[Path, Argument(metavar="VIDEO", help="MPEG-1/2 in any usual container; other codecs work too.")]
Stream = Annotated[int | None, Option(metavar="N", help="Which of the probe's streams. [default: the best]")]


def transcode(
    video: VideoFile,
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The package's folder.")],
    mask: Annotated[Path | None, Option(metavar="IMAGE", help="The objects in one frame.")] = None,
    box: Annotated[list[str] | None, Option(metavar="X,Y,W,H", help="A box around an object; may be repeated.")] = None,
    auto: Annotated[bool, Option("--auto", help="Find the moving objects.")] = False,
    max_objects: Annotated[int | None, Option(metavar="N", help="With --auto: keep only the N clearest.")] = None,
    min_area: Annotated[
        int | None, Option(metavar="PX", help="With --auto: the least area. [default: 0.1% of the frame]")
    ] = None,
    alpha: Annotated[Path | None, Option(metavar="MASK_DIR", help="A ready mask for each frame; no tracking.")] = None,
    frame: Annotated[int | None, Option(metavar="N", help="The frame of --mask or --box. [default: 0]")] = None,
    spec: Annotated[Path | None, Option(metavar="FILE", help="A job specification as JSON.")] = None,
    tracker: Annotated[
        str | None, Option(metavar="NAME", help=f"One of {', '.join(TRACKERS)}. [default: balanced]")
    ] = None,
    outputs: Annotated[
        str | None, Option(metavar="A,B", help=f"Of {', '.join(OUTPUTS)}. [default: {','.join(DEFAULT_OUTPUTS)}]")
    ] = None,
    shape_codec: Annotated[
        str | None, Option(metavar="NAME", help=f"One of {', '.join(SHAPE_CODECS)}. [default: vertex]")
    ] = None,
    max_error: Annotated[float | None, Option(metavar="PX", help="Of shapes; 0 is lossless. [default: 1.5]")] = None,
    quantiser: Annotated[int | None, Option(metavar="1..31", help="Of MPEG-4; 1 is the finest. [default: 4]")] = None,
    feather: Annotated[float | None, Option(metavar="PX", help="The soft edge of cut-outs. [default: 0]")] = None,
    start: Annotated[int | None, Option(metavar="N", help="The first frame to cover.")] = None,
    end: Annotated[int | None, Option(metavar="N", help="The first frame not to cover.")] = None,
    stream: Stream = None,
) -> None:
    """Follow objects through a video and write a package."""
    with progress_bar() as progress:
        package = vopkit.transcode(
            video,
            output,
            mask=mask,
            box=box,
            auto=auto,
            max_objects=max_objects,
            min_area=min_area,
            alpha=alpha,
            frame=frame,
            spec=spec,
            tracker=tracker,
            outputs=outputs,
            shape_codec=shape_codec,
            max_error=max_error,
            quantiser=quantiser,
            feather=feather,
            start=start,
            end=end,
            stream=stream,
            progress=progress,
        )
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
