import cv2
import numpy as np
import pytest


@pytest.fixture(scope="session")
def pan():
    """Frames of a random texture whose content moves by `step` (right, down) pixels a frame."""

    def frames(count, size=(96, 64), step=(2, 1), seed=0, grain=6):
        width, height = size
        margin = count * max(map(abs, step))
        whole = (width + 2 * margin, height + 2 * margin)
        coarse = np.random.default_rng(seed).integers(20, 236, (whole[1] // grain + 2, whole[0] // grain + 2, 3))
        scene = cv2.resize(coarse.astype(np.uint8), whole, interpolation=cv2.INTER_LINEAR)
        return [scene[margin - n * step[1] :, margin - n * step[0] :][:height, :width].copy() for n in range(count)]

    return frames
