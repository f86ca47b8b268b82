"""From a frame's Y'CbCr to RGB."""

from functools import cache

import cv2
import numpy as np

from vopkit.media.fields import resample_fields
from vopkit.media.frame import Frame
from vopkit.media.source import SourceInfo

_RED_AND_BLUE_WEIGHTS = {
    "bt601": (0.299, 0.114),
    "bt709": (0.2126, 0.0722),
    "bt2020": (0.2627, 0.0593),
    "smpte240m": (0.212, 0.087),
    "fcc": (0.30, 0.11),
}


def to_rgb(frame: Frame, info: SourceInfo) -> np.ndarray:
    """The frame as (height, width, 3) uint8, by the source's matrix and range."""
    return full_planes_to_rgb([frame.luma, *full_chroma(frame)], info)


def full_planes_to_rgb(planes: list[np.ndarray], info: SourceInfo) -> np.ndarray:
    """Y, Cb and Cr of one size as (height, width, 3) uint8, by the source's matrix and range."""
    return cv2.transform(cv2.merge(planes), _rgb_matrix(info.colour.matrix, info.colour.range))


def full_chroma(frame: Frame) -> list[np.ndarray]:
    """The frame's Cb and Cr at the size of its luma. Each field of an interlaced frame keeps its own colours."""
    height, width = frame.luma.shape
    return [_doubled(plane, frame)[:height, :width] for plane in (frame.cb, frame.cr)]


def _doubled(chroma: np.ndarray, frame: Frame) -> np.ndarray:
    if not frame.interlaced:
        return cv2.resize(chroma, None, fx=2, fy=2)
    lines = cv2.transpose(chroma) if frame.sideways else chroma
    doubled = cv2.resize(resample_fields(lines, 2 * len(lines), 0.5), None, fx=2, fy=1, interpolation=cv2.INTER_CUBIC)
    return cv2.transpose(doubled) if frame.sideways else doubled


def planes_to_rgb(planes: tuple[np.ndarray, np.ndarray, np.ndarray], matrix: str, value_range: str) -> np.ndarray:
    luma, *chroma = planes
    cb, cr = (cv2.resize(plane, None, fx=2, fy=2)[: luma.shape[0], : luma.shape[1]] for plane in chroma)
    return cv2.transform(cv2.merge([luma, cb, cr]), _rgb_matrix(matrix, value_range))


def ycbcr_of(colours: np.ndarray, info: SourceInfo) -> np.ndarray:
    """RGB colours, (count, 3) from 0 to 255, as uint8 in the source's matrix and range."""
    matrix = _rgb_matrix(info.colour.matrix, info.colour.range)
    return np.linalg.solve(matrix[:, :3], (colours - matrix[:, 3]).T).T.round().clip(0, 255).astype(np.uint8)


@cache
def _rgb_matrix(matrix: str, value_range: str) -> np.ndarray:
    """The (3, 4) affine map from Y, Cb and Cr to R, G and B."""
    red, blue = _RED_AND_BLUE_WEIGHTS[matrix]
    green = 1 - red - blue
    from_cr, from_cb = 2 * (1 - red), 2 * (1 - blue)
    linear = np.array([[1, 0, from_cr], [1, -from_cb * blue / green, -from_cr * red / green], [1, from_cb, 0]])
    black = 0
    if value_range == "limited":
        linear, black = linear * (255 / 219, 255 / 224, 255 / 224), 16
    return np.column_stack([linear, -linear @ (black, 128, 128)]).astype(np.float32)
