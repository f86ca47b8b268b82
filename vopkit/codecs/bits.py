"""Reading and writing bits, most significant first, from Numba kernels."""

from typing import NamedTuple

import numpy as np
from numba import njit

_LONGEST_PREFIX = 32

# Kernels pass constants as np.int64, because Numba compiles a function afresh for each literal that it is given.
Integer = int | np.integer


class Bits(NamedTuple):
    """A buffer and a position in it. Past the end, writing only counts and reading gives zeros."""

    data: np.ndarray  # uint8
    position: np.ndarray  # one int64, in bits


def bits_over(data: bytes | bytearray) -> Bits:
    return Bits(np.frombuffer(data, np.uint8).copy(), np.zeros(1, np.int64))


@njit(cache=True, nogil=True)
def bit_counter() -> Bits:
    """A writer without a buffer: its position is the length of what was written."""
    return Bits(np.empty(0, np.uint8), np.zeros(1, np.int64))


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


@njit(cache=True, nogil=True)
def write_unsigned(bits: Bits, value: int) -> None:
    """The exponential Golomb code: 1, 010, 011, 00100, ..."""
    write_bits(bits, value + 1, 2 * bit_length(value + 1) - 1)


@njit(cache=True, nogil=True)
def read_unsigned(bits: Bits) -> int:
    for zeros in range(_LONGEST_PREFIX):
        if read_bits(bits, 1):
            return (1 << zeros) + read_bits(bits, zeros) - 1
    fail(bits)
    return 0


@njit(cache=True, nogil=True)
def write_signed(bits: Bits, value: int) -> None:
    """The exponential Golomb code for 0, 1, -1, 2, -2, ..."""
    write_unsigned(bits, 2 * value - 1 if value > 0 else -2 * value)


@njit(cache=True, nogil=True)
def read_signed(bits: Bits) -> int:
    code = read_unsigned(bits)
    return (code + 1) // 2 if code & 1 else -(code // 2)
