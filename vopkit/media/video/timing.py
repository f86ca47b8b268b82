"""Frame times and the true frame rate, from timestamps that may be missing, repeated, shuffled or reset."""

import math
from fractions import Fraction
from itertools import pairwise

import av
import numpy as np

from vopkit.media.timeline import Changes, note_change

# What `packet_times` gives. FFmpeg works out a stamp for each packet that is not `stamped` in the file.
PACKET_TIMES = np.dtype([("stamp", "f8"), ("duration", "f8"), ("stamped", "f8")])

_USUAL_RATES = [Fraction(n) for n in (10, 12, 15, 20, 24, 25, 30, 48, 50, 60, 100, 120, 240)] + [
    Fraction(n * 1000, 1001) for n in (24, 30, 60, 120)
]
_PULLDOWN = Fraction(4, 5)
_RATE_TOLERANCE = 0.02
_GAP_IN_FRAMES = 1.75  # above the 1.5 of a repeated field, below the 2 of a lost frame
_SHORTEST_STEP = 1e-4
_MOST_MISPLACED = 5.5  # frames by which reordering can part a packet's stamp from its neighbour's
_JUMP = 0.75  # frames
FRAMES_OF_A_PACK = 128  # the most that share a program stream's 2,048 bytes, and so one stamp
_MOST_JUMPS_IN_A_DETOUR = 4
_RATE_WINDOW = 4  # frames, over which pulldown and the rounding of stamps even out
_FEWEST_STEADY_WINDOWS = 8


def packet_times(packet: av.Packet, tick: float) -> tuple[float, float, bool]:
    """A row of `PACKET_TIMES`, in seconds. A missing stamp is NaN and a missing duration 0."""
    stamp = packet.dts if packet.pts is None else packet.pts
    return math.nan if stamp is None else stamp * tick, (packet.duration or 0) * tick, packet.pos is not None


def frame_stamps(packets: np.ndarray, ordinals: np.ndarray, container: str) -> np.ndarray:
    """The timestamps of the frames that are in the packets with these `ordinals`, in display order.

    Small pictures share a pack of a program stream, and FFmpeg can give the pack's stamp to the wrong one of them. All
    that follow are then a few frames off, until the next pack's stamp puts them back. Such detours are taken out.
    """
    rows = packets.take(ordinals, mode="clip")
    stamps = in_display_order(rows["stamp"])
    stamped = np.flatnonzero(packets["stamped"])
    if container != "mpeg" or not 0 < len(stamped) < len(packets) or not (frame := np.median(rows["duration"])):
        return stamps
    errors = np.diff(stamps) - rows["duration"][:-1]
    jumps = np.flatnonzero(np.abs(errors) > _JUMP * frame).tolist()
    unconfirmed = (ordinals >= stamped[-1]) & (stamped[-1] < len(packets) - 1)  # by any later pack
    corrections, place = np.zeros(len(stamps)), 0
    while place < len(jumps):
        detour = _detour(jumps[place : place + _MOST_JUMPS_IN_A_DETOUR], errors / frame, unconfirmed)
        corrections[1:][detour] = errors[detour]
        place += len(detour) or 1
    return stamps - np.cumsum(corrections)


def _detour(jumps: list[int], errors: np.ndarray, unconfirmed: np.ndarray) -> list[int]:
    """The first few small jumps, if they add up to nothing or no later stamp can confirm them."""
    for count, jump in enumerate(jumps, 1):
        offset = abs(errors[jumps[:count]].sum())
        if offset > _MOST_MISPLACED or jump - jumps[0] > count * FRAMES_OF_A_PACK:
            break
        if offset < _JUMP / 2 or unconfirmed[jump + 1 : jump + 1 + int(_MOST_MISPLACED)].any():
            return jumps[:count]
    return []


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


def sections(changes: Changes[Fraction], count: int) -> list[tuple[slice, Fraction]]:
    """Each rate with the frames that have it, out of `count`."""
    starts = [*(frame for frame, _ in changes), count]
    return [(slice(*bounds), rate) for bounds, (_, rate) in zip(pairwise(starts), changes, strict=True)]


def true_rates(durations: np.ndarray, declared: Changes[Fraction]) -> Changes[Fraction]:
    """The true rate and its changes, whether or not a header declares them, as where pulldown starts or ends."""
    rates: Changes[Fraction] = []
    for frames, rate in sections(declared, len(durations)):
        for start, stop in pairwise([0, *_changes_of_pace(durations[frames]), frames.stop - frames.start]):
            note_change(rates, frames.start + start, true_rate(durations[frames][start:stop], rate))
    return rates


def _changes_of_pace(durations: np.ndarray) -> list[int]:
    """The frames at which one of the usual rates, held for a while, gives way to another."""
    if len(durations) < 2 * _FEWEST_STEADY_WINDOWS:
        return []
    measured = _RATE_WINDOW / np.convolve(durations, np.ones(_RATE_WINDOW), "valid")
    paces = np.zeros(len(measured), int)
    for usual in {round(rate) for rate in _USUAL_RATES}:
        paces[np.abs(measured / usual - 1) < _RATE_TOLERANCE] = usual
    starts = np.flatnonzero(np.diff(paces, prepend=-1))
    steady = starts[(np.diff(starts, append=len(paces)) >= _FEWEST_STEADY_WINDOWS) & (paces[starts] > 0)]
    return steady[1:][np.diff(paces[steady]) != 0].tolist()


def true_rate(durations: np.ndarray, declared: Fraction) -> Fraction:
    """The rate at which frames really come, gaps aside, as a declared or usual rate if one is near."""
    measured = 1 / float(durations[~gaps(durations)].mean())
    nearest_usual = min(_USUAL_RATES, key=lambda rate: abs(rate - measured))
    for rate in (declared, declared * _PULLDOWN, declared / 2, nearest_usual):
        if abs(rate / measured - 1) < _RATE_TOLERANCE:
            return rate
    return max(Fraction(measured).limit_denominator(1001), Fraction(1, 1001))
