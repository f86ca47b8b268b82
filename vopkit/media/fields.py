"""Resizing the planes of an interlaced picture without mixing its two fields.

The even lines of every plane belong to one field and the odd lines to the other. In 4:2:0 a chroma line lies where it
would in a progressive frame, which is a quarter or three quarters of the way between two luma lines of its own field
(ISO/IEC 13818-2, 6.1.1.8).
"""

import cv2
import numpy as np

# A field of 4:2:0 has one chroma line in four, and linear interpolation would wash out the colour at edges.
_CUBIC = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP


def resample_fields(plane: np.ndarray, lines: int, step: float) -> np.ndarray:
    """Interpolate `lines` lines, `step` of the plane's own apart, each from the field of its own parity."""
    resampled = np.empty((lines, plane.shape[1]), plane.dtype)
    for parity in range(min(lines, 2)):
        field = plane[parity::2] if len(plane) > 1 else plane
        if step > 2:  # lines would be skipped
            field = cv2.blur(field, (1, int(step) | 1))
        first = ((parity + 0.5) * step - 0.5 - parity) / 2
        to_field = np.array([[1, 0, 0], [0, step, first]])
        size = plane.shape[1], len(resampled[parity::2])
        resampled[parity::2] = cv2.warpAffine(field, to_field, size, None, _CUBIC, cv2.BORDER_REPLICATE)
    return resampled
