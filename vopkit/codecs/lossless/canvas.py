"""The state that writer and reader share while they code one label map, and the simple codes that use it.

Every image here is a flat array with a margin round the frame.
"""

from typing import NamedTuple

import numpy as np

from vopkit.codecs.arithmetic import ONE, code_adaptive, code_bit
from vopkit.codecs.jit import inlined, step

UNKNOWN = -1
OUTSIDE = 256  # the margin; its low byte makes it background

# The flags of `Canvas.marks`. A pixel without any is coded as part of a run.
BY_OUTLINE, BY_START, BY_OLD_START, WEST_PASSED, EAST_PASSED = 1, 2, 4, 8, 16

# The first adaptive context of each field, and then the number of contexts.
ID_BITS, GUESS_BITS, INTRA_BIT, SHIFT_BITS, ADAPTIVE_BITS = 0, 256, 262, 263, 327
# The first row of `Canvas.tallies` for each kind of bit, and then the number of rows.
RUN_TALLIES, WALK_TALLIES, SCAN_TALLIES, TALLIES = 0, 32, 32 + 4096, 32 + 2 * 4096


class Canvas(NamedTuple):
    """The arithmetic coder, its statistics, and what is known so far of each pixel."""

    coder: np.ndarray
    data: np.ndarray
    adaptive: np.ndarray
    tallies: np.ndarray  # for each context: how many bits there were, and how many of them were 1
    truth: np.ndarray  # the label map, for a writer
    known: np.ndarray  # an id, UNKNOWN or OUTSIDE
    marks: np.ndarray
    mark_words: np.ndarray  # the marks, eight at a time
    starts: np.ndarray  # the next frame's first marks
    shifts: np.ndarray  # the last local shift in each block of 16 by 16 pixels
    stride: int


@inlined
def mark_square(marks: np.ndarray, at: int, stride: int, reach: int, mark: int) -> None:
    """Set `mark` on every pixel within `reach` of pixel `at`."""
    for row in range(-reach, reach + 1):
        for column in range(-reach, reach + 1):
            marks[np.uint64(at + row * stride + column)] |= mark


@inlined
def is_rare(canvas: Canvas, context: int) -> bool:
    """Tell whether a 1 has been so rare in this context that mixing would not be worth its time."""
    return (canvas.tallies[context, 1] + 1) * 160 < canvas.tallies[context, 0]


@inlined
def code_tallied(canvas: Canvas, bit: int, context: int) -> int:
    """Code a bit by its context's counts. This suits events too rare for `code_adaptive`, which soon forgets."""
    bits, ones = canvas.tallies[context, 0], canvas.tallies[context, 1]
    return code_bit(canvas.coder, canvas.data, bit, max((2 * ones + 1) * ONE // (2 * bits + 4), 1))


@inlined
def tally(canvas: Canvas, bit: int, context: int) -> None:
    """Count a bit in its context, and halve the counts when they grow large."""
    bits, ones = canvas.tallies[context, 0] + 1, canvas.tallies[context, 1] + bit
    halve = ones == 32 or bits == ONE
    canvas.tallies[context, 0], canvas.tallies[context, 1] = bits >> halve, ones >> halve


@step
def code_other_id(canvas: Canvas, at: int, excluded: int, first: int, second: int, use: int) -> None:
    """Code a pixel that is known not to be `excluded`, trying two guesses before spelling it out."""
    coder, data, adaptive, true_id = canvas.coder, canvas.data, canvas.adaptive, canvas.truth[at]
    for turn in range(2):
        guess = second if turn else first
        is_new = guess != excluded and not (turn and guess == first)
        if is_new and code_adaptive(coder, data, int(true_id == guess), adaptive, GUESS_BITS + 2 * use + turn):
            canvas.known[at] = guess
            return
    node = 1
    for place in range(7, -1, -1):
        node = 2 * node + code_adaptive(coder, data, true_id >> place & 1, adaptive, ID_BITS + node)
    canvas.known[at] = node - 256
