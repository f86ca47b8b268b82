"""The trackers that users choose from. The command line, the API and the studio take their lists from here.

Naming a tracker imports none of its code, so `--help` answers at once.
"""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, NamedTuple

from vopkit.tracking.trackers.flow.preset import FlowPreset
from vopkit.tracking.trackers.sam2.preset import Sam2Preset

if TYPE_CHECKING:
    from vopkit.models.sam2.network import Sam2
    from vopkit.tracking.protocol import Tracker


class NamedTracker(NamedTuple):
    description: str
    factory: str  # "module:class" in `trackers`; it is called with the preset and the network, where it has them
    preset: object = None
    needs_network: bool = False


TRACKERS = {
    "fast": NamedTracker(
        "For long videos and a first look; the default where the model cannot be had",
        "flow.tracker:FlowTracker",
        FlowPreset(),
    ),
    "balanced": NamedTracker(
        "Right for most work",
        "sam2.tracker:Sam2Tracker",
        Sam2Preset(budget=15, fewest_tiles=48, most_tiles=140, longest_gap=9, memories=1, samples=22_000),
        needs_network=True,
    ),
    "best": NamedTracker(
        "Slower; for thin parts and quick limbs",
        "sam2.tracker:Sam2Tracker",
        Sam2Preset(budget=90, fewest_tiles=160, most_tiles=300, longest_gap=4, memories=2, samples=60_000),
        needs_network=True,
    ),
    "paper": NamedTracker("Yang and Park (2004); rigid objects only", "yang_park.tracker:PaperTracker"),
}
DEFAULT_TRACKER, FALLBACK_TRACKER = "balanced", "fast"


def make_tracker(name: str, network: "Sam2 | None" = None) -> "Tracker":
    named = TRACKERS[name]
    arguments = [] if named.preset is None else [named.preset]
    if named.needs_network:
        arguments.append(network)
    return resolve_name(f"vopkit.tracking.trackers.{named.factory}")(*arguments)
