"""The boundary between two shots."""

from typing import NamedTuple


class Transition(NamedTuple):
    """A change of shot. For a hard cut all three frames are the same."""

    frame: int  # the first frame of the new shot
    first: int  # of a dissolve or a fade
    last: int  # included
