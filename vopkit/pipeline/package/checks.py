"""The manifest's `checks`: the stretches of a result that a person should look at.

They are found in the mask store's notes, without decoding a mask. Each object is read in the order in which it was
tracked, away from its first prompt in the shot, since a fault lies beyond the change that reveals it.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import islice, pairwise
from statistics import median

from vopkit.pipeline.package.manifest import Check, Reason
from vopkit.pipeline.propagation.across_cuts import Find
from vopkit.pipeline.propagation.mask_store import MaskStore, ObjectRecord
from vopkit.tracking.protocol import DOUBT

_HISTORY = 25  # frames that tell what is usual for an object
_SPECK = 0.0003  # of the frame's area: changes of this size are noise
_LONGEST_CHANGE = 100  # frames, after which a jump or an island is the object's usual state
_LONGEST_OVERLAP = 20  # frames; it is the start of an overlap that mixes objects up
_LONGEST_LOSS = 250  # frames, after which the object is taken to have gone
_BRIDGED_GAP = 3  # frames between two stretches that are listed as one
_SAME_AREA = 1.25  # ratio within which an object is back at its area

_JUMP = 1.65  # ratio of areas
_JUMP_FRAMES = 4  # a tracker may blend a jump over the frames between two keyframes
_RECOVERY = 50  # frames within which an object may grow back to its area
_STEADY_GROWTH = 1.1  # the greatest ratio from frame to frame that counts as a trend

_ISLAND = 0.1  # of the object's area

_HIDDEN = 0.3  # of the area that the object had before another came over it
_NEW_BORDER = 0.3  # of the square root of that area: the least by which the border between the two has grown

_EDGE = 2  # pixels
_EDGE_SPEED = 0.1  # of the frame's side: the furthest that an object enters or leaves in one frame

Size = tuple[int, int]  # width, height


def find_checks(
    store: MaskStore, shots: Iterable[range], prompt_frames: Mapping[int, Collection[int]], size: Size
) -> list[Check]:
    """The checks of the store's result, by first frame. `prompt_frames` has an entry for each object."""
    checks: list[Check] = []
    for shot in shots:
        prompts = {i: {frame for frame in frames if frame in shot} for i, frames in prompt_frames.items()}
        forwards = {i: range(min(frames, default=shot.start), shot.stop) for i, frames in prompts.items()}
        backwards = {i: range(min(frames), shot.start - 1, -1) for i, frames in prompts.items() if frames}
        for sweeps in filter(None, (forwards, backwards)):
            inspectors = {i: _Inspector(i, size) for i in sweeps}
            for stored in store.read(max(sweeps.values(), key=len)):
                records = {record.id: record for record in stored.objects}
                for i, frames in sweeps.items():
                    if stored.frame in frames:
                        inspectors[i].see(stored.frame, records.get(i), prompted=stored.frame in prompts[i])
            checks += (check for inspector in inspectors.values() for check in inspector.checks)
    return _in_order(checks)


def with_finds(checks: list[Check], finds: Iterable[Find], store: MaskStore) -> list[Check]:
    """Add a check for each shot in which `across_cuts` found an object, over the frames that show it."""
    for object_id, shot in finds:
        if seen := [stored.frame for stored in store.read(shot) if object_id in stored.confidence]:
            checks.append(Check(object=object_id, first=seen[0], last=seen[-1], reason="found_in_shot"))
    return _in_order(checks)


def _in_order(checks: list[Check]) -> list[Check]:
    return sorted(checks, key=lambda check: (check.first, check.object, check.reason))


class _Inspector:
    """Sees one object's records in the order of tracking, and gathers its checks."""

    def __init__(self, object_id: int, size: Size) -> None:
        self.checks: list[Check] = []
        self._id, self._size = object_id, size
        self._open: dict[Reason, Check] = {}
        self._forget()

    def _forget(self) -> None:
        self._open.clear()
        self._last: ObjectRecord | None = None
        self._absent = 0  # frames
        self._detectors: dict[Reason, _Detector] = {
            "area_jump": _AreaJump(self._size),
            "new_island": _NewIsland(self._size),
            "overlap": _Overlap(self._size),
        }

    def see(self, frame: int, record: ObjectRecord | None, *, prompted: bool) -> None:
        if prompted:  # a prompt overrides the object's history
            self._forget()
        for reason in self._reasons(record):
            self._flag(frame, reason)

    def _reasons(self, record: ObjectRecord | None) -> Iterator[Reason]:
        if record is None:
            self._absent += 1
            if self._last and self._absent <= _LONGEST_LOSS and not _may_have_left(self._last, self._size):
                yield "loss"
            return
        if self._absent:
            for detector in self._detectors.values():
                detector.restart()
        self._last, self._absent = record, 0
        if record.confidence < DOUBT:
            yield "low_confidence"
        yield from [reason for reason, detector in self._detectors.items() if detector.see(record)]

    def _flag(self, frame: int, reason: Reason) -> None:
        check = self._open.get(reason)
        if check and check.first - _BRIDGED_GAP - 1 <= frame <= check.last + _BRIDGED_GAP + 1:
            check.first, check.last = min(check.first, frame), max(check.last, frame)
        else:
            self._open[reason] = Check(object=self._id, first=frame, last=frame, reason=reason)
            self.checks.append(self._open[reason])


class _Detector(ABC):
    """Flags a change from the object's recent records, for as long as it lasts."""

    _longest = _LONGEST_CHANGE

    def __init__(self, size: Size) -> None:
        self._size, self._speck = size, _SPECK * size[0] * size[1]
        self._history: deque[ObjectRecord] = deque(maxlen=_HISTORY)
        self._before: ObjectRecord | None = None  # the last record before the change that is under way
        self._flagged = 0  # frames

    def restart(self) -> None:
        self._before = None
        self._history.clear()

    def see(self, record: ObjectRecord) -> bool:
        if self._before and not (self._flagged < self._longest and self._lasts(self._before, record)):
            self.restart()  # or the way back would be the next change
        elif self._history and not self._before:
            self._before, self._flagged = self._find_change(record), 0
        self._flagged += 1
        self._history.append(record)
        return self._before is not None

    @abstractmethod
    def _find_change(self, record: ObjectRecord) -> ObjectRecord | None:
        """The record in the history from which this one has changed."""

    @abstractmethod
    def _lasts(self, before: ObjectRecord, record: ObjectRecord) -> bool: ...


class _AreaJump(_Detector):
    """The area changes far more within a few frames than its trend, or the edge of the frame, accounts for.

    Growing back to a recent area is no jump: that is an object which comes out from behind something.
    """

    def __init__(self, size: Size) -> None:
        super().__init__(size)
        self._trusted_areas: deque[int] = deque(maxlen=_RECOVERY)
        self._largest = 0  # of those, before the jump

    def see(self, record: ObjectRecord) -> bool:
        flagged = super().see(record)
        if not flagged:
            self._trusted_areas.append(record.area)
        return flagged

    def _find_change(self, record: ObjectRecord) -> ObjectRecord | None:
        recent = islice(reversed(self._history), _JUMP_FRAMES)
        if all(abs(self._log_ratio(before, record)) <= math.log(_JUMP) for before in recent):
            return None
        steps = [
            0.0 if _crosses_edge(before, after, self._size) else self._log_ratio(before, after)
            for before, after in pairwise([*self._history, record])
        ]
        trend = median(steps)
        for frames in range(1, min(_JUMP_FRAMES, len(steps)) + 1):
            change = sum(steps[-frames:])
            expected = frames * min(abs(trend), math.log(_STEADY_GROWTH)) if trend * change > 0 else 0.0
            if abs(change) - expected > math.log(_JUMP):
                before = self._history[-frames]
                self._largest = max(list(self._trusted_areas)[: 1 - frames or None])
                return before if self._lasts(before, record) else None
        return None

    def _lasts(self, before: ObjectRecord, record: ObjectRecord) -> bool:
        return not before.area / _SAME_AREA <= record.area <= self._largest * _SAME_AREA

    def _log_ratio(self, before: ObjectRecord, after: ObjectRecord) -> float:
        return math.log((after.area + self._speck) / (before.area + self._speck))


class _NewIsland(_Detector):
    """The mask is in more pieces than it has lately been."""

    def _find_change(self, record: ObjectRecord) -> ObjectRecord | None:
        if not record.islands:
            return None
        before = max(self._history, key=self._count)
        return before if self._lasts(before, record) else None

    def _lasts(self, before: ObjectRecord, record: ObjectRecord) -> bool:
        return self._count(record) > self._count(before)

    def _count(self, record: ObjectRecord) -> int:
        return sum(area >= max(_ISLAND * record.area, self._speck) for area in record.islands)


class _Overlap(_Detector):
    """The object loses area while its border with another grows, which objects that merely touch do not.

    It lasts until the two have parted and the area is back, since either mask may have kept a part of the other.
    """

    _longest = _LONGEST_OVERLAP

    def _find_change(self, record: ObjectRecord) -> ObjectRecord | None:
        if not record.borders:
            return None
        larger = (old for old in self._history if old.area - record.area >= max(_HIDDEN * old.area, self._speck))
        return next((before for before in larger if self._has_new_border(before, record)), None)

    def _lasts(self, before: ObjectRecord, record: ObjectRecord) -> bool:
        return self._has_new_border(before, record) or not 1 / _SAME_AREA <= record.area / before.area <= _SAME_AREA

    def _has_new_border(self, before: ObjectRecord, record: ObjectRecord) -> bool:
        lengths, least = dict(before.borders), _NEW_BORDER * math.sqrt(before.area)
        return any(length - lengths.get(i, 0) >= least for i, length in record.borders)


def _depths(record: ObjectRecord, size: Size) -> Iterator[tuple[int, int, int]]:
    """For each edge of the frame: the box's distance from it, how far the box reaches from it, and the frame's side."""
    x, y, width, height = record.box
    for start, length, side in ((x, width, size[0]), (y, height, size[1])):
        yield start, start + length, side
        yield side - start - length, side - start, side


def _crosses_edge(before: ObjectRecord, after: ObjectRecord, size: Size) -> bool:
    """Whether the area changes because the object enters or leaves the frame."""
    for (gap, old, side), (new_gap, new, _) in zip(_depths(before, size), _depths(after, size), strict=True):
        if min(gap, new_gap) <= _EDGE and 0 < abs(new - old) <= _EDGE_SPEED * side:
            # The area of a tip goes with the square of its depth, and the rest is a margin.
            low, high = sorted((1.0, (new / old) ** 3))
            if low <= after.area / before.area <= high:
                return True
    return False


def _may_have_left(last: ObjectRecord, size: Size) -> bool:
    return any(gap <= _EDGE and depth <= _EDGE_SPEED * side for gap, depth, side in _depths(last, size))
