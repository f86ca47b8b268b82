"""Reading and writing bits and variable-length codes from Numba kernels, most significant bit first."""

from typing import NamedTuple

import numpy as np

from vopkit.codecs.jit import allocating_kernel, int64, step

_LOOKAHEAD = 24  # bits; no variable-length code is longer


class Bits(NamedTuple):
    """A buffer and a position in it. Past the end, writing only counts and reading gives zeros."""

    data: np.ndarray  # uint8
    position: np.ndarray  # one int64, in bits


def bits_over(data: bytes | bytearray) -> Bits:
    return Bits(np.frombuffer(data, np.uint8).copy(), np.zeros(1, np.int64))


@allocating_kernel
def bits_left(bits: Bits) -> int:
    """Return the number of unread bits, which is negative once reading has passed the end or `fail` was called."""
    return 8 * len(bits.data) - bits.position[0]


@allocating_kernel
def fail(bits: Bits) -> None:
    """Mark the stream as damaged, by moving the position past its end."""
    bits.position[0] = 8 * len(bits.data) + 1


@allocating_kernel
def bit_length(value: int) -> int:
    length = 0
    while value >> length:
        length += 1
    return length


@allocating_kernel
def _write_bits(bits: Bits, value: int, length: int) -> None:
    """Write the low `length` bits of `value`. The buffer must hold zeros from the position on."""
    start = bits.position[0]
    bits.position[0] = start + length
    for at in range(start, min(start + length, 8 * len(bits.data))):
        bits.data[at >> 3] |= (value >> (start + length - 1 - at) & 1) << (7 - (at & 7))


@allocating_kernel
def _read_bits(bits: Bits, length: int) -> int:
    start = bits.position[0]
    bits.position[0] = start + length
    if start + length > 8 * len(bits.data):
        return 0
    value = np.int64(0)
    for at in range(start, start + length):
        value = value << 1 | np.int64(bits.data[at >> 3]) >> (7 - (at & 7)) & 1
    return int(value)


@step
def write_bits(bits: Bits, value: int, length: int) -> None:
    """Write `length` bits. The casts keep Numba from compiling the writer again for each constant argument."""
    _write_bits(bits, int64(value), int64(length))


@step
def read_bits(bits: Bits, length: int) -> int:
    return _read_bits(bits, length)


@step
def write_code(bits: Bits, code: int) -> None:
    """Write a variable-length code, held as `tables` holds it."""
    _write_bits(bits, int64(code >> 5), int64(code & 31))


@step
def read_code(bits: Bits, codes: np.ndarray) -> int:
    """Read a variable-length code, and return its index in `codes`. If none matches, fail and return 0."""
    position = bits.position[0]
    ahead = 0
    for at in range(position >> 3, (position >> 3) + 4):
        ahead = ahead << 8 | (int64(bits.data[at]) if at < len(bits.data) else 0)
    ahead = ahead >> (8 - (position & 7)) & (1 << _LOOKAHEAD) - 1
    for index in range(len(codes)):
        length = codes[index] & 31
        if ahead >> (_LOOKAHEAD - length) == codes[index] >> 5 and length:
            bits.position[0] += length
            return index
    fail(bits)
    return 0
