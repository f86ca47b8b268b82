"""A frame's pixels in the form that the tracking steps read."""

import cv2
import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.extents import Window


def colour_image(frame: Frame, window: Window) -> np.ndarray:
    """The window as (height, width, 3) Y, Cb and Cr."""
    halved = Window(window.left // 2, window.top // 2, (window.right + 1) // 2, (window.bottom + 1) // 2)
    x, y = window.left % 2, window.top % 2
    chroma = [
        cv2.resize(plane[halved.slices], None, fx=2, fy=2)[y : y + window.height, x : x + window.width]
        for plane in (frame.cb, frame.cr)
    ]
    return cv2.merge([frame.luma[window.slices], *chroma])
