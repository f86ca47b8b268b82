"""Decode a coded file, or a package's layers, to images."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image

from vopkit.codecs import mpeg4, roi, vks
from vopkit.errors import InputError
from vopkit.folders import staged_folder
from vopkit.media.images import read_picture
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.pipeline.coding.compose import Scene, compose, package_layers
from vopkit.pipeline.package.reader import Package

_SEAL = ".vopkit-decoded"  # lets a later `decode` tell our images from the user's own
_DECODED_FILES = r"(alpha|rgba)/\d{6,}\.png|image\.png"
_HEAD_BYTES = 64
_ZIP_MAGIC = b"PK"
_NOMINAL_DPI = 96


def decode_file(
    source: Path,
    target: Path,
    *,
    size: str | None = None,
    objects: Collection[int] = (),
    over: Path | None = None,
    progress: Callable[[float], None],
) -> str:
    """Decode into the folder `target`, and say what was decoded. `objects` selects ids; `over` goes behind them."""
    with ExitStack() as stack:
        stream = None if source.is_dir() else stack.enter_context(source.open("rb"))
        head = stream.peek(_HEAD_BYTES)[:_HEAD_BYTES] if stream else _ZIP_MAGIC
        if stream and head.startswith(roi.MAGIC):
            if size or objects or over:
                raise InputError("a .vkr file holds one whole picture, so --size, --object and --over do not apply")
            return _write_still(stream, target)
        if stream and head.startswith(vks.MAGIC):
            if over:
                raise InputError("a .vks file holds shapes alone, so there is nothing to put over a picture")
            shapes = vks.ShapeReader(stream)
            scenes = _counted(_shape_scenes(shapes, objects), shapes.frame_count, progress)
            return _write(scenes, shapes.first_frame, target)
        if head.startswith(_ZIP_MAGIC):
            package = Package(source)
            # The background still shows the objects, coarsely, so it goes only under all of them.
            layers = stack.enter_context(package_layers(package, objects, background=not (over or objects)))
            scenes = _counted(compose(layers, _picture_under(over, layers[0].layer)), len(package.frames), progress)
        elif stream and mpeg4.is_mpeg4(head):
            layers = [mpeg4.LayerDecoder(stream, _parse_size(size))]
            if set(objects) - {layers[0].layer.object_id or 1}:
                raise InputError(f"the stream holds object {layers[0].layer.object_id or 1} alone")
            scenes = _by_bytes(
                compose(layers, _picture_under(over, layers[0].layer)), stream, source.stat().st_size, progress
            )
        else:
            raise InputError(f"{source.name} is not a file that vopkit decodes: not .vks, .vkr, MPEG-4 or a package")
        return _write(scenes, layers[0].layer.first_frame, target)


def _shape_scenes(shapes: vks.ShapeReader, objects: Collection[int]) -> Iterator[Scene]:
    return (Scene(labels * np.isin(labels, list(objects)) if objects else labels, None) for labels in shapes)


def _counted(scenes: Iterable[Scene], total: int, progress: Callable[[float], None]) -> Iterator[Scene]:
    for done, scene in enumerate(scenes):
        progress(done / max(total, 1))
        yield scene


def _by_bytes(
    scenes: Iterable[Scene], stream: BinaryIO, total: int, progress: Callable[[float], None]
) -> Iterator[Scene]:
    for scene in scenes:
        progress(stream.tell() / total)
        yield scene


def _picture_under(picture: Path | None, layer: mpeg4.Layer) -> np.ndarray | None:
    return read_picture(picture, (layer.width, layer.height), layer.aspect) if picture else None


def _parse_size(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"\s*([1-9]\d{0,8})\s*[xX\u00d7,]\s*([1-9]\d{0,8})\s*", text)):
        raise InputError(f"a size is WIDTHxHEIGHT, such as 720x576, not {text!r}")
    return int(match[1]), int(match[2])


def _write(scenes: Iterable[Scene], first_frame: int, target: Path) -> str:
    frames = 0
    with _sealed_folder(target) as folder:
        (folder / "alpha").mkdir()
        for frames, scene in enumerate(scenes, 1):
            name = f"{first_frame + frames - 1:06d}.png"
            (folder / "alpha" / name).write_bytes(encode_label_map(scene.labels))
            if scene.rgba is not None:
                (folder / "rgba").mkdir(exist_ok=True)
                Image.fromarray(scene.rgba).save(folder / "rgba" / name, compress_level=1)
    return f"{frames} frame{'s' * (frames != 1)}"


def _write_still(stream: BinaryIO, target: Path) -> str:
    data = stream.read(roi.HEADER_BYTES)
    header = roi.Header.from_bytes(data)
    data += stream.read(header.file_bytes + 1 - len(data))  # one more, to tell a file that is too long
    with _sealed_folder(target) as folder:
        # PNG states the pixels' shape as a density on each axis.
        down = _NOMINAL_DPI * header.pixel_width / header.pixel_height
        density = None if down == _NOMINAL_DPI else (_NOMINAL_DPI, down)
        Image.fromarray(roi.decode_still(data)).save(folder / "image.png", compress_level=1, dpi=density)
    return f"image.png, {header.width}x{header.height}, from {len(data):,} of {header.file_bytes:,} bytes"


@contextmanager
def _sealed_folder(target: Path) -> Iterator[Path]:
    with staged_folder(target, _SEAL, _DECODED_FILES) as (folder, _):
        yield folder
        (folder / _SEAL).write_text("vopkit decode wrote this folder, and may replace it.\n")
