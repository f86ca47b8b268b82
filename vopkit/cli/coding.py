"""`vopkit encode` and `vopkit decode`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vopkit.cli.progress import progress_bar


def encode(
    masks: Annotated[Path, Argument(metavar="MASK_DIR", help="One image a frame, in natural order.")],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The coded file.")],
    codec: Annotated[
        str | None, Option(metavar="NAME", help="vertex, contour, lossless or mpeg4. [default: vertex]")
    ] = None,
    max_error: Annotated[float, Option(metavar="PX", help="How far an outline may move; 0 is lossless.")] = 1.5,
    intra: Annotated[bool, Option("--intra", help="Code every frame on its own.")] = False,
    object_id: Annotated[int | None, Option("--object", metavar="ID", help="Code this object alone.")] = None,
) -> None:
    """Code a folder of masks as shapes."""
    from vopkit.pipeline.encoding import encode_masks

    with progress_bar() as progress:
        frames = encode_masks(
            masks,
            output,
            codec=codec,
            max_error=max_error,
            intra=intra,
            object_id=object_id,
            progress=lambda d: progress("encoding", d),
        )
    print(f"{output}: {frames} frames in {output.stat().st_size:,} bytes")


def decode(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A .vks file, an MPEG-4 stream, or a package's folder or zip.")
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder for the images.")],
    size: Annotated[
        str | None, Option(metavar="WxH", help="The frame size of another encoder's shaped stream.")
    ] = None,
    objects: Annotated[
        list[int] | None, Option("--object", metavar="ID", help="Only this one; may be repeated.")
    ] = None,
    over: Annotated[Path | None, Option(metavar="IMAGE", help="A picture to put the objects on.")] = None,
) -> None:
    """Decode a coded file to images, or compose a package's scene again."""
    from vopkit.pipeline.decoding import decode_file

    with progress_bar() as progress:
        frames = decode_file(
            file, output, size=size, objects=objects or (), over=over, progress=lambda done: progress("decoding", done)
        )
    print(f"{output}: {frames} frames")
