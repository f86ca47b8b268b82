"""`"on_lost": "pause"`: where the forward sweep stops to ask the user."""

from collections.abc import Sequence
from typing import TypedDict

from vopkit.errors import NeedsInputError
from vopkit.pipeline.propagation.mask_store import StoredLabelMap
from vopkit.tracking.protocol import DOUBT


class PauseQuestion(TypedDict):
    frame: int
    objects: list[int]


class LossMonitor:
    """Sees one shot's label maps in order, and raises NeedsInputError once for each episode of loss or doubt."""

    def __init__(self, shot: range, picture_types: str, answered: Sequence[PauseQuestion]) -> None:
        self._shot, self._picture_types, self._answered = shot, picture_types, answered
        self._in_doubt: set[int] = set()  # a tracker that starts afresh in mid-episode reports it again
        self._to_ask: set[int] = set()

    def see(self, stored: StoredLabelMap, prompted: set[int]) -> None:
        frame, stopped = stored.frame, set(stored.stopped)
        settled = {i for question in self._answered if question["frame"] >= frame for i in question["objects"]}
        self._to_ask = (self._to_ask | (stopped - self._in_doubt - settled)) - prompted
        recovered = {i for i, confidence in stored.confidence.items() if confidence >= DOUBT}
        self._in_doubt = ((self._in_doubt | prompted) - recovered) | stopped
        if self._to_ask and (self._picture_types[frame] != "B" or frame == self._shot[-1]):
            raise NeedsInputError(frame, sorted(self._to_ask))
