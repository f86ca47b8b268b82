"""The trackers that users choose from. Naming them loads none, so the command line can list them at once."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

from vopkit.tracking.trackers.flow.preset import FlowPreset
from vopkit.tracking.trackers.sam2.preset import Sam2Preset

if TYPE_CHECKING:
    from vopkit.models.sam2.network import Sam2
    from vopkit.tracking.protocol import Tracker

# Methods of their own, as "module:class". They are made without arguments.
_CLASSES = {
    "paper": "vopkit.tracking.trackers.yang_park.tracker:PaperTracker",
}
PRESETS: dict[str, FlowPreset | Sam2Preset] = {
    "fast": FlowPreset(),
    "balanced": Sam2Preset(budget=15, fewest_tiles=48, most_tiles=140, longest_gap=9, memories=1, samples=22_000),
    "best": Sam2Preset(budget=90, fewest_tiles=160, most_tiles=300, longest_gap=4, memories=2, samples=60_000),
}
TRACKERS = (*_CLASSES, *PRESETS)
NEED_NETWORK = tuple(name for name, preset in PRESETS.items() if isinstance(preset, Sam2Preset))


def make_tracker(name: str, network: "Sam2 | None" = None) -> "Tracker":
    if name in _CLASSES:
        return resolve_name(_CLASSES[name])()
    if isinstance(preset := PRESETS[name], FlowPreset):
        from vopkit.tracking.trackers.flow.tracker import FlowTracker

        return FlowTracker(preset)
    from vopkit.tracking.trackers.sam2.tracker import Sam2Tracker

    assert network is not None
    return Sam2Tracker(preset, network)
