"""Motion from the previous label map: a global shift, which is sent, and local shifts, which both sides infer."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.lib.stride_tricks import as_strided, sliding_window_view

from vopkit.codecs.jit import inlined, int64
from vopkit.codecs.lossless.mixer import logit

MARGIN = 16  # round every label map, so that no context needs a check of bounds
MAX_SHIFT = 32
SIDE = 16  # local shifts run from -8 to 7 each way, and are numbered by rows
NO_SHIFT = 8 * SIDE + 8
_SHIFTS = SIDE * SIDE
_SAMPLES = 128


def estimate_shift(labels: np.ndarray, previous: np.ndarray) -> tuple[int, int]:
    """Find the (dx, dy) at which most of a sample of the label map's edges are found in the previous one."""
    side = 2 * MAX_SHIFT + 1
    windows = sliding_window_view(np.pad(previous, MAX_SHIFT), (side, side))
    votes = np.zeros((side, side), np.int32)
    for down, right in ((0, 1), (1, 0)):
        edges = labels[down:, right:] != labels[: labels.shape[0] - down, : labels.shape[1] - right]
        places = np.flatnonzero(edges)
        if len(places):
            y, x = np.divmod(places[:: len(places) // _SAMPLES + 1], edges.shape[1])
            found = windows[y, x] == labels[y, x, None, None]
            found &= windows[y + down, x + right] == labels[y + down, x + right, None, None]
            votes += found.sum(axis=0, dtype=np.uint8)
    # The neighbours count too: a shape that bends has no sharp peak.
    votes[:] = 8 * votes + cv2.boxFilter(votes, -1, (5, 5), normalize=False)
    if votes[MAX_SHIFT, MAX_SHIFT] == votes.max():
        return 0, 0
    dy, dx = divmod(int(votes.argmax()), side)
    return dx - MAX_SHIFT, dy - MAX_SHIFT


class Matcher(NamedTuple):
    """The record of how well each local shift has predicted the last pixels of an outline."""

    reference: np.ndarray  # the previous label map, shifted, with its margin, flat
    words: np.ndarray  # the eight bytes that start at each byte of the reference
    window: np.ndarray  # the reference at each shift from the pixel being coded
    window_words: np.ndarray
    misses: np.ndarray  # for each shift, in 256ths, with exponential decay


def new_matcher(size: int) -> Matcher:
    reference, window = np.zeros(size, np.uint8), np.zeros(_SHIFTS, np.uint8)
    words = as_strided(reference[:8].view(np.uint64), (size - 7,), (1,))
    return Matcher(reference, words, window, window.view(np.uint64), np.zeros(_SHIFTS, np.int16))


@inlined
def offset_of(shift: int, stride: int) -> int:
    """Convert the number of a local shift to an offset in the flat label map."""
    return ((shift >> 4) - 8) * stride + (shift & 15) - 8


@inlined
def restart(matcher: Matcher, likeliest: int) -> None:
    """Reset the misses for a new outline, so that they favour the shifts near `likeliest`."""
    for shift in range(_SHIFTS):
        distance = abs((shift >> 4) - (likeliest >> 4)) + abs((shift & 15) - (likeliest & 15))
        matcher.misses[shift] = min(distance, 4) * 192 + distance * 16


@inlined
def look(matcher: Matcher, at: int, stride: int) -> None:
    """Load the window with the reference's value at each shift from pixel `at`."""
    for row in range(SIDE):
        start = at + (row - 8) * stride - 8
        matcher.window_words[2 * row] = matcher.words[np.uint64(start)]
        matcher.window_words[2 * row + 1] = matcher.words[np.uint64(start + 8)]


@inlined
def vote(matcher: Matcher, least: int, object_id: int) -> tuple[int, int]:
    """Return the logit that the pixel is the object's, and the first shift that has only the `least` misses."""
    misses, window = matcher.misses, matcher.window
    total = inside = np.int32(0)
    best = np.int32(_SHIFTS)
    for shift in range(len(misses)):
        more = np.uint32(misses[shift] - least)
        weight = np.int32(np.uint32(1 << 16) >> min(np.uint32(more >> 8), np.uint32(20)))  # halves with each miss
        total = np.int32(total + weight)
        inside = np.int32(inside + (weight if window[shift] == np.uint8(object_id) else np.int32(0)))
        best = min(best, np.int32(_SHIFTS if more else shift))
    return logit(int64(inside) + 256, int64(total) + 512), int64(best)


@inlined
def learn(matcher: Matcher, object_id: int, inside: bool) -> int:
    """Add a miss to each shift that predicted the pixel wrongly, and return the fewest misses that any now has."""
    misses, window = matcher.misses, matcher.window
    least = np.int16(0x7FFF)
    for shift in range(len(misses)):
        missed = 256 if (window[shift] == np.uint8(object_id)) != inside else 0
        faded = np.int16(misses[shift] - (misses[shift] >> 6) + missed)
        misses[shift], least = faded, min(least, faded)
    return int64(least)
