"""`vopkit encode` and `vopkit decode`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vopkit.cli.progress import progress_bar


def encode(
    masks: Annotated[Path, Argument(metavar="MASK_DIR", help="One image a frame, in natural order.")],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The coded file.")],
    codec: Annotated[str, Option(metavar="NAME", help="The shape codec.")] = "vertex",
    max_error: Annotated[float, Option(metavar="PX", help="How far an outline may move; 0 is lossless.")] = 1.5,
    intra: Annotated[bool, Option("--intra", help="Code every frame on its own.")] = False,
) -> None:
    """Code a folder of masks as shapes."""
    from vopkit.pipeline.conversions import encode_masks

    with progress_bar() as progress:
        frames = encode_masks(
            masks, output, codec=codec, max_error=max_error, intra=intra, progress=lambda d: progress("encoding", d)
        )
    print(f"{output}: {frames} frames in {output.stat().st_size:,} bytes")


def decode(
    file: Annotated[Path, Argument(metavar="FILE", help="A .vks file.")],
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder for the images.")],
) -> None:
    """Decode a coded file to images."""
    from vopkit.pipeline.conversions import decode_file

    with progress_bar() as progress:
        frames = decode_file(file, output, progress=lambda done: progress("decoding", done))
    print(f"{output}: {frames} frames")
