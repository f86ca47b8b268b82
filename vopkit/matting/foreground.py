"""Take the old background out of the colours along an object's edge.

Each pixel is unmixed with the local foreground and background, after Forte and Pitié's blur fusion (2021). Chroma
needs more than that: subsampling, coding and spilt light carry the background's several pixels into the object.
"""

import cv2
import numpy as np

from vopkit.kernels import compiled
from vopkit.matting.local_colours import enlarge_row, local_colours

_CHROMA_SPREAD = 1.2  # pixels over which subsampling smears chroma
_SPILL_BOX = (7, 7)  # two passes of it give the reach of the spill
_ZERO, _ONE = np.float32(0), np.float32(1)
_NOISE = np.float32(50)  # the squared chroma distance that coding noise may account for


def foreground_colours(image: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Return the object's own colours, like `image` as (3, height, width) uint8 Y, Cb and Cr. `alpha` is float32."""
    colours = local_colours(image, alpha, inner=True)
    unmixed = _unmix(image, alpha, cv2.GaussianBlur(alpha, (7, 7), _CHROMA_SPREAD), colours)
    _despill(unmixed, cv2.blur(cv2.blur(alpha, _SPILL_BOX), _SPILL_BOX), colours)
    return unmixed


@compiled(fastmath=True)
def _unmix(image: np.ndarray, luma_alpha: np.ndarray, chroma_alpha: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """What the local colours leave unexplained goes to the foreground in proportion to its alpha."""
    _, height, width = image.shape
    result, front, back = np.empty_like(image), np.empty(width, np.float32), np.empty(width, np.float32)
    for c in range(3):
        alpha = chroma_alpha if c else luma_alpha
        for y in range(height):
            enlarge_row(colours[0, c], y, front)
            enlarge_row(colours[1, c], y, back)
            for x in range(width):
                residual = np.float32(image[c, y, x]) - back[x] - alpha[y, x] * (front[x] - back[x])
                result[c, y, x] = _sample(front[x] + alpha[y, x] * residual)
    return result


@compiled(fastmath=True, error_model="numpy")
def _despill(image: np.ndarray, cover: np.ndarray, colours: np.ndarray) -> None:
    """Near the background, pull chroma that leans towards it back to the object's inner colour."""
    _, height, width = image.shape
    inner, back = np.empty((3, width), np.float32), np.empty((3, width), np.float32)
    for y in range(height):
        for c in (1, 2):
            enlarge_row(colours[2, c], y, inner[c])
            enlarge_row(colours[1, c], y, back[c])
        for x in range(width):
            blue, red = back[1, x] - inner[1, x], back[2, x] - inner[2, x]
            cb, cr = np.float32(image[1, y, x]), np.float32(image[2, y, x])
            leaning = ((cb - inner[1, x]) * blue + (cr - inner[2, x]) * red) / (blue * blue + red * red + _NOISE)
            pull = min(max(np.float32(10) * leaning, _ZERO), np.float32(5) * (_ONE - cover[y, x]), _ONE)
            image[1, y, x] = _sample(cb + pull * (inner[1, x] - cb))
            image[2, y, x] = _sample(cr + pull * (inner[2, x] - cr))


@compiled(inline="always")
def _sample(value: np.float32) -> np.int32:
    return np.int32(min(max(value + np.float32(0.5), _ZERO), np.float32(255)))
