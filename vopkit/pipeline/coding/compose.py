"""Put MPEG-4 layers together again."""

import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vopkit.codecs.mpeg4 import LayerDecoder
from vopkit.errors import InputError
from vopkit.media.colour import planes_to_rgb
from vopkit.pipeline.package.manifest import layer_file
from vopkit.pipeline.package.reader import Package


class Scene(NamedTuple):
    labels: np.ndarray
    rgba: np.ndarray | None  # None if no layer has a texture


def compose(layers: Sequence[LayerDecoder], under: np.ndarray | None = None) -> Iterator[Scene]:
    """Yield each frame's scene: each layer covers those before it, and all cover the RGBA picture `under`."""
    height, width = layers[0].layer.height, layers[0].layer.width
    if any((decoder.layer.height, decoder.layer.width) != (height, width) for decoder in layers):
        raise InputError("the package is damaged: its layers are not of one size")
    textured = any(decoder.layer.kind != "shape" for decoder in layers)
    if under is None:
        under = np.zeros((height, width, 4), np.uint8)
    elif not textured:
        raise InputError("this stream holds shapes alone, so there is nothing to put over a picture")
    streams = [iter(decoder) for decoder in layers]
    while any(vops := [next(stream, None) for stream in streams]):
        labels, rgba = np.zeros((height, width), np.uint8), under.copy()
        for decoder, vop in zip(layers, vops, strict=True):
            if vop is None:
                raise InputError("the package is damaged: one of its layers ends before the others")
            layer = decoder.layer
            covered = np.ones(labels.shape, bool) if vop.mask is None else vop.mask
            if layer.kind != "rectangular":
                labels[covered] = layer.object_id or 1
            if vop.planes is not None and covered.any():
                rgb = planes_to_rgb(vop.planes, layer.matrix, "full" if layer.full_range else "limited")
                np.copyto(rgba[..., :3], rgb, where=covered[..., None])
                rgba[covered, 3] = 255
        yield Scene(labels, rgba if textured else None)


@contextmanager
def package_layers(package: Package, chosen: Collection[int], *, background: bool) -> Iterator[list[LayerDecoder]]:
    """Open a package's layers: the background if it is wanted and there, then the chosen objects, or else all."""
    held: list[Any] = [layer["object"] for layer in package.manifest.get("layers", [])]
    objects = [i for i in held if isinstance(i, int)]
    if not package.manifest.get("objects") and not (background and held):
        raise InputError(f"{package.path.name} holds no objects, so there is nothing to decode")
    if not held or (not objects and (chosen or not background)):
        raise InputError(f"{package.path.name} was made without the output mpeg4; decode its shapes.vks instead")
    if missing := set(chosen) - set(objects):
        raise InputError(f"there is no object {min(missing)}; the package holds {', '.join(map(str, objects))}")
    wanted = [None] * (background and None in held) + [i for i in objects if i in chosen or not chosen]
    with ExitStack() as stack:
        root = (
            package.path if package.path.is_dir() else zipfile.Path(stack.enter_context(zipfile.ZipFile(package.path)))
        )
        try:
            yield [LayerDecoder(stack.enter_context(_member(root, layer_file(i)))) for i in wanted]
        except (zipfile.BadZipFile, zlib.error, EOFError):
            raise InputError(f"{package.path.name} is a damaged zip file") from None


def _member(root: Path | zipfile.Path, name: str) -> Any:
    if not (root / name).is_file():
        raise InputError(f"the package is not whole: it holds no {name}")
    return (root / name).open("rb")
