"""Thumbnails of frames, the picture's area inside any bars, and the measures that are cheap enough for every frame.

A thumbnail is a (72, 64) uint8 array: 48 rows of luma, and below them Cb and Cr side by side at half the size.
"""

from typing import NamedTuple

import cv2
import numpy as np

WIDTH, HEIGHT = 64, 48
SHAPE = (HEIGHT * 3 // 2, WIDTH)
DARK, BRIGHT = 60, 195  # a picture whose luma is beyond these is close to black or white

_CELL = 4  # thumbnail pixels along the side of a cell of the coarse picture
_BLOCK = 8  # the same for a block in which detail is measured
_BATCH = 64  # thumbnails that are measured in one call
_BAR_TOLERANCE = 3  # grey levels
_LEAST_BAR_SHARE = 0.88  # of a line; the rest may be a logo
_LEAST_SIDE = 12  # pixels. A smaller area is an object on a plain ground, and no picture between bars
_BLANK_TOLERANCE = 5  # grey levels
_LEAST_BLANK_SHARE = 0.96
_MOST_BLANK_CHROMA = 12
_MIXED_DERIVATIVE = np.array([[1, -1], [-1, 1]], np.float32)


class Area(NamedTuple):
    """A rectangle of a thumbnail's luma, on even pixels. The right and bottom are excluded."""

    left: int
    top: int
    right: int
    bottom: int


_WHOLE = Area(0, 0, WIDTH, HEIGHT)


def shrink(planes: list[np.ndarray], thumbnail: np.ndarray) -> None:
    """Fill `thumbnail` from one field of the Y, Cb and Cr planes, since a cut can fall between a frame's fields."""
    half = (WIDTH // 2, HEIGHT // 2)
    samples = cv2.resize(planes[0][::2], (2 * WIDTH, 2 * HEIGHT))
    thumbnail[:HEIGHT] = cv2.resize(samples, (WIDTH, HEIGHT), interpolation=cv2.INTER_AREA)
    thumbnail[HEIGHT:, : half[0]] = cv2.resize(planes[1][::2], half)
    thumbnail[HEIGHT:, half[0] :] = cv2.resize(planes[2][::2], half)


def luma_of(thumbnail: np.ndarray, area: Area) -> np.ndarray:
    return thumbnail[area.top : area.bottom, area.left : area.right]


def colours_of(thumbnail: np.ndarray, area: Area) -> np.ndarray:
    """Return an area as (height, width, 3) Y, Cb and Cr, at the chroma's size."""
    half = Area(*(edge // 2 for edge in area))
    cb, cr = luma_of(thumbnail[HEIGHT:], half), luma_of(thumbnail[HEIGHT:, WIDTH // 2 :], half)
    return cv2.merge([cv2.resize(luma_of(thumbnail, area), cb.shape[::-1], interpolation=cv2.INTER_AREA), cb, cr])


def active_area(thumbnail: np.ndarray) -> Area:
    """Find the picture between bars of any one colour. Without bars, or without a picture, it is the whole."""
    luma = thumbnail[:HEIGHT]
    level = sorted(luma[1 :: HEIGHT - 3, 1 :: WIDTH - 3].ravel().tolist())[1]  # of the corners, where a logo may be
    plain = np.abs(luma.astype(np.int16) - level) <= _BAR_TOLERANCE
    left, right = _picture_span(plain.sum(axis=0) < _LEAST_BAR_SHARE * HEIGHT)
    top, bottom = _picture_span(plain[:, left:right].sum(axis=1) < _LEAST_BAR_SHARE * (right - left))
    return Area(left, top, right, bottom)


def _picture_span(pictured: np.ndarray) -> tuple[int, int]:
    """Return the run of lines through the middle, less the line next to a bar, which is partly bar."""
    length = len(pictured)
    flags = pictured.tobytes()
    start, stop = flags.rfind(0, 0, length // 2) + 1, flags.find(0, length // 2)
    start, stop = start and (start + 2) // 2 * 2, length if stop < 0 else (stop - 1) // 2 * 2
    return (start, stop) if stop - start >= _LEAST_SIDE else (0, length)


def is_blank(thumbnail: np.ndarray) -> bool:
    """Tell whether the picture is plain black or white, apart from its bars and a logo."""
    if DARK < thumbnail[HEIGHT // 2, WIDTH // 2] < BRIGHT:
        return False
    lowest, highest, _, _ = cv2.minMaxLoc(thumbnail[HEIGHT // 2 - 6 : HEIGHT // 2 + 6, WIDTH // 2 - 6 : WIDTH // 2 + 6])
    if highest - lowest > 2 * _BLANK_TOLERANCE:
        return False
    colours = colours_of(thumbnail, active_area(thumbnail))
    level, cb, cr, _ = cv2.mean(colours)
    plain = np.count_nonzero(np.abs(colours[..., 0] - np.float32(lowest + highest) / 2) <= _BLANK_TOLERANCE)
    neutral = max(abs(cb - 128), abs(cr - 128)) <= _MOST_BLANK_CHROMA
    return bool(neutral and not DARK < level < BRIGHT and plain >= _LEAST_BLANK_SHARE * colours[..., 0].size)


class Sequence:
    """Consecutive thumbnails with their measures. Bars scale a measure, but leave its ratio between frames alone."""

    def __init__(self, thumbnails: np.ndarray, blank: np.ndarray) -> None:
        self.thumbnails, self.blank = thumbnails, blank
        batches = [thumbnails[start : start + _BATCH] for start in range(0, len(thumbnails), _BATCH)]
        self.coarse = np.concatenate([_coarse(batch) for batch in batches])  # (frames, cells)
        self.detail = np.concatenate([_detail(batch) for batch in batches])
        self.brightness = self.coarse[:, : WIDTH * HEIGHT // _CELL**2].mean(axis=1)
        self.change = np.abs(np.diff(self.coarse, axis=0, prepend=self.coarse[:1])).mean(axis=1)  # into each frame
        self._areas: dict[int, Area] = {}

    def __len__(self) -> int:
        return len(self.thumbnails)

    def area(self, *frames: int) -> Area:
        """Return the area that holds the pictures of all these frames."""
        for frame in frames:
            if frame not in self._areas:
                self._areas[frame] = active_area(self.thumbnails[frame])
        lefts, tops, rights, bottoms = zip(*(self._areas[frame] for frame in frames), strict=True)
        return Area(min(lefts), min(tops), max(rights), max(bottoms))

    def lumas(self, *frames: int) -> list[np.ndarray]:
        """Return the luma of some frames, without the bars that they share."""
        area = self.area(*frames)
        return [luma_of(self.thumbnails[frame], area) for frame in frames]

    def colours(self, *frames: int) -> list[np.ndarray]:
        """Return `colours_of` some frames, without the bars that they share."""
        area = self.area(*frames)
        return [colours_of(self.thumbnails[frame], area) for frame in frames]


def _coarse(thumbnails: np.ndarray) -> np.ndarray:
    """Average each thumbnail over cells, which motion changes less than it does pixels."""
    cells = cv2.resize(thumbnails.reshape(-1, WIDTH), None, fx=1 / _CELL, fy=1 / _CELL, interpolation=cv2.INTER_AREA)
    coarse = cells.reshape(len(thumbnails), -1).astype(np.float32)
    coarse[:, WIDTH * HEIGHT // _CELL**2 :] *= 2  # chroma varies less than luma
    return coarse


def _detail(thumbnails: np.ndarray) -> np.ndarray:
    """Measure the amplitude of fine detail. The mixed derivative is blind to the straight edge of a bar."""
    luma = thumbnails[:, :HEIGHT].reshape(-1, WIDTH)
    derivative = cv2.filter2D(luma, cv2.CV_32F, _MIXED_DERIVATIVE)
    derivative[::HEIGHT] = 0  # these rows saw the thumbnail above
    power = cv2.resize(derivative * derivative, None, fx=1 / _BLOCK, fy=1 / _BLOCK, interpolation=cv2.INTER_AREA)
    return np.sqrt(power).reshape(len(thumbnails), -1).mean(axis=1)
