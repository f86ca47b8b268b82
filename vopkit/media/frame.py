"""A decoded frame and the stream's vectors, as the rest of vopkit sees them."""

from dataclasses import dataclass

import numpy as np

MACROBLOCK = 16
FIELD_NAMES = ("frame", "top", "bottom")
UNKNOWN_REFERENCE = -1

# The block whose top left corner is (x, y) is predicted from (x + dx, y + dy) of frame `reference`.
# All in pixels of the upright frame. A field's block is given as all the frame lines that it spans.
VECTOR = np.dtype(
    [
        ("x", np.int16),
        ("y", np.int16),
        ("width", np.int16),
        ("height", np.int16),
        ("field", np.int8),  # an index into FIELD_NAMES
        ("direction", np.int8),  # -1 from the past, +1 from the future
        ("reference", np.int32),
        ("dx", np.float32),
        ("dy", np.float32),
    ]
)


@dataclass(frozen=True)
class Frame:
    """One picture, upright, at the video's first size, as 8-bit 4:2:0 in the source's own matrix and range.

    The planes are C-contiguous and belong to the frame. Chroma sizes are rounded up.
    """

    index: int
    picture_type: str  # "I", "P" or "B"
    luma: np.ndarray
    cb: np.ndarray
    cr: np.ndarray
    vectors: np.ndarray  # VECTOR rows: only what the stream holds. A block with no row is unknown, not still.
    vectors_trusted: bool = True  # false from a damaged frame to the next I-frame
    interlaced: bool = False  # if so, in every plane the even lines are one field and the odd lines the other
    sideways: bool = False  # the coded picture was given a quarter turn, so its lines are this frame's columns
