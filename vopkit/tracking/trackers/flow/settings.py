"""What tells one preset from another."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    samples: int  # in the view of one object
    tokens: int = 0  # that the network reads on an anchor frame; 0 is no network
    anchor_gap: float = 1  # frames from one anchor to the next, on average at least
    sharing: float = 0.85  # several objects share the time: each has `samples` over their number to this power
    # The benchmark turns these off, to show what each is worth.
    vectors: bool = True
    reverse_compensation: bool = True
    watershed: bool = True
