"""The region that is sent first: a grid of cells, each 2 ** level pixels wide.

The paper marks the cells of the lowest band, and sends each. Here the grid may be finer, and as the coordinate code
pays for every mark, it is given the region's corners alone.
"""

from typing import NamedTuple, Self

import numpy as np

from vopkit.codecs.roi.coordinates import decode_coordinates, encode_coordinates
from vopkit.codecs.roi.wavelet import Shape, band_layout, level_count, shape_at

_EARLY_BITS = 8 * 1024  # the start of the file, of which the region's code and its surplus cells both take a share


class Region(NamedTuple):
    level: int
    cells: np.ndarray  # bool

    @classmethod
    def around(cls, mask: np.ndarray) -> Self | None:
        """At the level that leaves each of its pixels the most early bits. None if it would be nothing or all."""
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
        """Which coefficients of each subband belong to it: those whose own cell meets one of the region's.

        So does all of the lowest band, which for a few bytes gives the background its colours from the start.
        """
        grids = {self.level: self.cells}
        for level in range(self.level - 1, 0, -1):
            grids[level] = grids[level + 1].repeat(2, axis=0).repeat(2, axis=1)
        for level in range(self.level + 1, level_count(shape) + 1):
            grids[level] = halved(grids[level - 1], shape_at(shape, level))
        (_, lowest), *details = band_layout(shape)
        return [np.ones(lowest, bool), *(grids[level][:height, :width] for level, (height, width) in details)]


def halved(values: np.ndarray, shape: Shape) -> np.ndarray:
    """The largest of each 2x2 block of the last two axes, for a grid of `shape` blocks. No value may be negative."""
    result = np.zeros((*values.shape[:-2], *shape), values.dtype)
    for y, x in np.ndindex(2, 2):
        quarter = values[..., y : 2 * shape[0] : 2, x : 2 * shape[1] : 2]
        covered = result[..., : quarter.shape[-2], : quarter.shape[-1]]
        np.maximum(covered, quarter, out=covered)
    return result


def _corners(cells: np.ndarray) -> np.ndarray:
    return np.diff(np.diff(cells, axis=0, prepend=False), axis=1, prepend=False)
