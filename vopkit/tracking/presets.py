"""The trackers that users choose from. Naming them loads none, so the command line can list them at once."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

from vopkit.tracking.trackers.flow.settings import Effort

if TYPE_CHECKING:
    from vopkit.tracking.network import Network
    from vopkit.tracking.tracker import Tracker

# Methods of their own, as "module:class". They are made without arguments.
_CLASSES = {
    "paper": "vopkit.tracking.trackers.yang_park.tracker:PaperTracker",
}
# Settings of the follower.
EFFORTS = {
    "fast": Effort(samples=13_000, sharing=0.75),
    "balanced": Effort(samples=36_000, tokens=320, anchor_gap=3.4),
    "best": Effort(samples=90_000, tokens=570),
}
TRACKERS = (*_CLASSES, *EFFORTS)
NEED_NETWORK = tuple(name for name, effort in EFFORTS.items() if effort.tokens)


def make_tracker(name: str, network: "Network | None" = None) -> "Tracker":
    if name in _CLASSES:
        return resolve_name(_CLASSES[name])()
    from vopkit.tracking.trackers.flow.follower import Follower

    return Follower(name, EFFORTS[name], network)
