"""What a stream may change as it goes, and the description of a stretch of frames that follows from it."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pydantic import BaseModel

from vopkit.media.source import Colour, FieldOrder, is_ratio, ratio_text
from vopkit.media.timecode import Timecode

Value = TypeVar("Value")
Changes = list[tuple[int, Value]]  # each value with the frame from which it holds, starting at frame 0


class TimecodeRun(NamedTuple):
    """A stretch in which the timecode counts on without a jump."""

    start: str
    frame_rate: str  # at which it counts, as a fraction. Under pulldown, fewer frames than that are coded.

    def after(self, seconds: float) -> Timecode:
        rate = Fraction(self.frame_rate)
        return Timecode.parse(self.start, round(rate)) + round(seconds * rate)


class PropertyChanges(BaseModel):
    """The changes of each property. A list is empty where nothing is known, as in an index of version 1."""

    display_aspect_ratio: Changes[str] = []
    field_order: Changes[FieldOrder] = []
    colour: Changes[Colour] = []
    pixel_format: Changes[str] = []
    frame_rate_fraction: Changes[str] = []
    timecode: Changes[TimecodeRun | None] = []

    def is_possible(self, frames: int) -> bool:
        """Tell whether changes that were read from a file fit a video of so many frames, and can be calculated with."""
        runs = [run for _, run in self.timecode if run]
        rates = [rate for _, rate in self.frame_rate_fraction] + [run.frame_rate for run in runs]
        if not (all(is_ratio(rate, "/") for rate in rates) and all(is_ratio(r) for _, r in self.display_aspect_ratio)):
            return False
        try:
            for run in runs:
                run.after(0)
        except ValueError:
            return False
        return all(0 <= frame < frames for frame, _ in self.timecode) and all(
            earlier[0] <= later[0] for _, changes in self for earlier, later in pairwise(changes)
        )

    def describe(self, frames: range, times: np.ndarray, size: tuple[int, int]) -> tuple[dict[str, Any], list[str]]:
        """The values that most of some frames have, by their keys in `SourceInfo`, and a warning for each that changes.

        `times` are those of all the video's frames, and `size` is the (width, height) to which all are scaled.
        """
        values: dict[str, Any] = {}
        warnings = []
        for key, (subject, text) in _WORDING.items():
            if changes := _within(getattr(self, key), frames):
                values[key] = _commonest(changes, frames, text)
                steps: Changes[str] = []
                for frame, value in changes:
                    note_change(steps, frame, text(value))
                if len(steps) > 1:
                    often = f", the first of {len(steps) - 1} changes" if len(steps) > 2 else ""
                    warnings.append(
                        f"the {subject} changes from {steps[0][1]} to {steps[1][1]} at frame {steps[1][0]}"
                        f"{often}; the job's outputs are marked {text(values[key])}, as most of its frames are"
                    )
        if formats := _within(self.pixel_format, frames):  # no warning, as all are converted alike
            values["pixel_format"] = _commonest(formats, frames, str)
        if "display_aspect_ratio" in values:
            shape = Fraction(values["display_aspect_ratio"].replace(":", "/"))
            values["sample_aspect_ratio"] = ratio_text(shape * size[1] / size[0])
        if "frame_rate_fraction" in values:
            values["frame_rate"] = float(Fraction(values["frame_rate_fraction"]))
        if self.timecode:
            values |= self.timecode_keys(frames.start, times)
            warnings += self._timecode_warnings(frames, times)
        return values, warnings

    def timecode_keys(self, frame: int, times: np.ndarray) -> dict[str, Any]:
        """A frame's timecode, by its keys in `SourceInfo`."""
        timecode = self._timecode_of(frame, times)
        return {"timecode": timecode and str(timecode), "timecode_rate": timecode and timecode.rate}

    def _timecode_of(self, frame: int, times: np.ndarray) -> Timecode | None:
        start, run = self.timecode[_place(self.timecode, frame)]
        return run.after(float(times[frame] - times[start])) if run else None

    def _timecode_warnings(self, frames: range, times: np.ndarray) -> list[str]:
        jumps = [frame for frame, _ in _within(self.timecode, frames)[1:]]
        if not jumps:
            return []
        before, after = (self._timecode_of(frame, times) or "none" for frame in (jumps[0] - 1, jumps[0]))
        often = f", the first of {len(jumps)} jumps" if len(jumps) > 1 else ""
        return [
            f"the timecode jumps from {before} to {after} at frame {jumps[0]}{often}; "
            "the job's outputs have only that of its first frame"
        ]


def note_change(changes: Changes[Value], frame: int, value: Value) -> None:
    """Add a value unless it is the one that holds already."""
    if not changes or changes[-1][1] != value:
        changes.append((frame, value))


def _place(changes: Changes[Value], frame: int) -> int:
    return max(bisect_right(changes, frame, key=lambda change: change[0]) - 1, 0)


def _within(changes: Changes[Value], frames: range) -> Changes[Value]:
    inside = changes[_place(changes, frames.start) : _place(changes, frames.stop - 1) + 1]
    return [(max(frame, frames.start), value) for frame, value in inside]


def _commonest(changes: Changes[Value], frames: range, text: Callable[[Value], str]) -> Value:
    """The value that most frames have, or the earliest of those that tie."""
    counts: Counter[str] = Counter()
    for (start, value), stop in zip(changes, [*(frame for frame, _ in changes[1:]), frames.stop], strict=True):
        counts[text(value)] += stop - start
    return max((value for _, value in changes), key=lambda value: counts[text(value)])


def _colour_text(colour: Colour) -> str:
    return f"{colour.matrix} ({colour.range} range, {colour.primaries} primaries, {colour.transfer} transfer)"


# For each key of both `PropertyChanges` and `SourceInfo`: how a warning names it, and how it gives a value.
_WORDING: dict[str, tuple[str, Callable[[Any], str]]] = {
    "display_aspect_ratio": ("aspect ratio", str),
    "field_order": ("field order", lambda order: order.replace("_", " field ")),
    "colour": ("colour", _colour_text),
    "frame_rate_fraction": ("frame rate", lambda rate: f"{float(Fraction(rate)):.5g} frames a second"),
}
