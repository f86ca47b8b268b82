"""The search for shape vectors, on an alpha plane that is packed with one bit for each sample."""

import numpy as np

from vopkit.codecs.jit import inlined, int64, step

_REACH = 16  # the longest vector difference
_SIDE = 2 * _REACH + 1
_INDEX_BITS = 11
_WORST = 1 << 30


@inlined
def difference_bits(dx: int, dy: int) -> int:
    """Return the length of a vector difference's code."""
    return abs(dx) + abs(dy) + 2 + (dx != 0) * (1 + (dy != 0)) if dx or dy else 0


@inlined
def _line(packed: np.ndarray, x: int, y: int) -> int:
    """Return at least 49 samples from (x, y) on, the first in the lowest bit. Those outside the box are 0."""
    line = 0
    if 0 <= y < packed.shape[0]:
        for byte in range(max(x >> 3, 0), min((x >> 3) + 7, packed.shape[1])):
            line |= int64(packed[np.uint64(y), np.uint64(byte)]) << 8 * (byte - (x >> 3))
    return line >> (x & 7)


@inlined
def _count_ones(word: int) -> int:
    """Count the set bits of a word. The compiler knows this idiom, and makes one instruction of it."""
    ones = np.uint64(word)
    ones -= ones >> np.uint64(1) & np.uint64(0x5555555555555555)
    ones = (ones & np.uint64(0x3333333333333333)) + (ones >> np.uint64(2) & np.uint64(0x3333333333333333))
    ones = ones + (ones >> np.uint64(4)) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return int64(ones * np.uint64(0x0101010101010101) >> np.uint64(56))


@step
def is_solid_at(packed: np.ndarray, x: int, y: int) -> bool:
    common = 0xFFFF
    for j in range(16):
        common &= _line(packed, x, y + j)
    return common == 0xFFFF


@step
def rank_differences(packed: np.ndarray, x: int, y: int, lines: np.ndarray, ranks: np.ndarray) -> None:
    """Rank each vector difference around (x, y) by its wrong samples and its bits. `lines[0]` holds the BAB's rows."""
    own, window, fours = lines[0], lines[1], lines[2]  # in `fours`, four rows share a word
    for j in range(16 + 2 * _REACH):
        window[j] = _line(packed, x - _REACH, y - _REACH + j)
    first, second, third, fourth = _four(own, 0), _four(own, 4), _four(own, 8), _four(own, 12)
    for across in range(_SIDE):
        word = 0
        for j in range(16 + 2 * _REACH):
            word = word << 16 | window[j] >> across & 0xFFFF
            fours[j] = word
        for down in range(_SIDE):
            wrong = _count_ones(fours[down + 3] ^ first) + _count_ones(fours[down + 7] ^ second)
            wrong += _count_ones(fours[down + 11] ^ third) + _count_ones(fours[down + 15] ^ fourth)
            index = across * _SIDE + down
            ranks[index] = (2 * wrong + _DIFFERENCE_BITS[index]) << _INDEX_BITS | index
    ranks[_REACH * _SIDE + _REACH] = _WORST  # a difference of zero has its own bab_types


@inlined
def _four(rows: np.ndarray, top: int) -> int:
    return rows[top] << 48 | rows[top + 1] << 32 | rows[top + 2] << 16 | rows[top + 3]


@step
def next_difference(ranks: np.ndarray) -> tuple[int, int]:
    """Return the best vector difference that is left in `ranks`, and remove it."""
    best = np.int32(_WORST)
    for index in range(_SIDE * _SIDE):
        best = min(best, ranks[index])
    index = int64(best) & (1 << _INDEX_BITS) - 1
    ranks[index] = _WORST
    return index // _SIDE - _REACH, index % _SIDE - _REACH


_DIFFERENCE_BITS = np.array([difference_bits(x - _REACH, y - _REACH) for x, y in np.ndindex(_SIDE, _SIDE)])
