"""The region of interest, which is sent first, and the coordinate code that describes it in the file.

The paper marks the cells of the lowest band, and sends each. Here the grid may be finer, and because the coordinate
code pays for every mark, it is given only the region's corners.
"""

from typing import NamedTuple, Self

import numpy as np

from vopkit.codecs.roi.wavelet import Shape, band_layout, level_count, shape_at
from vopkit.errors import InputError

_EARLY_BITS = 8 * 1024  # the start of the file, of which the region's code and its surplus cells both take a share


class RegionOfInterest(NamedTuple):
    """A region as a grid of cells, each 2 ** level pixels wide."""

    level: int
    cells: np.ndarray  # bool

    @classmethod
    def around(cls, mask: np.ndarray) -> Self | None:
        """Cover a mask with cells, at the level that leaves each covered pixel the most of the file's early bits.

        The result is None if the mask is empty, or if no region does better than sending the whole picture alike.
        """
        if not mask.any():
            return None
        best, most_bits = None, _EARLY_BITS / mask.size
        cells = mask.astype(bool)
        for level in range(1, level_count(mask.shape) + 1):
            cells = halved(cells, shape_at(mask.shape, level))
            if np.count_nonzero(_corners(cells)) < _EARLY_BITS:
                region = cls(level, cells)
                bits = (_EARLY_BITS - 8 * len(region.to_bytes())) / (cells.mean() * mask.size)
                if bits > most_bits:
                    best, most_bits = region, bits
        return best

    @classmethod
    def from_bytes(cls, data: bytes, shape: Shape, level: int) -> Self:
        corners = decode_coordinates("".join(f"{byte:08b}" for byte in data), shape_at(shape, level))
        return cls(level, np.logical_xor.accumulate(np.logical_xor.accumulate(corners, axis=0), axis=1))

    def to_bytes(self) -> bytes:
        code = encode_coordinates(_corners(self.cells))
        return np.packbits(np.frombuffer(code.encode(), np.uint8) == ord("1")).tobytes()

    def in_bands(self, shape: Shape) -> list[np.ndarray]:
        """Flag the region's coefficients in each subband: those whose own cell meets one of the region's.

        All of the lowest band is flagged too, which for a few bytes gives the background its colours from the start.
        """
        grids = {self.level: self.cells}
        for level in range(self.level - 1, 0, -1):
            grids[level] = grids[level + 1].repeat(2, axis=0).repeat(2, axis=1)
        for level in range(self.level + 1, level_count(shape) + 1):
            grids[level] = halved(grids[level - 1], shape_at(shape, level))
        (_, lowest), *details = band_layout(shape)
        return [np.ones(lowest, bool), *(grids[level][:height, :width] for level, (height, width) in details)]


def halved(values: np.ndarray, shape: Shape) -> np.ndarray:
    """Max-pool the 2x2 blocks of the last two axes into a grid of `shape`. No value may be negative."""
    result = np.zeros((*values.shape[:-2], *shape), values.dtype)
    for y, x in np.ndindex(2, 2):
        quarter = values[..., y : 2 * shape[0] : 2, x : 2 * shape[1] : 2]
        covered = result[..., : quarter.shape[-2], : quarter.shape[-1]]
        np.maximum(covered, quarter, out=covered)
    return result


def _corners(cells: np.ndarray) -> np.ndarray:
    return np.diff(np.diff(cells, axis=0, prepend=False), axis=1, prepend=False)


def encode_coordinates(marks: np.ndarray) -> str:
    """Code a sparse binary image by coordinate data compression (Choi et al., III.3), as a string of "0" and "1".

    In each row, every mark is a 1 and its place among the columns after the mark before it. A 0 ends the row.
    """
    code = []
    for row in marks:
        start = 0
        for column in np.flatnonzero(row).tolist():
            code.append(f"{1 << _place_bits(len(row) - start) | column - start:b}")
            start = column + 1
        code.append("0")
    return "".join(code)


def decode_coordinates(code: str, shape: tuple[int, int]) -> np.ndarray:
    marks, at = np.zeros(shape, bool), 0
    for row in marks:
        start = 0
        while code[at : at + 1] == "1":
            bits = _place_bits(len(row) - start)
            column = start + int("0" + code[at + 1 : at + 1 + bits], 2)
            if column >= len(row):
                raise InputError("the still is damaged: its region lies outside the picture")
            row[column] = True
            start, at = column + 1, at + 1 + bits
        at += 1
    if at > len(code):
        raise InputError("the still is damaged: its region ends too soon")
    return marks


def _place_bits(columns: int) -> int:
    return (columns - 1).bit_length()
