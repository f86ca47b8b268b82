"""The trackers that users choose from."""

from vopkit.tracking.follower.follower import Follower
from vopkit.tracking.follower.settings import Effort
from vopkit.tracking.network import Network
from vopkit.tracking.paper import PaperTracker
from vopkit.tracking.tracker import Tracker

EFFORTS = {
    "fast": Effort(samples=13_000, sharing=0.75),
    "balanced": Effort(samples=36_000, tokens=320, anchor_gap=3.4),
    "best": Effort(samples=90_000, tokens=570),
}
NEED_NETWORK = tuple(name for name, effort in EFFORTS.items() if effort.tokens)


def make_tracker(name: str, network: Network | None = None) -> Tracker:
    return PaperTracker() if name == "paper" else Follower(name, EFFORTS[name], network)
