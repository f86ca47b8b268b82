"""DC and AC prediction between intra blocks.

Each block saves 16 numbers in `VopBuffer.predictors`: its dequantised DC, the rest of its first row of levels, its
quantiser, and the rest of its first column. Blocks that are not intra, and those outside the box, keep their defaults.
"""

import numpy as np

from vopkit.codecs.jit import int64, step
from vopkit.codecs.mpeg4.picture import clamp
from vopkit.codecs.mpeg4.tables import DC_SCALER, FROM_ABOVE, FROM_LEFT

_QUANTISER = 8


@step
def dc_scaler(block: int, quantiser: int) -> int:
    return int64(DC_SCALER[block >> 2, quantiser])


@step
def _divide(value: int, divisor: int) -> int:
    """Divide and round to the nearest integer, with halves going away from zero."""
    return np.sign(value) * ((abs(value) + divisor // 2) // divisor)


@step
def _neighbour(row: int, column: int, block: int, up: int, left: int) -> tuple[int, int, int]:
    if block >= 4:
        return row + 1 - up, column + 1 - left, block
    y, x = 2 * row + 2 + (block >> 1) - up, 2 * column + 2 + (block & 1) - left
    return y >> 1, x >> 1, 2 * (y & 1) + (x & 1)


@step
def direction(predictors: np.ndarray, row: int, column: int, block: int) -> int:
    """Choose the direction of prediction: `FROM_ABOVE` or `FROM_LEFT`, which also name the scans of AC prediction."""
    left = predictors[_neighbour(row, column, block, 0, 1)][0]
    corner = predictors[_neighbour(row, column, block, 1, 1)][0]
    above = predictors[_neighbour(row, column, block, 1, 0)][0]
    return FROM_ABOVE if abs(left - corner) < abs(corner - above) else FROM_LEFT


@step
def add_prediction(
    predictors: np.ndarray, row: int, column: int, block: int, quantiser: int, ac: bool, sign: int, levels: np.ndarray
) -> None:
    """Add the prediction to `levels`, or with a `sign` of -1 take it off."""
    up = int(direction(predictors, row, column, block) == FROM_ABOVE)
    saved = predictors[_neighbour(row, column, block, up, 1 - up)]
    levels[0] += sign * _divide(int64(saved[0]), dc_scaler(block, quantiser))
    for k in range(1, 8 if ac else 1):
        index = k if up else 8 * k
        predicted = _divide(int64(saved[k if up else 8 + k]) * saved[_QUANTISER], quantiser)
        levels[index] = clamp(levels[index] + sign * predicted, -2048, 2047)


@step
def save_predictors(
    predictors: np.ndarray, row: int, column: int, block: int, quantiser: int, levels: np.ndarray
) -> None:
    """Save the DC, first row and first column of a block, from which its neighbours are predicted."""
    saved = predictors[row + 1, column + 1, block]
    saved[0], saved[_QUANTISER] = clamp(levels[0] * dc_scaler(block, quantiser), -2048, 2047), quantiser
    for k in range(1, 8):
        saved[k], saved[8 + k] = levels[k], levels[8 * k]
