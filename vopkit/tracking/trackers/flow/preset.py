"""The settings of the flow tracker. This module is light, so that the command line can list the trackers at once."""

from dataclasses import dataclass, field
from typing import NamedTuple

_FEWEST_SAMPLES = 2_000


class Weights(NamedTuple):
    """What each kind of evidence adds to an object's logit at most. Chosen on the accuracy benchmark."""

    warped: float = 0.5  # the last frame's score; alone it must fade, or nothing could ever correct it
    nearby: float = 0.2  # that score, blurred
    uncovered: float = 0.5  # against a predicted sample whose colour the flow does not explain
    covered: float = 1.0  # for such a sample outside the prediction, where a limb may have swung
    local_colour: float = 0.5  # whether the colour was the object's close by in the last frame
    appearance: float = 0.65  # whether it is the object's by the appearance model
    foreign_colour: float = 0.5  # against a colour that the object never had
    palette: float = 3.0  # whether it is one of the exact colours of a flat object
    motion: float = 0.4  # whether the sample moves against the camera as the object does
    static: float = 1.0  # against a sample that stays as it was while the rest of the object changes
    change: float = 0.6  # whether it differs from the background that was last seen there
    fixed_background: float = 2.8  # whether it differs from a fixed camera's background model


@dataclass(frozen=True)
class FlowPreset:
    samples: int = 12_000  # in the view of one object
    sharing: float = 0.75  # several objects share the time: each has `samples` over their number to this power
    weights: Weights = field(default_factory=Weights)
    # The benchmark turns these off, to show what each is worth.
    vectors: bool = True
    reverse_compensation: bool = True
    watershed: bool = True

    def samples_each(self, objects: int) -> int:
        return max(round(self.samples / max(objects, 1) ** self.sharing), _FEWEST_SAMPLES)
