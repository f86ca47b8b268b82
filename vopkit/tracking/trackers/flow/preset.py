"""The settings of the flow tracker."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FlowPreset:
    samples: int = 13_000  # in the view of one object
    sharing: float = 0.75  # several objects share the time: each has `samples` over their number to this power
    # The benchmark turns these off, to show what each is worth.
    vectors: bool = True
    reverse_compensation: bool = True
    watershed: bool = True
