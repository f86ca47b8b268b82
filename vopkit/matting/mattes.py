"""The matting stage: from a shot's frames and label maps to a matte for each object in each frame."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain, combinations
from typing import NamedTuple, TypeVar

import cv2
import numpy as np

from vopkit.matting.band import reach_for
from vopkit.matting.foreground import foreground_colours
from vopkit.matting.network import STRIDE, estimate_alpha
from vopkit.matting.steadying import Blend, despeckled
from vopkit.media.colour import full_chroma
from vopkit.media.frame import Frame
from vopkit.threads import read_ahead
from vopkit.tracking.geometry import Extent, Window, measure_objects

T = TypeVar("T")

_LEAST_MARGIN = 16  # pixels of background that the network needs to see round an object
_PAST_WEIGHT, _FUTURE_WEIGHT = 1.5, 1.0  # the past frame has been steadied itself, so it speaks for those before it
_CLEAR = 0.015  # alpha this near to 0 or 1 is noise


class Matte(NamedTuple):
    """One object in one frame. Outside the window its alpha is 0."""

    window: Window
    alpha: np.ndarray  # (height, width) uint8
    colours: np.ndarray  # (3, height, width) uint8 Y, Cb and Cr of the object alone, not multiplied by alpha


class Masked(NamedTuple):
    """A frame with its objects."""

    frame: Frame
    labels: np.ndarray
    given: Mapping[int, np.ndarray]  # frame-sized uint8 alpha that the user has supplied, which is kept as it is


def make_mattes(shot: Iterable[Masked]) -> Iterator[dict[int, Matte]]:
    """Yield the mattes, by object id, of each frame of one shot. It reads a few frames ahead."""
    scenes = (_MattedFrame(masked, measure_objects(masked.labels), {}) for masked in shot)
    before = None
    with closing(read_ahead((_estimate(*three) for three in _with_neighbours(scenes)), 2)) as estimated:
        for _, scene, after in _with_neighbours(estimated):
            before = replace(scene, layers={i: _steadied(i, before, scene, after) for i in scene.layers})
            yield _finish(before)


class _SoftObject(NamedTuple):
    window: Window  # its sides are multiples of STRIDE, so it may reach beyond the frame
    image: np.ndarray
    alpha: np.ndarray  # float32


@dataclass(frozen=True)
class _MattedFrame:
    masked: Masked
    extents: dict[int, Extent]
    layers: dict[int, _SoftObject]


def _with_neighbours(items: Iterable[T]) -> Iterator[tuple[T | None, T, T | None]]:
    before = now = None
    for after in chain(items, [None]):
        if now is not None:
            yield before, now, after
        before, now = now, after


def _crop(
    values: np.ndarray, window: Window, border: int = cv2.BORDER_REPLICATE, origin: Window | None = None
) -> np.ndarray:
    """A window of an array that covers the frame, or else `origin`. The two must meet."""
    window = window.shifted(-origin.left, -origin.top) if origin else window
    inside = window.padded(0, values.shape)
    beyond = (
        inside.top - window.top,
        window.bottom - inside.bottom,
        inside.left - window.left,
        window.right - inside.right,
    )
    return cv2.copyMakeBorder(values[inside.slices], *beyond, border | cv2.BORDER_ISOLATED)


def _followed(window: Window, object_id: int, scene: _MattedFrame, other: _MattedFrame) -> Window:
    """The window, moved as the object moves from one scene to another."""
    shift = np.subtract(other.extents[object_id].centre, scene.extents[object_id].centre)
    return window.shifted(*(round(step) if abs(step) > 1.5 else 0 for step in shift))


def _estimate(before: _MattedFrame | None, scene: _MattedFrame, after: _MattedFrame | None) -> _MattedFrame:
    frame, labels, given = scene.masked
    planes, layers = [frame.luma, *full_chroma(frame)] if scene.extents or given else [], {}
    for i in sorted({*scene.extents, *given}):
        box = Window.of_mask(given[i] > 0) if i in given else scene.extents[i].window
        reach = round(reach_for(scene.extents[i].area)) if i in scene.extents else 0
        left, top, right, bottom = box.padded(max(reach, _LEAST_MARGIN), labels.shape)
        window = Window(left, top, right + (left - right) % STRIDE, bottom + (top - bottom) % STRIDE)
        image = np.array([_crop(plane, window) for plane in planes])
        if i in given:
            layers[i] = _SoftObject(window, image, _crop(given[i], window) / np.float32(255))
            continue
        others = [other for other in (before, after) if other and i in other.extents]
        aligned = [_crop(other.masked.labels, _followed(window, i, scene, other)) == i for other in others]
        mask = despeckled(_crop(labels, window) == i, aligned)
        layers[i] = _SoftObject(window, image, estimate_alpha(image, mask))
    return replace(scene, layers=layers)


def _steadied(
    object_id: int, before: _MattedFrame | None, scene: _MattedFrame, after: _MattedFrame | None
) -> _SoftObject:
    layer = scene.layers[object_id]
    if object_id in scene.masked.given:
        return layer
    blend = Blend(layer.image[0], layer.alpha)
    for other, weight in ((before, _PAST_WEIGHT), (after, _FUTURE_WEIGHT)):
        if other and object_id in other.extents:
            window, theirs = _followed(layer.window, object_id, scene, other), other.layers[object_id]
            alpha = _crop(theirs.alpha, window, cv2.BORDER_CONSTANT, theirs.window)
            blend.add(_crop(other.masked.frame.luma, window), alpha, weight)
    return layer._replace(alpha=blend.result())


def _finish(scene: _MattedFrame) -> dict[int, Matte]:
    shape, mattes = scene.masked.labels.shape, {}
    for i, (window, image, alpha) in scene.layers.items():
        if i not in scene.masked.given:
            alpha = np.clip((alpha - _CLEAR) / (1 - 2 * _CLEAR), 0, 1)
        inside = window.padded(0, shape)
        part = np.s_[..., : inside.height, : inside.width]
        mattes[i] = Matte(inside, cv2.convertScaleAbs(alpha, alpha=255)[part], foreground_colours(image, alpha)[part])
    if any(one.window.meets(other.window) for one, other in combinations(mattes.values(), 2)):
        return _shared(mattes, shape)
    return mattes


def _shared(mattes: dict[int, Matte], shape: tuple[int, ...]) -> dict[int, Matte]:
    """Scale the alphas down wherever they sum to more than one."""
    total = np.zeros(shape, np.uint16)
    for matte in mattes.values():
        total[matte.window.slices] += matte.alpha
    return {
        i: matte._replace(
            alpha=(matte.alpha * np.uint16(255) // np.maximum(total[matte.window.slices], 255)).astype(np.uint8)
        )
        for i, matte in mattes.items()
    }
