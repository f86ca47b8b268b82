"""How much the network may do, counted in tiles.

Each frame adds to a budget, and each keyframe spends what there is. So a calm stretch gets few keyframes in much
detail, a busy one gets many small ones, and both take about the same time. No clock is read, so that the masks do not
depend on the machine's load.
"""

from collections.abc import Callable

from vopkit.tracking.trackers.sam2.crops import CropPlan
from vopkit.tracking.trackers.sam2.preset import Sam2Preset

_CROWDING = 0.15  # the power of the objects' number by which the smallest crop shrinks
_DISTRACTOR_WORK = 0.25  # what a distractor adds to the budget, as a share of one object's
_CONTACT_WORK = 2.6  # the least work, in objects, while objects touch: it takes frequent keyframes to keep them apart
_MOST_DEBT = 1.5  # how much may be borrowed, counted in the smallest crops
_REPAYMENT = 0.2  # the share of each frame's budget that repays debt
_NEARLY = 0.95  # a keyframe is allowed once the credit covers this share of its cost

Planner = Callable[[float], CropPlan]  # takes the tiles for each object


def work_for(objects: int) -> float:
    """Return the work for several objects as a multiple of that for one. In a crowd, each adds three quarters."""
    return max(min(objects, 2.2 + 0.11 * objects), 0.75 * objects - 1, 1)


class Budget:
    """A token bucket of tiles, which each frame fills and each keyframe drains."""

    def __init__(self, preset: Sam2Preset, objects: int) -> None:
        self.fewest_tiles = preset.fewest_tiles * max(objects, 1) ** -_CROWDING
        self._preset, self._work = preset, work_for(objects)
        self._most_debt = _MOST_DEBT * preset.fewest_tiles * self._work
        self._credit = self._debt = 0.0

    def add_frame(self, *, distractors: int, in_contact: bool) -> None:
        work = max(self._work, _CONTACT_WORK) if in_contact else self._work
        income = self._preset.budget * (work + _DISTRACTOR_WORK * distractors)
        repaid = min(self._debt, _REPAYMENT * income)
        self._credit, self._debt = self._credit + income - repaid, self._debt - repaid

    def allows_keyframe(self, plan: Planner) -> bool:
        return self._credit >= _NEARLY * plan(self.fewest_tiles).cost

    def spend(self, plan: Planner) -> CropPlan:
        """Pay for and return the most detailed affordable plan. Shared crops make costs uneven, so it iterates."""
        tiles, most = self.fewest_tiles, self._preset.most_tiles
        for _ in range(2):
            tiles = min(max(tiles * self._credit / max(plan(tiles).cost, 1), self.fewest_tiles), most)
        chosen = plan(tiles)
        self._credit = min(max(self._credit - chosen.cost, -self._most_debt), most)
        return chosen

    @property
    def can_borrow(self) -> bool:
        return self._debt < self._most_debt / 2

    def borrow(self, cost: float) -> None:
        """Pay for an unplanned run of the network over later frames, since keyframes are needed most just now."""
        loan = min(cost, self._most_debt - self._debt)
        self._credit, self._debt = self._credit - cost + loan, self._debt + loan
