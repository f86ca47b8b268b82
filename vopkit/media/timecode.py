"""SMPTE timecode: the label HH:MM:SS:FF of a frame, with a semicolon before FF where it is drop-frame."""

import re
from dataclasses import dataclass, replace
from typing import Self

_TEXT = re.compile(r"([0-9]{1,2}):([0-9]{2}):([0-9]{2})([:;.])([0-9]{2,3})")
_DROP_FRAME_BASE = 30  # drop-frame counting exists at multiples of this rate


@dataclass(frozen=True)
class Timecode:
    """A timecode as a count of frames from midnight.

    Example:
        >>> str(Timecode.parse("00:00:59;29", 30) + 1)
        '00:01:00;02'
    """

    frames: int
    rate: int  # labels in a second: 30 for 29.97 frames a second
    drop_frame: bool = False

    @classmethod
    def parse(cls, text: str, rate: int) -> Self:
        """Read a timecode, or raise ValueError. A full stop marks drop-frame too."""
        match = _TEXT.fullmatch(text)
        if match is None:
            raise ValueError("a timecode is written HH:MM:SS:FF, or HH:MM:SS;FF if it is drop-frame")
        hours, minutes, seconds, frames = map(int, match.group(1, 2, 3, 5))
        return cls.from_fields(hours, minutes, seconds, frames, rate, drop_frame=match[4] != ":")

    @classmethod
    def from_fields(cls, hours: int, minutes: int, seconds: int, frames: int, rate: int, *, drop_frame: bool) -> Self:
        """The timecode with these digits, or ValueError if no frame has it."""
        if drop_frame and rate % _DROP_FRAME_BASE:
            raise ValueError(f"there is no drop-frame timecode at {rate} frames a second")
        dropped = cls(0, rate, drop_frame)._dropped
        skipped = seconds == 0 and minutes % 10 and frames < dropped
        if hours > 23 or minutes > 59 or seconds > 59 or frames >= rate or skipped:
            raise ValueError(f"no frame has this timecode at {rate} frames a second")
        minutes += 60 * hours
        return cls((60 * minutes + seconds) * rate + frames - dropped * (minutes - minutes // 10), rate, drop_frame)

    def __add__(self, frames: int) -> Self:
        """The timecode so many frames later. It starts again at midnight."""
        return replace(self, frames=(self.frames + frames) % self._day)

    def __sub__(self, other: Self) -> int:
        """The frames from another timecode of the same kind to this one, by the shorter way round the clock."""
        return (self.frames - other.frames + self._day // 2) % self._day - self._day // 2

    def __str__(self) -> str:
        hours, minutes, seconds, frames = self._fields()
        return f"{hours:02}:{minutes:02}:{seconds:02}{';' if self.drop_frame else ':'}{frames:02}"

    def at_rate(self, rate: int) -> "Timecode":
        """The same second, and the same share of it, at another rate."""
        hours, minutes, seconds, frames = self._fields()
        drop_frame = self.drop_frame and rate % _DROP_FRAME_BASE == 0
        return self.from_fields(hours, minutes, seconds, frames * rate // self.rate, rate, drop_frame=drop_frame)

    @property
    def _dropped(self) -> int:
        """How many labels are skipped at the start of each minute but every tenth."""
        return 2 * self.rate // _DROP_FRAME_BASE if self.drop_frame else 0

    @property
    def _ten_minutes(self) -> int:
        return 600 * self.rate - 9 * self._dropped

    @property
    def _day(self) -> int:
        return 144 * self._ten_minutes

    def _fields(self) -> tuple[int, int, int, int]:
        tens, rest = divmod(self.frames, self._ten_minutes)
        short_minutes = 9 * tens + max(rest - self._dropped, 0) // (60 * self.rate - self._dropped)
        seconds, frames = divmod(self.frames + self._dropped * short_minutes, self.rate)
        return seconds // 3600, seconds // 60 % 60, seconds % 60, frames
