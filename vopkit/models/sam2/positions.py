"""SAM 2's positional encodings: sine, Fourier and rotary. Each is computed for the grid at hand, of any size."""

import numpy as np

from vopkit.models.sam2.tiles import TOKEN, Tiles

_LONGEST_WAVE = 10_000
ROTARY_PAIRS = 128


def sine_positions(tiles: Tiles, channels: int) -> np.ndarray:
    """Encode each token's row and then its column as alternating sines and cosines, in (tokens, channels)."""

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
    """Return the (n, 128) angles by which channel pairs are rotated at (n, 2) x and y, counted in tokens."""
    frequencies = _frequencies(ROTARY_PAIRS // 2).astype(np.float32)
    return (positions.astype(np.float32)[..., None] * frequencies).reshape(-1, ROTARY_PAIRS)


def _frequencies(count: int) -> np.ndarray:
    return _LONGEST_WAVE ** -(np.arange(count) / count)
