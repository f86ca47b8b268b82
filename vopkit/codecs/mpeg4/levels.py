"""Profiles and levels: what a stream demands of a decoder, and the lowest level that allows it."""

from collections import deque
from fractions import Fraction
from typing import NamedTuple

from vopkit.codecs.mpeg4.layer import Kind, Layer

_BUFFER_UNIT = 16384  # bits


class Level(NamedTuple):
    name: str
    code: int  # profile_and_level_indication
    macroblocks: int  # of a frame
    macroblock_rate: int  # a second
    bit_rate: int
    buffer: int  # of the video buffering verifier (VBV), in `_BUFFER_UNIT`


_SIMPLE = (
    Level("Simple profile, level 3", 0x03, 396, 11_880, 384_000, 40),
    Level("Simple profile, level 4a", 0x04, 1200, 36_000, 4_000_000, 80),
    Level("Simple profile, level 5", 0x05, 1620, 40_500, 8_000_000, 112),
    Level("Simple profile, level 6", 0x06, 3600, 108_000, 12_000_000, 248),
)
_CORE = Level("Core profile, level 2", 0x22, 396, 23_760, 2_000_000, 80)
_MAIN = (
    Level("Main profile, level 2", 0x32, 396, 23_760, 2_000_000, 80),
    Level("Main profile, level 3", 0x33, 1620, 97_200, 15_000_000, 320),
    Level("Main profile, level 4", 0x34, 8160, 489_600, 38_400_000, 760),
)

# The Main profile admits Simple and Core objects too, so it takes over where their own profiles end.
_LEVELS: dict[Kind, tuple[Level, ...]] = {
    "rectangular": (*_SIMPLE, *_MAIN[1:]),
    "object": (_CORE, *_MAIN[1:]),
    "shape": (_CORE, *_MAIN[1:]),
    "grey": _MAIN,
}


class _Rate:
    """The highest rate of something that VOPs hold: over any second, or over the whole stream."""

    def __init__(self, clock: int) -> None:
        self._clock, self._total, self._start, self._end = clock, 0, 0, 0
        self._recent: deque[tuple[int, int]] = deque()  # a VOP's tick, and the total before it
        self._peak = Fraction(0)

    def add(self, tick: int, amount: int) -> None:
        if self._recent:
            self._peak = max(self._peak, self._last_second(tick))
            self._end = 2 * tick - self._recent[-1][0]  # the last VOP lasts as long as the one before
        else:
            self._start = self._end = tick
        self._recent.append((tick, self._total))
        self._total += amount
        while len(self._recent) > 1 and tick - self._recent[1][0] >= self._clock:
            self._recent.popleft()

    def highest(self) -> Fraction:
        if self._end == self._start:  # a single picture has no rate
            return Fraction(0)
        mean = Fraction(self._total * self._clock, self._end - self._start)
        return max(self._peak, self._last_second(self._end), mean)

    def _last_second(self, end: int) -> Fraction:
        """Return the rate over the fewest VOPs before `end` that last a second, or 0 if all last less."""
        rate = Fraction(0)
        for tick, before in self._recent:
            if end - tick < self._clock:
                break
            rate = Fraction((self._total - before) * self._clock, end - tick)
        return rate


class Demands:
    """Measures a layer's VOPs against the levels that it could claim."""

    def __init__(self, layer: Layer) -> None:
        self._levels, self._clock = _LEVELS[layer.kind], layer.ticks_per_second
        self._macroblocks = -(-layer.width // 16) * -(-layer.height // 16)
        self._macroblock_rate, self._bit_rate = _Rate(self._clock), _Rate(self._clock)
        self._tick: int | None = None
        # The bits that each level's buffer lacks. Decoding starts when it is two thirds full.
        self._lacking = {level: level.buffer * _BUFFER_UNIT / 3 for level in self._levels}
        self._run_dry: set[Level] = set()

    def add(self, tick: int, macroblocks: int, bits: int) -> None:
        """Count a VOP."""
        self._macroblock_rate.add(tick, macroblocks)
        self._bit_rate.add(tick, bits)
        seconds = 0 if self._tick is None else (tick - self._tick) / self._clock
        self._tick = tick
        for level, lacking in self._lacking.items():
            self._lacking[level] = max(lacking - level.bit_rate * seconds, 0) + bits
            if self._lacking[level] > level.buffer * _BUFFER_UNIT:
                self._run_dry.add(level)

    def level(self) -> Level:
        """Return the lowest level that holds the VOPs so far, or else the highest."""
        return next((level for level in self._levels if not self.excess(level)), self._levels[-1])

    def excess(self, level: Level) -> str | None:
        """Say how the VOPs so far exceed a level, if they do."""
        if self._macroblocks > level.macroblocks:
            return f"a frame has {self._macroblocks:,} macroblocks, and the level allows {level.macroblocks:,}"
        if (rate := self._macroblock_rate.highest()) > level.macroblock_rate:
            return f"it has {round(rate):,} macroblocks a second, and the level allows {level.macroblock_rate:,}"
        if (rate := self._bit_rate.highest()) > level.bit_rate:
            return (
                f"its bit rate reaches {rate / 1e6:.1f} Mbit/s, and the level allows {level.bit_rate / 1e6:g}; "
                "a higher quantiser lowers it"
            )
        if level in self._run_dry:
            return "its bit rate has peaks that the level's buffer cannot hold; a higher quantiser lowers them"
        return None
