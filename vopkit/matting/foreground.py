"""Take the old background out of the colours along an object's edge (after Forte and Pitié's blur fusion, 2021)."""

import cv2
import numpy as np
from numba import njit

from vopkit.matting.local_colours import enlarge_row, local_colours

_CHROMA_SPREAD = 1.2  # pixels; subsampling and coding smear the background's chroma this far into the object


def foreground_colours(image: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Return the object's own colours, like `image` as (3, height, width) uint8 Y, Cb and Cr. `alpha` is float32."""
    return _unmix(image, alpha, cv2.GaussianBlur(alpha, (7, 7), _CHROMA_SPREAD), local_colours(image, alpha))


@njit(cache=True, nogil=True, fastmath=True)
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
                value = front[x] + alpha[y, x] * residual + np.float32(0.5)
                result[c, y, x] = np.int32(min(max(value, np.float32(0)), np.float32(255)))
    return result
