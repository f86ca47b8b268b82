"""Stand-in vectors where the stream has none. They steer a tracker and never reach an output."""

import cv2
import numpy as np

from vopkit.media.frame import MACROBLOCK, VECTOR, Frame

_WORKING_WIDTH = 320
_SMALLEST_SIDE = 48  # that OpenCV's flow accepts safely


def vectors_to(frame: Frame, reference: int) -> np.ndarray:
    """The stream's own vectors from `frame` into frame number `reference`, if they can be trusted."""
    return frame.vectors.compress((frame.vectors["reference"] == reference) & frame.vectors_trusted)


def rescaled(vectors: np.ndarray, origin: int, target: int) -> np.ndarray:
    """Vectors of frame `origin` as they would point into frame `target`, if the motion is steady."""
    scaled = vectors.copy()
    factor = (target - origin) / (vectors["reference"] - origin)
    scaled["dx"], scaled["dy"], scaled["reference"] = vectors["dx"] * factor, vectors["dy"] * factor, target
    return scaled


def estimate_vectors(frame: Frame, reference: Frame) -> np.ndarray:
    """A VECTOR row for each macroblock of `frame`, from dense flow on small copies."""
    height, width = frame.luma.shape
    scale = min(1.0, _WORKING_WIDTH / max(width, height))
    size = max(round(width * scale), _SMALLEST_SIDE), max(round(height * scale), _SMALLEST_SIDE)
    this, other = (cv2.resize(f.luma, size, interpolation=cv2.INTER_AREA) for f in (frame, reference))
    estimator = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_ULTRAFAST)
    estimator.setFinestScale(1)
    flow = estimator.calc(this, other, None)  # type: ignore[call-overload]

    rows, columns = -(-height // MACROBLOCK), -(-width // MACROBLOCK)
    per_block = cv2.resize(flow, (columns, rows), interpolation=cv2.INTER_AREA)
    vectors = np.zeros((rows, columns), VECTOR)
    vectors["y"], vectors["x"] = np.indices((rows, columns)) * MACROBLOCK
    vectors["width"] = vectors["height"] = MACROBLOCK
    vectors["reference"], vectors["direction"] = reference.index, np.sign(reference.index - frame.index)
    vectors["dx"], vectors["dy"] = per_block[..., 0] * width / size[0], per_block[..., 1] * height / size[1]
    return vectors.reshape(-1)
