"""Reading and writing bits, most significant first, from Numba kernels."""

from typing import NamedTuple

import numpy as np
from numba import njit

# Kernels pass constants as np.int64, because Numba compiles a function afresh for each literal that it is given.
Integer = int | np.integer


class Bits(NamedTuple):
    """A buffer and a position in it. Past the end, writing only counts and reading gives zeros."""

    data: np.ndarray  # uint8
    position: np.ndarray  # one int64, in bits


def bits_over(data: bytes | bytearray) -> Bits:
    return Bits(np.frombuffer(data, np.uint8).copy(), np.zeros(1, np.int64))


@njit(cache=True, nogil=True)
def bits_left(bits: Bits) -> int:
    """Negative once reading has passed the end or `fail` was called."""
    return 8 * len(bits.data) - bits.position[0]


@njit(cache=True, nogil=True)
def fail(bits: Bits) -> None:
    bits.position[0] = 8 * len(bits.data) + 1


@njit(cache=True, nogil=True)
def bit_length(value: int) -> int:
    length = 0
    while value >> length:
        length += 1
    return length


@njit(cache=True, nogil=True)
def write_bits(bits: Bits, value: Integer, length: Integer) -> None:
    """The buffer must hold zeros from the position on."""
    start = bits.position[0]
    bits.position[0] = start + length
    for at in range(start, min(start + length, 8 * len(bits.data))):
        bits.data[at >> 3] |= (value >> (start + length - 1 - at) & 1) << (7 - (at & 7))


@njit(cache=True, nogil=True)
def read_bits(bits: Bits, length: int) -> int:
    start = bits.position[0]
    bits.position[0] = start + length
    if start + length > 8 * len(bits.data):
        return 0
    value = np.int64(0)
    for at in range(start, start + length):
        value = value << 1 | np.int64(bits.data[at >> 3]) >> (7 - (at & 7)) & 1
    return int(value)
