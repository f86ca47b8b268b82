"""Which parts of a picture the network reads, and in which order it keeps their tokens.

A tile is 32x32 pixels: Hiera's mask unit. Within it tokens are kept in Z-order, so that any 2x2 block of them is a run
of four. Pooling and upscaling then only regroup neighbours, and a tile that is left out leaves no gap.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

TILE = 32  # pixels
TOKEN = 16  # pixels along a token of the image embedding
LOGIT = 4  # pixels along a sample of a predicted mask
_WINDOW = 7  # tiles along an attention window of the encoder's last two stages


@dataclass(frozen=True, eq=False)
class Tiles:
    """The tiles of a picture that the network reads."""

    chosen: np.ndarray  # (rows, columns) of booleans

    @classmethod
    def all_of(cls, height: int, width: int) -> "Tiles":
        return cls(np.ones((height // TILE, width // TILE), bool))

    def __len__(self) -> int:
        return len(self._corners)

    def shape(self, stride: int) -> tuple[int, int]:
        """Rows and columns of the picture's grid with a sample every `stride` pixels."""
        rows, columns = self.chosen.shape
        return rows * TILE // stride, columns * TILE // stride

    def order(self, stride: int) -> np.ndarray:
        """Return the (tiles, samples) indices of each tile's samples in the grid of `stride`, counted row by row."""
        width = self.shape(stride)[1]
        return (self._corners * (TILE // stride) @ (width, 1))[:, None] + _z_order(TILE // stride) @ (width, 1)

    def to_grid(self, values: np.ndarray, stride: int, fill: float) -> np.ndarray:
        """Rearrange (..., samples) in the tiles' order as (..., rows, columns), with `fill` where no tile is."""
        rows, columns = self.shape(stride)
        grid = np.full((*values.shape[:-1], rows * columns), fill, values.dtype)
        grid[..., self.order(stride).ravel()] = values
        return grid.reshape(*values.shape[:-1], rows, columns)

    @cached_property
    def token_positions(self) -> np.ndarray:
        """(tokens, 2): the column and row of each token of the image embedding."""
        return np.column_stack(np.divmod(self.order(TOKEN).ravel(), self.shape(TOKEN)[1])[::-1])

    def windows(self) -> tuple[np.ndarray, np.ndarray]:
        """(windows, slots) of tile numbers, where `len(self)` is padding; and the slot of each tile.

        A side that is no multiple of the published window is divided evenly, which needs less padding and is as good.
        """
        grid = np.array(self.chosen.shape)
        side = np.ceil(grid / np.ceil(grid / _WINDOW)).astype(int)
        window, within = np.divmod(self._corners, side)
        _, numbers = np.unique(window @ (self.chosen.shape[1], 1), return_inverse=True)
        slots = numbers * side.prod() + within @ (side[1], 1)
        table = np.full((numbers.max() + 1) * side.prod(), len(self))
        table[slots] = np.arange(len(self))
        return table.reshape(-1, side.prod()), slots

    @cached_property
    def _corners(self) -> np.ndarray:
        return np.argwhere(self.chosen)


@cache
def _z_order(side: int) -> np.ndarray:
    """Return the (side * side, 2) rows and columns of a square in Z-order."""
    if side == 1:
        return np.zeros((1, 2), np.int64)
    return np.concatenate([_z_order(side // 2) + np.multiply(quarter, side // 2) for quarter in np.ndindex(2, 2)])
