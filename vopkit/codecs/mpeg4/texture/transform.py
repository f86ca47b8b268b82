"""The 8x8 DCT, and H.263 quantisation. Blocks are flat, row by row."""

import numpy as np

from vopkit.codecs.jit import step
from vopkit.codecs.mpeg4.picture import clamp
from vopkit.codecs.mpeg4.tables import DCT_BASIS

LARGEST = 2047
_BASIS_IMAGES = np.ascontiguousarray(np.kron(DCT_BASIS, DCT_BASIS).T)  # [coefficient, sample]

# What an inter block must take off the squared error to be sent, in squared quantisers: about what its bits cost.
_BLOCK_COST, _LEVEL_COST = 2.5, 3.0


@step
def _transform_rows(rows: np.ndarray, columns: np.ndarray) -> None:
    """Apply the DCT to each row, and store the result transposed.

    Even frequencies need only the sums of mirrored samples, and odd ones only the differences.
    """
    for y in range(8):
        for parity in range(2):
            sign = 1 - 2 * parity
            a, b = rows[8 * y] + sign * rows[8 * y + 7], rows[8 * y + 1] + sign * rows[8 * y + 6]
            c, d = rows[8 * y + 2] + sign * rows[8 * y + 5], rows[8 * y + 3] + sign * rows[8 * y + 4]
            for pair in range(4):
                u = 2 * pair + parity
                columns[8 * u + y] = (
                    a * DCT_BASIS[0, u] + b * DCT_BASIS[1, u] + c * DCT_BASIS[2, u] + d * DCT_BASIS[3, u]
                )


@step
def _magnitude(level: int, quantiser: int) -> int:
    return quantiser * (2 * level + 1) - (1 - quantiser % 2)


@step
def quantise(samples: np.ndarray, quantiser: int, dc_scaler: int, least: int, levels: np.ndarray) -> bool:
    """Transform `samples[0]` into `levels`, and say whether any is left. `dc_scaler` is 0 for an inter block.

    Magnitudes under `least` are dropped. No level dequantises past 2047, which not every decoder would limit.
    """
    _transform_rows(samples[0], samples[1])
    _transform_rows(samples[1], samples[0])
    dead_zone = 0.0 if dc_scaler else quantiser / 4  # half the customary one, for the sake of small, detailed objects
    threshold, most = dead_zone + 2 * quantiser * least, (LARGEST // quantiser - 1) // 2
    gain, count = 0.0, 0
    for index in range(64):
        size = abs(samples[0, index])
        levels[index] = 0
        if size >= threshold:
            level = min(int((size - dead_zone) / (2 * quantiser)), most)
            levels[index] = level if samples[0, index] > 0 else -level
            error = size - _magnitude(level, quantiser)
            gain, count = gain + size * size - error * error, count + 1
    if dc_scaler:
        levels[0] = min(int(samples[0, 0] / dc_scaler + 0.5), LARGEST // dc_scaler)
        return True
    return gain > quantiser * quantiser * (_BLOCK_COST + _LEVEL_COST * count)


@step
def reconstruct(
    levels: np.ndarray, quantiser: int, dc_scaler: int, limit: int, prediction: np.ndarray, samples: np.ndarray
) -> None:
    """Dequantise, transform back, and add to `prediction`, or replace it if intra.

    Coefficients are held within `limit`, and `samples` is scratch. Few levels are not 0, so summing their basis images
    is quick; it is also the reference decoder's result exactly.
    """
    for sample in range(len(samples)):
        samples[sample] = 0
    for index in range(64):
        level = levels[index]
        if level:
            value = level * dc_scaler if dc_scaler and not index else _magnitude(abs(level), quantiser) * np.sign(level)
            weight = float(clamp(value, -limit - 1, limit))
            for sample in range(len(samples)):
                samples[sample] += weight * _BASIS_IMAGES[index, sample]
    for sample in range(len(samples)):
        rounded = int(np.int32(samples[sample] + np.copysign(0.5, samples[sample])))
        prediction[sample] = clamp(rounded + (0 if dc_scaler else prediction[sample]), 0, 255)


@step
def store(plane: np.ndarray, x: int, y: int, block: np.ndarray) -> None:
    for j in range(8):
        for i in range(8):
            plane[np.uint64(y + j), np.uint64(x + i)] = block[8 * j + i]
