"""Positions in a video, written as frame numbers, times or timecodes, and the frames that they mean."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vopkit.errors import InputError, quoted, shortened
from vopkit.limits import MOST_DIGITS
from vopkit.media.timecode import Timecode
from vopkit.media.video.frame_index import FrameIndex

_NUMBER = re.compile(r"[+-]?[0-9][0-9_]{0,30}(\.0+)?")
_SECONDS = re.compile(r"([0-9]{1,9}(?:\.[0-9]*)?|\.[0-9]+) ?s", re.IGNORECASE)
_CLOCK = re.compile(r"(?:([0-9]{1,4}):(?=[0-5]?[0-9]:))?([0-9]{1,6}):([0-5]?[0-9](?:\.[0-9]+)?)")
_TIMECODE = re.compile(r"([0-9]{1,2})[:;]([0-9]{2})[:;]([0-9]{2})[:;.,]([0-9]{2,3})")
_ROUNDING = 0.00051  # seconds: a frame's time that is rounded to milliseconds still means that frame


def needs_index(name: str, position: Any) -> bool:
    """Tell whether a position is a time or a timecode. Raise InputError for text that is no position at all."""
    if not isinstance(position, str) or _NUMBER.fullmatch(text := position.strip()):
        return False
    if len(text) > MOST_DIGITS or (_seconds_in(text) is None and not _TIMECODE.fullmatch(text)):
        raise InputError(
            f"{name} must be a frame number, a time such as 1:02.5 or 62.5s, or a timecode such as 10:00:01:12, "
            f"not {quoted(position)}"
        )
    return True


def frame_at(name: str, position: str, index: FrameIndex) -> int:
    """The number of the frame that is on the screen at a position. The `name` "end" may also be the video's end.

    Times count from the first frame. Since `end` is not included, ranges that meet at a time share no frame.
    """
    return FrameLocator(index).frame_at(name, position)


class FrameLocator:
    """Finds any number of positions in one video, whose timecode it works out only once."""

    def __init__(self, index: FrameIndex) -> None:
        self._index = index

    def frame_at(self, name: str, position: str) -> int:
        text = position.strip()
        if not needs_index(name, text):
            return int(text.partition(".")[0].replace("_", ""))
        if (seconds := _seconds_in(text)) is not None:
            return _frame_at_time(name, shortened(text), seconds, self._index)
        return _frame_at_timecode(name, text, self._runs)

    @cached_property
    def _runs(self) -> list["_Runs"]:
        by_kind: dict[Timecode, list[_Run]] = defaultdict(list)
        for run in _timecode_runs(self._index):
            by_kind[replace(run.first, frames=0)].append(run)
        return [
            _Runs(midnight, runs, np.array([run.first.frames for run in runs]), np.array([r.counts[-1] for r in runs]))
            for midnight, runs in by_kind.items()
        ]


class _Run(NamedTuple):
    """A stretch of frames in which the timecode does not jump."""

    first_frame: int
    first: Timecode
    counts: np.ndarray  # how far it has counted at each frame, and at its end


class _Runs(NamedTuple):
    """The runs of one kind of timecode. A spliced recording may have thousands, so they are searched as arrays."""

    midnight: Timecode
    runs: list[_Run]
    firsts: np.ndarray  # in frames from midnight
    lengths: np.ndarray


def _seconds_in(text: str) -> float | None:
    if match := _SECONDS.fullmatch(text):
        return float(match[1])
    if match := _CLOCK.fullmatch(text):
        return 3600 * int(match[1] or 0) + 60 * int(match[2]) + float(match[3])
    return None


def _frame_at_time(name: str, text: str, seconds: float, index: FrameIndex) -> int:
    duration = index.info.duration or 0.0
    if seconds + _ROUNDING < duration:
        return int(np.searchsorted(index.times, seconds + _ROUNDING, "right")) - 1
    if name == "end" and seconds - _ROUNDING <= duration:
        return len(index)
    problem = f"{name} {text} is past the end: the video lasts {_time_text(duration)}"
    if index.info.timecode and text.count(":") == 2:
        problem += f"; times count from its first frame, and a timecode has four parts, as in {index.info.timecode}"
    raise InputError(problem)


def _frame_at_timecode(name: str, text: str, kinds: list[_Runs]) -> int:
    """The video decides whether its timecode is drop-frame, so the separator that was typed does not matter."""
    hours, minutes, seconds, frames = map(int, re.split("[:;.,]", text))
    if not kinds:
        raise InputError(
            f"{name} {text} is a timecode, but the video has none; give a time such as 1:02.5, or a frame number"
        )
    found, ends, refusals = [], [], []
    for midnight, runs, firsts, lengths in kinds:
        try:
            wanted = Timecode.from_fields(
                hours, minutes, seconds, frames, midnight.rate, drop_frame=midnight.drop_frame
            )
        except ValueError as refusal:
            refusals.append(f"{refusal}{', drop-frame' if midnight.drop_frame else ''}")
            continue
        day = (midnight + -1).frames + 1
        for place in np.flatnonzero((wanted.frames - firsts) % day <= lengths):
            first_frame, first, counts = runs[place]
            count = wanted - first
            if 0 <= count < counts[-1]:
                found.append(first_frame + int(np.searchsorted(counts, count, "right")) - 1)
            elif count == counts[-1] and name == "end":
                ends.append(first_frame + len(counts) - 1)
    found = sorted(found or ends)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"{name} {text} is the timecode of frames {found[0]} and {found[1]}; give a frame number")
    if len(refusals) == len(kinds):
        raise InputError(f"{name} {text}: {refusals[0]}")
    runs = sorted((run for kind in kinds for run in kind.runs), key=lambda run: run.first_frame)
    spans = [f"from {first} to {first + (int(counts[-1]) - 1)}" for _, first, counts in runs[:3]]
    more = ", and on after more jumps" if len(runs) > len(spans) else ""
    raise InputError(f"{name} {text} is outside the video, whose timecode runs {' and '.join(spans)}{more}")


def _timecode_runs(index: FrameIndex) -> Iterator[_Run]:
    changes = index.timeline.timecode
    times = np.append(index.times, index.info.duration or 0.0)
    for place, (start, run) in enumerate(changes):
        stop = changes[place + 1][0] if place + 1 < len(changes) else len(index)
        if run and start < stop:
            counts = np.round((times[start : stop + 1] - times[start]) * float(Fraction(run.frame_rate)))
            yield _Run(start, run.after(0), counts)


def _time_text(seconds: float) -> str:
    minutes, milliseconds = divmod(round(seconds * 1000), 60_000)
    whole = f"{minutes // 60}:{minutes % 60:02}" if minutes >= 60 else str(minutes)
    return f"{whole}:{milliseconds / 1000:06.3f}"
