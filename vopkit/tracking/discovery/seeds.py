"""From a blob of motion to the mask that the tracker starts from."""

import cv2
import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.background import Backdrop
from vopkit.tracking.discovery.blobs import Blob
from vopkit.tracking.network import Network
from vopkit.tracking.picture import Picture, View
from vopkit.tracking.prompts.by_colour import segment_rough

_UNCHANGED = -0.1
_EDGE = 6  # pixels


def outline_blob(frame: Frame, blob: Blob, backdrop: Backdrop | None, network: Network | None) -> np.ndarray:
    """The segmenter leaves out the shadow and the water that moved with the object, and adds its still parts."""
    picture = Picture(frame)
    rough = blob.drawn(picture.shape)
    mask = segment_rough(picture, rough, network)
    if backdrop is not None and blob.before_backdrop:
        if network is None:
            return rough
        window = blob.view.window.padded(round(blob.view.window.side / 2), picture.shape)
        mask[window.slices] &= rough[window.slices] | (backdrop.change(picture, View.exact(window)) > _UNCHANGED)
    _, pieces = cv2.connectedComponents(mask.view(np.uint8))
    return mask & np.isin(pieces, np.unique(pieces[rough]))


def share_at_the_edge(mask: np.ndarray) -> float:
    """Of the outline. Water and sky run out of the picture; so does a person, but downwards, which counts half."""
    _, _, width, height = cv2.boundingRect(mask.view(np.uint8))
    along = mask[:_EDGE].any(axis=0).sum() + mask[-_EDGE:].any(axis=0).sum() / 2
    along += mask[:, :_EDGE].any(axis=1).sum() + mask[:, -_EDGE:].any(axis=1).sum()
    return float(along / (2 * (width + height)))
