"""What tells `balanced` from `best`. This module is light, so that the command line can list the trackers at once."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sam2Preset:
    """The network's work is counted in tiles of 32x32 pixels, to which its time is close to proportional."""

    budget: float  # tiles a frame for one object, on average at most
    fewest_tiles: int  # in a crop, when keyframes must be frequent
    most_tiles: int  # when they may be rare
    longest_gap: int  # frames from one keyframe to the next
    memories: int  # of recent keyframes, beside those of the prompts
    samples: int  # of one object, in which its outline is refined and warped
    # The benchmark turns these off, to show what each is worth.
    vectors: bool = True
    reverse_compensation: bool = True
    watershed: bool = True
