"""SAM 2's three ways to tell a token where it is. Each is computed for the grid in hand, so any size will do."""

import numpy as np

from vopkit.models.sam2.tiles import TOKEN, Tiles

_LONGEST_WAVE = 10_000
ROTARY_PAIRS = 128


def sine_positions(tiles: Tiles, channels: int) -> np.ndarray:
    """(tokens, channels): the row and then the column, each as sines and cosines by turns."""

    def along(length: int) -> np.ndarray:
        angles = np.outer(np.arange(1, length + 1) * (2 * np.pi / length), _frequencies(channels // 4))
        return np.stack([np.sin(angles), np.cos(angles)], axis=-1).reshape(length, -1).astype(np.float32)

    (rows, columns), (x, y) = tiles.shape(TOKEN), tiles.token_positions.T
    return np.hstack([along(rows)[y], along(columns)[x]])


def sine_times(times: np.ndarray, channels: int) -> np.ndarray:
    angles = np.outer(times, _frequencies(channels // 2))
    return np.hstack([np.sin(angles), np.cos(angles)]).astype(np.float32)


def fourier_positions(points: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Random Fourier features of (n, 2) x and y, which run from 0 to 1 across the picture."""
    angles = (2 * np.pi * (2 * points - 1)).astype(np.float32) @ directions
    return np.hstack([np.sin(angles), np.cos(angles)])


def rotary_angles(positions: np.ndarray) -> np.ndarray:
    """(n, 128): by how much each pair of channels is turned at (n, 2) x and y, counted in tokens."""
    frequencies = _frequencies(ROTARY_PAIRS // 2).astype(np.float32)
    return (positions.astype(np.float32)[..., None] * frequencies).reshape(-1, ROTARY_PAIRS)


def _frequencies(count: int) -> np.ndarray:
    return _LONGEST_WAVE ** -(np.arange(count) / count)
