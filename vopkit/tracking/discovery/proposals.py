"""Object proposals: rank the blobs of a shot, and turn a chosen blob into the mask that the tracker starts from.

A blob ranks by its persistence in the keyframes around it, which waves, flicker and specks lack.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.discovery.blobs import Blob
from vopkit.tracking.protocol import Tracker

_NEIGHBOURS = 2  # how many keyframes on each side are searched for the same blob
_MATCHES_COUNTED = 3  # only the best matches count, since the object may be occluded in one keyframe
_FULL_SIZE = 0.05  # the share of the frame beyond which a larger blob ranks no higher
_LEAST_CLARITY = 0.13  # a blob of less clarity is not proposed
_LEAST_BESIDE_ANOTHER = 0.25  # the least clarity once another object has been found
_SHARE_OF_ANOTHER = 0.55  # and the least share of that object's clarity
_PLAIN_CONTRAST = 0.9  # the motion contrast of a blob that is certainly an object
_PLAIN = 0.7  # the persistence of such a blob
_PLAIN_AGAINST_BACKGROUND = 0.4  # the same, for a blob from background subtraction
_COLOUR_SPREADS = np.array([30, 8, 8, 20, 8, 8])
_DRIFT = 0.03  # how far an object may move in a frame, as a share of the frame's side

_EDGE = 6  # the width of the frame's border, in pixels


class Proposal(NamedTuple):
    """A blob that may be an object."""

    blob: Blob
    score: float  # from 0 to 1: its rank
    clarity: float  # likewise, but with less regard to size
    plain: bool  # it stands out so sharply, and so steadily, that it is beyond doubt

    def holds_up_beside(self, clarity: float) -> bool:
        """Tell whether to keep this proposal beside an object of the given clarity.

        Beside a clear object, a doubtful one is more often a wave or a branch, above all at the frame's edge.
        """
        least = max(_LEAST_BESIDE_ANOTHER, _SHARE_OF_ANOTHER * clarity)
        return self.plain or (self.clarity >= least and not self.blob.at_the_edge)


def propose(blobs: Sequence[Blob], keys: range, frame_area: int, least_area: float) -> list[Proposal]:
    """Rate the blobs of the keyframes `keys`, and return those that may be objects. Areas are in pixels."""
    by_frame: dict[int, list[Blob]] = defaultdict(list)
    for blob in blobs:
        by_frame[blob.frame].append(blob)
    proposals = []
    for blob in (blob for blob in blobs if blob.area >= least_area):
        position = keys.index(blob.frame)
        nearby = [n for n in keys[max(position - _NEIGHBOURS, 0) : position + _NEIGHBOURS + 1] if n != blob.frame]
        matches = sorted(
            max((_blob_similarity(blob, other, frame_area) for other in by_frame[n]), default=0) for n in nearby
        )
        persistence = float(np.mean(matches[-_MATCHES_COUNTED:])) if matches else 1.0
        size = min(blob.area / frame_area / _FULL_SIZE, 1) ** 0.25
        clarity = blob.quality * persistence**0.5 * size
        steady = persistence >= (_PLAIN_AGAINST_BACKGROUND if blob.against_background else _PLAIN)
        if clarity >= _LEAST_CLARITY:
            proposals.append(Proposal(blob, clarity * size, clarity, steady and blob.contrast >= _PLAIN_CONTRAST))
    return proposals


def _blob_similarity(blob: Blob, other: Blob, frame_area: int) -> float:
    """Rate from 0 to 1 whether blobs of two frames are one object, by colour, position, size and contrast."""
    here, there = blob.view.window, other.view.window
    apart = math.hypot(sum(here[::2]) - sum(there[::2]), sum(here[1::2]) - sum(there[1::2])) / 2
    reach = here.side / 2 + _DRIFT * math.sqrt(frame_area) * abs(blob.frame - other.frame)
    colours = np.square((np.array(blob.colours) - other.colours) / _COLOUR_SPREADS).sum()
    sizes = min(blob.area, other.area) / max(blob.area, other.area)
    return math.exp(-(colours + (apart / reach) ** 2) / 2) * sizes**0.5 * other.contrast


def outline_blob(frame: Frame, blob: Blob, tracker: Tracker) -> np.ndarray:
    """Segment the object in a blob, without the shadow or water that moved with it, and with its still parts.

    The mask is empty if there is no object. A blob from background subtraction always counts as an object, and only a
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
