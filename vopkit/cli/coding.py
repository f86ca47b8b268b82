"""`vopkit encode` and `vopkit decode`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vopkit.cli.progress import progress_bar
from vopkit.codecs import SHAPE_CODECS
from vopkit.errors import InputError
from vopkit.pipeline.spec.schema import DEFAULT_MAX_ERROR


def encode(
    source: Annotated[
        Path, Argument(metavar="MASK_DIR|IMAGE", help="One mask a frame, in natural order; or for roi, a picture.")
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The coded file.")],
    codec: Annotated[
        str | None, Option(metavar="NAME", help=f"{', '.join(SHAPE_CODECS)}, mpeg4 or roi. [default: vertex]")
    ] = None,
    max_error: Annotated[
        float | None,
        Option(metavar="PX", help=f"How far an outline may move; 0 is lossless. [default: {DEFAULT_MAX_ERROR}]"),
    ] = None,
    intra: Annotated[bool, Option("--intra", help="Code every frame on its own.")] = False,
    object_id: Annotated[int | None, Option("--object", metavar="ID", help="Code this object alone.")] = None,
    mask: Annotated[Path | None, Option(metavar="IMAGE", help="For roi: the objects to send first.")] = None,
) -> None:
    """Code a folder of masks as shapes, or a picture as a progressive still."""
    from vopkit.pipeline.coding.encode import encode_image, encode_masks

    codec = codec and codec.lower()
    if codec == "roi" or (codec is None and output.suffix.lower() == ".vkr"):
        if max_error is not None or intra or object_id is not None:
            raise InputError("--max-error, --intra and --object are for shapes, and do not apply to the codec roi")
        still = encode_image(source, output, mask)
        if mask and not still.region_level:
            print("warning: the mask marks nothing or nearly everything, so no region is sent first", file=sys.stderr)
        print(f"{output}: {still.width}x{still.height} in {still.file_bytes:,} bytes")
        return
    if mask:
        raise InputError("--mask applies to stills alone; add --codec roi")
    with progress_bar() as progress:
        frames = encode_masks(
            source,
            output,
            codec=codec,
            max_error=DEFAULT_MAX_ERROR if max_error is None else max_error,
            intra=intra,
            object_id=object_id,
            progress=lambda done: progress("encoding", done),
        )
    print(f"{output}: {frames} frame{'s' * (frames != 1)} in {output.stat().st_size:,} bytes")


def decode(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A .vks or .vkr file, an MPEG-4 stream, or a package's folder or zip.")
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
    from vopkit.pipeline.coding.decode import decode_file

    with progress_bar() as progress:
        decoded = decode_file(
            file, output, size=size, objects=objects or (), over=over, progress=lambda done: progress("decoding", done)
        )
    print(f"{output}: {decoded}")
