"""An object's final alpha and colours: its mask or its matte, with `grow` and then `feather` on top."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import cv2
import numpy as np

from vopkit.media.colour import full_chroma
from vopkit.media.frame import Frame
from vopkit.pipeline.outputs.writer import Item, OutputJob
from vopkit.tracking.geometry import Window

if TYPE_CHECKING:
    from vopkit.matting.mattes import Matte

_TINY = np.float32(1e-6)


@dataclass(frozen=True)
class CutOut:
    """One object in one frame, as straight alpha and a picture. The picture may share the frame's own arrays."""

    alpha: np.ndarray  # (height, width) uint8, of the frame's size
    frame: Frame
    matte: "Matte | None"  # without one, the picture is the frame

    def planes_444(self) -> list[np.ndarray]:
        """Return Y, Cb and Cr, each of the frame's size."""
        planes = [self.frame.luma, *full_chroma(self.frame)]
        if self.matte is None:
            return planes
        window, _, colours = self.matte
        return [_pasted(plane, window, part) for plane, part in zip(planes, colours, strict=True)]

    def planes_420(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return Y, Cb and Cr laid out as the frame's are, field by field if it is interlaced.

        Inside the object they are the frame's own samples. Round it the object's colours go on under the transparency.
        """
        frame = self.frame
        if self.matte is None:
            return frame.luma, frame.cb, frame.cr
        luma, *clean = self.planes_444()
        left, top, right, bottom = self.matte.window
        window = Window(left - left % 4, top - top % 4, right + -right % 4, bottom + -bottom % 4).padded(0, luma.shape)
        alpha = self.alpha[window.slices]
        changed = alpha < 255
        for plane, source in zip(clean, full_chroma(frame), strict=True):
            changed |= plane[window.slices] != source[window.slices]
        on_edge, weights = _chroma_sums(changed, frame) > 0, alpha + np.float32(0.01)
        total = _chroma_sums(weights, frame)
        half = Window(window.left // 2, window.top // 2, (window.right + 1) // 2, (window.bottom + 1) // 2)
        cb, cr = (
            _pasted(
                own, half, np.where(on_edge, np.rint(_chroma_sums(weights * full, frame) / total), own[half.slices])
            )
            for own, full in ((frame.cb, clean[0][window.slices]), (frame.cr, clean[1][window.slices]))
        )
        return luma, cb, cr


def cut_out(job: OutputJob, item: Item, object_id: int) -> CutOut:
    """Return an object's alpha and picture. The output must be registered with `edges` and `needs_frames`."""
    return CutOut(final_alpha(job, item, object_id), item.frame, (item.mattes or {}).get(object_id))


def final_alpha(job: OutputJob, item: Item, object_id: int) -> np.ndarray:
    """Return an object's (height, width) uint8 alpha, which is all 0 in a frame that it is not in."""
    alpha = np.zeros((job.video.info.height, job.video.info.width), np.uint8)
    if item.mattes is not None:
        if matte := item.mattes.get(object_id):
            alpha[matte.window.slices] = matte.alpha
        return alpha
    grow, feather = job.spec.grow, job.spec.feather
    for record in item.stored.objects:
        if record.id == object_id:
            window = record.surroundings(edge_margin(grow, feather))
            alpha[window] = mask_alpha(item.labels[window] == object_id, grow, feather)
    return alpha


def mask_alpha(mask: np.ndarray, grow: float, feather: float) -> np.ndarray:
    """Return the uint8 alpha of a boolean mask that has been grown and then feathered."""
    return _feathered(_grown(mask * np.uint8(255), grow), feather)


def adjust_mattes(mattes: Mapping[int, "Matte"], frame: Frame, grow: float, feather: float) -> dict[int, "Matte"]:
    """Grow and then feather one frame's mattes. Their alphas still sum to at most one."""
    if not mattes or not (grow or feather):
        return dict(mattes)
    shape, planes = frame.luma.shape, [frame.luma, *full_chroma(frame)]
    mattes = {i: _widened(matte, edge_margin(grow, feather), planes) for i, matte in mattes.items()}
    if grow:
        alphas = _fitted(mattes, {i: _grown(matte.alpha, grow) for i, matte in mattes.items()}, shape)
        mattes = {
            i: _with_ring(matte, alphas[i], planes, grow) if grow > 0 else matte._replace(alpha=alphas[i])
            for i, matte in mattes.items()
        }
    if feather:
        alphas = _fitted(mattes, {i: _feathered(matte.alpha, feather) for i, matte in mattes.items()}, shape)
        mattes = {i: _with_spread_colours(matte, alphas[i], feather) for i, matte in mattes.items()}
    return dict(mattes)


def edge_margin(grow: float, feather: float) -> int:
    """Return how many pixels round an object `grow` and `feather` need."""
    return math.ceil(max(grow, 0)) + math.ceil(feather) + 1


def _grown(alpha: np.ndarray, pixels: float) -> np.ndarray:
    """Move every level of the alpha outwards, or inwards but not from the array's edge. A fraction is a blend."""
    if pixels < 0:
        return ~_grown(~alpha, -pixels)
    radius, fraction = int(pixels), pixels % 1
    grown = _dilated(alpha, radius)
    return cv2.addWeighted(grown, 1 - fraction, _dilated(alpha, radius + 1), fraction, 0) if fraction else grown


def _dilated(alpha: np.ndarray, radius: int) -> np.ndarray:
    """Dilate by a disc one row at a time, at a cost that goes with its radius and not with its area."""
    result, widened, reach = alpha.copy(), alpha, 0
    for dy in range(min(radius, len(alpha) - 1), -1, -1):
        if more := math.isqrt(radius**2 - dy**2) - reach:
            widened, reach = cv2.dilate(widened, np.ones((1, 2 * more + 1), np.uint8)), reach + more
        upper, lower = slice(len(alpha) - dy), slice(dy, None)
        np.maximum(result[upper], widened[lower], out=result[upper])
        np.maximum(result[lower], widened[upper], out=result[lower])
    return result


def _feathered(values: np.ndarray, pixels: float) -> np.ndarray:
    """Fade over `pixels` on each side of an outline, except at the array's edge."""
    side = 2 * math.ceil(pixels) + 1
    return cv2.GaussianBlur(values, (side, side), pixels / 2, borderType=cv2.BORDER_REPLICATE)


def _widened(matte: "Matte", margin: int, planes: list[np.ndarray]) -> "Matte":
    window = matte.window.padded(margin, planes[0].shape)
    rows, columns = matte.window.shifted(-window.left, -window.top).slices
    colours = np.array([plane[window.slices] for plane in planes])
    alpha = np.zeros_like(colours[0])
    alpha[rows, columns], colours[:, rows, columns] = matte.alpha, matte.colours
    return matte._replace(window=window, alpha=alpha, colours=colours)


def _fitted(
    mattes: Mapping[int, "Matte"], wanted: dict[int, np.ndarray], shape: tuple[int, ...]
) -> dict[int, np.ndarray]:
    """Limit the new alphas: the objects share what is free at a pixel, and none takes what another keeps."""
    if len(mattes) == 1:
        return wanted
    kept = {i: np.minimum(matte.alpha, wanted[i]) for i, matte in mattes.items()}
    free, asked = np.full(shape, 255, np.int32), np.zeros(shape, np.int32)
    for i, matte in mattes.items():
        free[matte.window.slices] -= kept[i]
        asked[matte.window.slices] += wanted[i] - kept[i]
    fitted = {}
    for i, matte in mattes.items():
        room, claims = free[matte.window.slices], asked[matte.window.slices]
        gain = (wanted[i] - kept[i]) * np.clip(room, 0, claims) // np.maximum(claims, 1)
        fitted[i] = kept[i] + gain.astype(np.uint8)
    return fitted


def _with_ring(matte: "Matte", alpha: np.ndarray, planes: list[np.ndarray], grow: float) -> "Matte":
    """What growing adds is the real background, so where the alpha has become opaque the colours are the frame's."""
    old, new = matte.alpha / np.float32(255), alpha / np.float32(255)
    mixed = new * (1 - old)
    share = np.where(mixed > 0, (new - old) / (mixed + _TINY), np.float32(min(grow, 1)))
    return _blended(matte, alpha, [plane[matte.window.slices] for plane in planes], share)


def _with_spread_colours(matte: "Matte", alpha: np.ndarray, feather: float) -> "Matte":
    """What feathering adds takes the colours of the object nearby, since the frame has the old background there."""
    old = matte.alpha.astype(np.float32)
    new = _feathered(old, feather) + _TINY
    spread = [_feathered(old * plane, feather) / new for plane in matte.colours]
    return _blended(matte, alpha, spread, np.maximum(new - old - _TINY, 0) / new)


def _blended(matte: "Matte", alpha: np.ndarray, planes: list[np.ndarray], share: np.ndarray) -> "Matte":
    colours = [
        cv2.convertScaleAbs(own + share * np.subtract(other, own, dtype=np.float32))
        for own, other in zip(matte.colours, planes, strict=True)
    ]
    return matte._replace(alpha=alpha, colours=np.array(colours))


def _pasted(plane: np.ndarray, window: Window, part: np.ndarray) -> np.ndarray:
    plane = plane.copy()
    plane[window.slices] = part
    return plane


def _chroma_sums(values: np.ndarray, frame: Frame) -> np.ndarray:
    """Sum the four pixels of each chroma sample. In an interlaced frame they are on two lines of the same field."""
    lines = np.asarray(values.T if frame.sideways else values, np.float32)
    height, width = lines.shape
    lines = np.pad(lines, ((0, -height % 4), (0, width % 2)), "edge")
    pairs = lines[:, ::2] + lines[:, 1::2]
    if frame.interlaced:
        fields = pairs.reshape(len(pairs) // 4, 2, -1)
        sums = (fields[:, 0] + fields[:, 1]).reshape(len(pairs) // 2, -1)
    else:
        sums = pairs[::2] + pairs[1::2]
    sums = sums[: (height + 1) // 2]
    return sums.T if frame.sideways else sums
