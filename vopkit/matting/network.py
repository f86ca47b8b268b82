"""Estimate alpha from a picture and a hard mask, with a U-Net of 86,000 weights.

It reads each pixel's colour beside the local foreground and background, and predicts how far to trust each of those
cues. `training/matting` made its weights, from generated composites alone.
"""

import os
from functools import cache
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file

from vopkit.cores import usable_cores
from vopkit.kernels import compiled
from vopkit.matting.band import confine
from vopkit.matting.local_colours import enlarge_row, local_colours
from vopkit.models.graph import GraphBuilder, Session, Tensor

CHANNELS = 8
STRIDE = 8  # a picture's sides must be multiples of this
WEIGHTS = Path(__file__).with_name("weights.safetensors")
_CHROMA_GAIN = np.float32(1.5)
_NOISE = np.float32(100)  # the squared colour distance that coding noise may account for
_FAINT = np.float32(30)  # the contrast that is neither high nor low
_ONE, _HALF = np.float32(1), np.float32(0.5)


def estimate_alpha(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return float32 alpha from 0 to 1, for (3, height, width) uint8 Y, Cb and Cr and a boolean mask."""
    features = describe_pixels(image, mask)
    return confine(_combine(features, _network(os.getpid())(features=features[None])[0][0]), mask, features[3])


def describe_pixels(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the network's input, (CHANNELS, height, width) from -1 to 1.

    The channels are the mask; alpha by projection between the near colours, and between the far ones; which near colour
    is closer; their contrast; and the pixel's own three components, in units of that contrast.
    """
    return _features(image, mask, local_colours(image, mask.astype(np.float32)))


@cache
def _network(_process: int) -> Session:
    """It is kept by process id, since a session does not survive a fork."""
    graph = GraphBuilder(
        {name: value.astype(np.float32) for name, value in load_file(WEIGHTS).items()}, quantised=False
    )

    def halved(image: Tensor, layer: str) -> Tensor:
        return graph.convolution(image, layer, stride=2, padding=1).relu()

    def residual(image: Tensor, layer: str) -> Tensor:
        return image + graph.convolution(image, layer, padding=1).relu()

    def doubled(image: Tensor, layer: str) -> Tensor:
        nearest = {"mode": "nearest", "coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
        return graph.convolution(image, layer).apply("Resize", None, np.array([1.0, 1, 2, 2]), **nearest)

    half = residual(graph.convolution(graph.input("features", 1, CHANNELS, None, None), "stem", stride=2), "half")
    quarter = residual(halved(half, "to_quarter"), "quarter")
    eighth = residual(residual(halved(quarter, "to_eighth"), "eighth1"), "eighth2")
    quarter = residual(quarter + doubled(eighth, "from_eighth"), "quarter_up")
    half = residual(half + doubled(quarter, "from_quarter"), "half_up")
    return graph.compile([graph.convolution(half, "head")], usable_cores())


@compiled(fastmath=True)
def _combine(features: np.ndarray, head: np.ndarray) -> np.ndarray:
    """For each 2x2 block, `head` holds an offset for each pixel, and the weights of four of the features."""
    _, height, width = features.shape
    alpha = np.empty((height, width), np.float32)
    for y in range(height):
        for x in range(width):
            row, column = y >> 1, x >> 1
            value = _HALF + np.float32(0.25) * features[0, y, x] + head[2 * (y & 1) + (x & 1), row, column]
            value += head[4, row, column] * features[1, y, x] + head[5, row, column] * features[2, y, x]
            value += head[6, row, column] * features[3, y, x] + head[7, row, column] * features[5, y, x]
            alpha[y, x] = min(max(value, np.float32(0)), _ONE)
    return alpha


@compiled(fastmath=True, error_model="numpy")
def _features(image: np.ndarray, mask: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """Each loop touches few arrays, or the compiler would not vectorise it."""
    height, width = mask.shape
    features, rows, sums = (
        np.empty((CHANNELS, height, width), np.float32),
        np.empty((7, width), np.float32),
        np.empty((5, width), np.float32),
    )
    along, contrast, far_along, far_contrast, distance = sums[0], sums[1], sums[2], sums[3], sums[4]
    for y in range(height):
        sums[:] = 0
        for c in range(3):
            gain, centred = _CHROMA_GAIN if c else _ONE, rows[4 + c]
            for side in range(4):
                enlarge_row(colours[side, c], y, rows[side])
            _project(image[c, y], rows[2], rows[3], gain, centred, far_along, far_contrast)
            _project(image[c, y], rows[0], rows[1], gain, centred, along, contrast)
            for x in range(width):
                distance[x] += centred[x] * centred[x]
        for x in range(width):
            distance[x] += np.float32(0.25) * contrast[x]  # now the mean squared distance to the two near colours
        _clipped_ratio(along, contrast, _NOISE, features[1, y])
        _clipped_ratio(far_along, far_contrast, _NOISE, features[2, y])
        _clipped_ratio(along, distance, _HALF * _NOISE, features[3, y])
        for x in range(width):
            contrast[x] = np.sqrt(contrast[x])
        for x in range(width):
            features[0, y, x] = _ONE if mask[y, x] else -_ONE
            features[4, y, x] = (contrast[x] - _FAINT) / (contrast[x] + _FAINT)
        for c in range(3):
            _clipped_ratio(rows[4 + c], contrast, _FAINT, features[5 + c, y])
    return features


@compiled(fastmath=True)
def _project(
    plane: np.ndarray,
    front: np.ndarray,
    back: np.ndarray,
    gain: np.float32,
    centred: np.ndarray,
    along: np.ndarray,
    contrast: np.ndarray,
) -> None:
    """Centre one component between the two colours, and add its terms of the projection onto the line between them."""
    for i in range(plane.size):
        centred[i] = gain * (np.float32(plane[i]) - _HALF * (front[i] + back[i]))
    for i in range(plane.size):
        step = gain * (front[i] - back[i])
        along[i] += centred[i] * step
        contrast[i] += step * step


@compiled(fastmath=True, error_model="numpy")
def _clipped_ratio(top: np.ndarray, bottom: np.ndarray, added: np.float32, result: np.ndarray) -> None:
    for i in range(top.size):
        result[i] = min(max(top[i] / (bottom[i] + added), -_ONE), _ONE)
