"""Code a folder of masks to a file, and decode a file to images."""

from collections.abc import Callable
from pathlib import Path

from vopkit.codecs import vks
from vopkit.errors import InputError
from vopkit.media.masks import MaskFolder, encode_plane
from vopkit.pipeline.folders import staged_file, staged_folder

Progress = Callable[[float], None]

_SEAL = ".vopkit-decoded"  # lets a later `decode` tell our images from the user's own
_DECODED_FILES = r"alpha/\d{6,}\.png"


def encode_masks(folder: Path, target: Path, *, codec: str, max_error: float, intra: bool, progress: Progress) -> int:
    """Returns the number of frames."""
    masks = MaskFolder(folder)
    with staged_file(target) as stream:
        shapes = vks.ShapeWriter(stream, masks.width, masks.height, codec=codec, max_error=max_error, intra=intra)
        for done, plane in enumerate(masks):
            progress(done / len(masks))
            shapes.add(plane)
        shapes.close()
    return len(masks)


def decode_file(source: Path, target: Path, *, progress: Progress) -> int:
    """Returns the number of frames."""
    with source.open("rb") as stream:
        if stream.read(len(vks.MAGIC)) != vks.MAGIC:
            raise InputError(f"{source.name} is not a file that vopkit decodes: it does not start like .vks")
        stream.seek(0)
        shapes = vks.ShapeReader(stream)
        with staged_folder(target, _SEAL, _DECODED_FILES) as (folder, _):
            (folder / "alpha").mkdir()
            for done, plane in enumerate(shapes):
                progress(done / shapes.frame_count)
                (folder / "alpha" / f"{shapes.first_frame + done:06d}.png").write_bytes(encode_plane(plane))
            (folder / _SEAL).write_text("vopkit decode wrote this folder, and may replace it.\n")
    return shapes.frame_count
