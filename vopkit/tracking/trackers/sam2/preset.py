"""The settings of the SAM 2 tracker. This module is light, so that the command line can list the trackers at once."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sam2Preset:
    """The network's work is counted in tiles of 32x32 pixels, to which its time is close to proportional."""

    budget: float  # the most tiles that one object gets for each frame, on average
    fewest_tiles: int  # the tiles in a crop when keyframes must be frequent
    most_tiles: int  # the tiles in a crop when keyframes may be rare
    longest_gap: int  # the most frames from one keyframe to the next
    memories: int  # how many recent keyframes the memory bank holds, beside the prompt
    samples: int  # the size of the view in which one object's outline is refined and warped
    # The benchmark turns these off, to show what each is worth.
    vectors: bool = True
    reverse_compensation: bool = True
    watershed: bool = True
