"""From a blob of motion to the mask that the tracker starts from."""

import cv2
import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.discovery.blobs import Blob
from vopkit.tracking.protocol import Tracker

_EDGE = 6  # pixels


def outline_blob(frame: Frame, blob: Blob, tracker: Tracker) -> np.ndarray:
    """The object in a blob: without the shadow and the water that moved with it, and with its still parts.

    The mask is empty if there is no object. A blob from background subtraction is one beyond doubt, and only a
    neural segmenter improves on its outline.
    """
    rough = blob.drawn(frame.luma.shape)
    if blob.against_background and not tracker.is_neural:
        return rough
    mask = tracker.segment_rough(frame, rough)
    _, pieces = cv2.connectedComponents(mask.view(np.uint8))
    mask = mask & np.isin(pieces, np.unique(pieces[rough]))
    return rough if blob.against_background and not mask.any() else mask


def share_at_the_edge(mask: np.ndarray) -> float:
    """The share of a mask's perimeter that lies along the frame's edge.

    Water and sky run out of the picture. So does a person, but downwards, which counts half.
    """
    _, _, width, height = cv2.boundingRect(mask.view(np.uint8))
    along = mask[:_EDGE].any(axis=0).sum() + mask[-_EDGE:].any(axis=0).sum() / 2
    along += mask[:, :_EDGE].any(axis=1).sum() + mask[:, -_EDGE:].any(axis=1).sum()
    return float(along / (2 * (width + height)))
