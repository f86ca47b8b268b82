"""The commands that read one video: `transcode`, `probe`, `shots` and `frame`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import vopkit
from vopkit.cli.job_options import POSITION_FORMS, option_flag, with_job_options
from vopkit.cli.progress import progress_bar
from vopkit.cli.summary import print_summary, warn, warn_if_named_like_a_file
from vopkit.errors import InputError
from vopkit.pipeline.importers import ACCEPTED_FORMS

VideoFile = Annotated[
    Path, Argument(metavar="VIDEO", help="A video file, or a folder or zip of a DVD (VIDEO_TS) or of pictures.")
]
if TYPE_CHECKING:
    from vopkit.media.video.video import Video

    Stream = int | None
    Title = int | None
    FrameRate = str | None
    Deinterlace = bool | None
else:
    Stream, Title, FrameRate, Deinterlace = map(option_flag, ("stream", "title", "frame_rate", "deinterlace"))


@with_job_options
def transcode(
    video: VideoFile,
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The package's folder.")],
    alpha: Annotated[
        Path | None, Option(metavar="MASKS", help=f"A ready mask for each frame, {ACCEPTED_FORMS}; no tracking.")
    ] = None,
    **options: Any,
) -> None:
    """Follow objects through a video and write a package.

    Say which objects with --box, --point, --mask, --auto, --alpha or --spec. `vopkit frame` saves a frame on which to
    find coordinates or paint a mask. For example:

    \b
      vopkit transcode in.mpg -o out --point 320,180 --outputs prores --matte
    """
    if not alpha and not any(options[name] for name in ("box", "point", "mask", "auto", "spec")):
        raise InputError(
            "say which objects to follow: --box X,Y,W,H, --point X,Y or --mask IMAGE marks them, and --auto finds "
            "what moves; there are also --alpha and --spec"
        )
    warn_if_named_like_a_file(output, options["outputs"])
    with progress_bar() as progress:
        package = vopkit.transcode(video, output, alpha=alpha, progress=progress, **options)
    print_summary(package, output, video)


def probe(video: VideoFile, stream: Stream = None, title: Title = None, frame_rate: FrameRate = None) -> None:
    """Describe a video as JSON."""
    print(indexed_video(video, stream, title, frame_rate).info.model_dump_json(indent=2))


def shots(video: VideoFile, stream: Stream = None, title: Title = None, frame_rate: FrameRate = None) -> None:
    """List a video's shots as JSON."""
    from vopkit.media.video.shots.listing import ShotList

    print(ShotList.of(indexed_video(video, stream, title, frame_rate).index).model_dump_json(indent=2))


def frame(
    video: VideoFile,
    position: Annotated[str, Argument(metavar="N", help=f"Which frame: {POSITION_FORMS}.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The image: .png, .jpg, .webp, .tif, .bmp, .ppm or .tga.")
    ],
    stream: Stream = None,
    title: Title = None,
    frame_rate: FrameRate = None,
    deinterlace: Deinterlace = None,
) -> None:
    """Save one exact frame as an image.

    It is not stretched by the aspect ratio, so coordinates and masks that are taken from it fit the video.
    """
    from vopkit.media.colour import to_rgb
    from vopkit.media.images import format_to_write, write_image
    from vopkit.pipeline.spec.positions import frame_at, needs_index

    # Mistakes are refused before the video is indexed, which may take minutes.
    format_to_write(output)
    needs_index("the frame", position)
    if output.resolve() == video.resolve() or output.resolve().parent == video.resolve():
        raise InputError(f"{output} would change the video itself; save the frame somewhere else")
    opened = indexed_video(video, stream, title, frame_rate)
    number = frame_at("the frame", position, opened.index)
    opened.check_frame(number)
    opened = opened.for_job(range(number, number + 1), deinterlace=bool(deinterlace))
    info = opened.info
    write_image(output, to_rgb(opened.frame(number), info))
    if info.colour.hdr:
        warn(f"the video is HDR ({info.colour.hdr}) and is not tone-mapped, so the image looks dim and pale")
    timecode = f", timecode {info.timecode}" if info.timecode else ""
    print(f"{output}: frame {number} at {opened.index.times[number]:.3f}s{timecode}, {info.width}x{info.height}")


def indexed_video(path: Path, stream: int | None, title: int | None, frame_rate: str | None) -> "Video":
    """Index a video behind a progress bar, and print its warnings."""
    from vopkit.media.sources.opening import open_source
    from vopkit.media.video.video import Video
    from vopkit.pipeline.spec.choices import parse_choices

    if not path.exists():
        raise InputError(f"{path} does not exist")
    choices = parse_choices({"stream": stream, "title": title, "frame_rate": frame_rate})
    with progress_bar() as progress:
        video = Video.open(open_source(path, choices), choices.stream, progress=lambda done: progress("indexing", done))
    for warning in video.warnings:
        warn(warning)
    return video
