"""COCO's run-length code: the lengths of the runs outside and inside a mask, alternately, down the columns."""

import numpy as np

from vopkit.errors import InputError

_MOST_BITS = 40  # of one number, which is far past any frame's area


def runs_of(columns: np.ndarray, left: int, width: int) -> list[int]:
    """Return the runs of a mask `width` wide that is empty but for the boolean `columns`, which begin at `left`."""
    height = len(columns)
    changes = np.flatnonzero(np.diff(columns.ravel(order="F"), prepend=False, append=False)) + left * height
    runs = np.diff(changes, prepend=0, append=width * height).tolist()
    return runs if runs[-1] else runs[:-1]


def mask_of(runs: list[int], width: int, height: int) -> np.ndarray:
    """Return the (height, width) boolean mask that the runs describe."""
    if not all(type(run) is int and run >= 0 for run in runs) or sum(runs) != width * height:
        raise InputError(f"its run lengths do not add up to {width}x{height} pixels")
    return np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(width, height).T


def compress_runs(runs: list[int]) -> str:
    """Code runs in letters of five bits. From the fourth on, a run is a difference from the one two back."""
    letters = bytearray()
    for place, run in enumerate(runs):
        value, more = run - runs[place - 2] if place > 2 else run, True
        while more:
            value, bits = divmod(value, 32)
            more = value != (-1 if bits & 16 else 0)
            letters.append(ord("0") + bits + 32 * more)
    return letters.decode()


def expand_runs(letters: str) -> list[int]:
    """Undo `compress_runs`."""
    runs: list[int] = []
    value = shift = 0
    for letter in letters:
        code = ord(letter) - ord("0")
        if not 0 <= code < 64 or shift >= _MOST_BITS:
            raise InputError("its run lengths are not in COCO's compressed code")
        value |= (code & 31) << shift
        shift += 5
        if not code & 32:
            value -= (code >> 4) << shift  # the last bit is the sign
            runs.append(value + runs[-2] if len(runs) > 2 else value)
            value = shift = 0
    if shift:
        raise InputError("its run lengths are cut short")
    return runs
