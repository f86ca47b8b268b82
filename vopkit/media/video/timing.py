"""Frame times and the true frame rate, from timestamps that may be missing, repeated, shuffled or reset."""

from fractions import Fraction

import numpy as np

_USUAL_RATES = [Fraction(n) for n in (10, 12, 15, 20, 24, 25, 30, 48, 50, 60, 100, 120, 240)] + [
    Fraction(n * 1000, 1001) for n in (24, 30, 60, 120)
]
_PULLDOWN = Fraction(4, 5)
_RATE_TOLERANCE = 0.02
_GAP_IN_FRAMES = 1.75  # above the 1.5 of a repeated field, below the 2 of a lost frame
_SHORTEST_STEP = 1e-4


def frame_durations(stamps: np.ndarray, stated: np.ndarray, rate: Fraction, longest_gap: float) -> np.ndarray:
    """Seconds from each frame to the next, all positive.

    `stamps` (NaN if missing) and `stated` durations (0 if missing) are in seconds and in display order.
    A step above `longest_gap` is a jump of the clock and takes no time.
    """
    steps = np.diff(in_display_order(stamps), append=np.nan)
    sound = (steps > _SHORTEST_STEP) & (steps <= longest_gap)
    usual = float(np.median(steps[sound])) if sound.any() else float(1 / rate)
    # One stray stamp makes a long step beside a step that goes nowhere.
    stalls = steps <= _SHORTEST_STEP
    sound &= ~((np.roll(stalls, 1) | np.roll(stalls, -1)) & (steps > _GAP_IN_FRAMES * usual))
    believable = (stated > 0.6 * usual) & (stated < _GAP_IN_FRAMES * usual)
    return np.where(sound, steps, np.where(believable, stated, usual))


def in_display_order(stamps: np.ndarray) -> np.ndarray:
    """The frames' timestamps, sorted if the container gave them out in coding order, as AVI does."""
    return np.sort(stamps) if np.count_nonzero(np.diff(stamps) < 0) > len(stamps) / 8 else stamps


def gaps(durations: np.ndarray) -> np.ndarray:
    """Which frames last so long that others must be missing after them."""
    long = durations > _GAP_IN_FRAMES * np.median(durations)
    is_cadence = np.count_nonzero(long) > max(len(durations) / 10, 2)  # as of 25 frames a second on a 30 Hz clock
    return np.zeros_like(long) if is_cadence else long


def true_rate(durations: np.ndarray, declared: Fraction) -> Fraction:
    """The rate at which frames really come, gaps aside, as a declared or usual rate if one is near."""
    measured = 1 / float(durations[~gaps(durations)].mean())
    nearest_usual = min(_USUAL_RATES, key=lambda rate: abs(rate - measured))
    for rate in (declared, declared * _PULLDOWN, declared / 2, nearest_usual):
        if abs(rate / measured - 1) < _RATE_TOLERANCE:
            return rate
    return max(Fraction(measured).limit_denominator(1001), Fraction(1, 1001))
