"""Choose the frames on which the network looks: seldom while little changes, often in fast motion."""

from collections.abc import Collection
from statistics import fmean

import numpy as np

from vopkit.tracking.trackers.flow.evidence import Evidence

_LONGEST_GAP = 8
_ENOUGH_CHANGE = 0.2  # summed shares of an object that colour and motion decide otherwise than the flow
_MOST_SAVED = 12  # frames


class Schedule:
    """Anchors that are left out in a calm stretch are saved up for a busy one, so the mean rate has a bound."""

    def __init__(self, mean_gap: float) -> None:
        self._mean_gap = mean_gap
        self._change = self._saved = 0.0
        self._gap = 0

    def is_anchor(self, evidence: Collection[Evidence]) -> bool:
        """Asked once for each frame."""
        if self._mean_gap == 1:
            return True
        self._gap += 1
        self._change += fmean(map(_change, evidence)) if evidence else _ENOUGH_CHANGE / 4
        price = self._mean_gap * min(max(len(evidence), 1), 5) ** 0.3  # several objects take more tokens
        affordable = self._gap + self._saved >= price and self._gap > 1
        if not (affordable and (self._change >= _ENOUGH_CHANGE or self._gap == _LONGEST_GAP)):
            return False
        self._saved = min(self._saved + self._gap - price, _MOST_SAVED)
        self._change, self._gap = 0.0, 0
        return True


def _change(evidence: Evidence) -> float:
    carried, guessed = evidence.carried.score > 0, evidence.guess.mask
    return (np.count_nonzero(carried ^ guessed) + 1) / (np.count_nonzero(carried | guessed) + 1)
