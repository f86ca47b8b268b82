"""The trackers that users choose from. Naming them loads none, so the command line can list them at once."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

from vopkit.tracking.trackers.flow.preset import FlowPreset

if TYPE_CHECKING:
    from vopkit.tracking.tracker import Tracker

# Methods of their own, as "module:class". They are made without arguments.
_CLASSES = {
    "paper": "vopkit.tracking.trackers.yang_park.tracker:PaperTracker",
}
PRESETS = dict.fromkeys(("fast", "balanced", "best"), FlowPreset())
TRACKERS = (*_CLASSES, *PRESETS)
NEED_NETWORK: tuple[str, ...] = ()


def make_tracker(name: str, network: object = None) -> "Tracker":
    if name in _CLASSES:
        return resolve_name(_CLASSES[name])()
    from vopkit.tracking.trackers.flow.tracker import FlowTracker

    return FlowTracker(name, PRESETS[name])
