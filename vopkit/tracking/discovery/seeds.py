"""From a blob of motion to the mask that the tracker starts from."""

import cv2
import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.background import BackgroundModel
from vopkit.tracking.discovery.blobs import Blob
from vopkit.tracking.tracker import Tracker

_EDGE = 6  # pixels


def outline_blob(frame: Frame, blob: Blob, background: BackgroundModel | None, tracker: Tracker) -> np.ndarray:
    """The segmenter leaves out the shadow and the water that moved with the object, and adds its still parts."""
    rough = blob.drawn(frame.luma.shape)
    if background is not None and blob.against_background:
        return rough
    mask = tracker.segment_rough(frame, rough)
    _, pieces = cv2.connectedComponents(mask.view(np.uint8))
    return mask & np.isin(pieces, np.unique(pieces[rough]))


def share_at_the_edge(mask: np.ndarray) -> float:
    """Of the outline. Water and sky run out of the picture; so does a person, but downwards, which counts half."""
    _, _, width, height = cv2.boundingRect(mask.view(np.uint8))
    along = mask[:_EDGE].any(axis=0).sum() + mask[-_EDGE:].any(axis=0).sum() / 2
    along += mask[:, :_EDGE].any(axis=1).sum() + mask[:, -_EDGE:].any(axis=1).sum()
    return float(along / (2 * (width + height)))
