"""Put MPEG-4 layers together again."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import cv2
import numpy as np

from vopkit.codecs.mpeg4 import Layer, LayerDecoder, Planes, Vop
from vopkit.errors import InputError
from vopkit.media.colour import planes_to_rgb
from vopkit.pipeline.package.files import PackageFiles
from vopkit.pipeline.package.manifest import layer_file
from vopkit.pipeline.package.reader import Package

_SEAM_REACH = np.ones((31, 31), np.uint8)  # a macroblock each way, as far as the coding error of an edge spreads
# Levels by which coding can make complementary alphas fall short of opaque: at one pixel, and at all of 5x5.
_PIXEL_SHORTFALL, _AREA_SHORTFALL = 40, 16


class Scene(NamedTuple):
    labels: np.ndarray
    rgba: np.ndarray | None  # with straight alpha; None if no layer has a texture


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
        labels, rgba, soft = np.zeros((height, width), np.uint8), under.copy(), []
        for decoder, vop in zip(layers, vops, strict=True):
            if vop is None:
                raise InputError("the package is damaged: one of its layers ends before the others")
            if vop.alpha is None:
                _cover(labels, rgba, decoder.layer, vop)
            elif vop.alpha.any():
                soft.append((decoder.layer, vop))
        if soft:
            _blend(labels, rgba, soft)
        yield Scene(labels, rgba if textured else None)


def _rgb(planes: Planes, layer: Layer) -> np.ndarray:
    return planes_to_rgb(planes, layer.matrix, "full" if layer.full_range else "limited")


def _cover(labels: np.ndarray, rgba: np.ndarray, layer: Layer, vop: Vop) -> None:
    """Draw a rectangular VOP, or one of binary shape."""
    covered = np.ones(labels.shape, bool) if vop.mask is None else vop.mask
    if layer.kind != "rectangular":
        labels[covered] = layer.object_id or 1
    if vop.planes is not None and covered.any():
        np.copyto(rgba[..., :3], _rgb(vop.planes, layer), where=covered[..., None])
        rgba[covered, 3] = 255


def _blend(labels: np.ndarray, rgba: np.ndarray, soft: list[tuple[Layer, Vop]]) -> None:
    """Draw VOPs of grey-scale shape. A pixel that they cover by half or more takes the id of the one that has most.

    Objects of one scene hold different parts of a pixel, so their alphas add up, as far as those in front leave room.
    Putting each over the next would let a quarter of the background through where two halves meet.
    """
    colour = np.zeros((*labels.shape, 3), np.float32)  # multiplied by alpha
    total, largest, ids, present, shared = np.zeros((5, *labels.shape), np.uint8)
    for layer, (_, planes, mask, alpha) in reversed(soft):
        assert planes is not None and mask is not None and alpha is not None
        share = np.minimum(alpha, 255 - total)
        shown = share > 0
        colour[shown] += _rgb(_with_chroma_extended(planes, mask), layer)[shown] * np.float32(share[shown, None])
        total += share
        ids[share > largest] = layer.object_id or 1
        np.maximum(largest, share, out=largest)
        shared |= present & mask
        present |= mask
    np.copyto(labels, ids, where=total >= 128)

    shown = total > 0
    front = _with_seams_closed(total, shared)[shown, None] / np.float32(255)
    rgba[shown] = _over(colour[shown] / total[shown, None], front, rgba[shown])


def _with_seams_closed(total: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Make the summed alpha opaque where coding error can explain what it lacks, near pixels that shapes share."""
    if not shared.any():
        return total
    best_nearby = cv2.dilate(total, np.ones((5, 5), np.uint8))
    nearly_opaque = (total >= 255 - _PIXEL_SHORTFALL) & (best_nearby >= 255 - _AREA_SHORTFALL)
    return np.where(nearly_opaque & (cv2.dilate(shared, _SEAM_REACH) > 0), np.uint8(255), total)


def _over(rgb: np.ndarray, alpha: np.ndarray, under: np.ndarray) -> np.ndarray:
    """Put (count, 3) colours with (count, 1) alpha from 0 to 1 over (count, 4) pixels of straight RGBA."""
    behind = (1 - alpha) * under[:, 3:] / 255
    both = alpha + behind
    return np.rint(np.hstack([(alpha * rgb + behind * under[:, :3]) / both, 255 * both]))


def _with_chroma_extended(planes: Planes, mask: np.ndarray) -> Planes:
    """Continue the chroma for a sample beyond the shape, or interpolating it would turn the edge grey."""
    even = np.pad(mask, ((0, mask.shape[0] % 2), (0, mask.shape[1] % 2)))
    known = even[::2, ::2] | even[::2, 1::2] | even[1::2, ::2] | even[1::2, 1::2]
    weights = np.maximum(cv2.blur(known.astype(np.float32), (3, 3)), 0.01)
    cb, cr = (
        np.where(known, plane, cv2.convertScaleAbs(cv2.blur((plane * known).astype(np.float32), (3, 3)) / weights))
        for plane in planes[1:]
    )
    return planes[0], cb, cr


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
        files = PackageFiles(package.path)
        yield [LayerDecoder(stack.enter_context(files.open(layer_file(i)))) for i in wanted]
