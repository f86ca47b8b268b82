"""The two code tables of Suh, Kim and Kang, each with an escape for what it cannot reach."""

import numpy as np
from numba import njit

from vopkit.codecs.bits import (
    Bits,
    Integer,
    bit_counter,
    bit_length,
    read_bits,
    read_unsigned,
    write_bits,
    write_unsigned,
)

INSERTION = 0  # in place of a step
INSERTION_BITS = 2
_FAR = 255
_FIRST_LONG_STEP = 18


@njit(cache=True, nogil=True)
def write_coordinate(bits: Bits, difference: int) -> None:
    """Table 1: 5 bits from -8 to 7, and 10 bits beyond."""
    prefix, excess = (0b10, -9 - difference) if difference < 0 else (0b11, difference - 8)
    code, length = (difference + 8, 5) if excess < 0 else (prefix << 8 | min(excess, _FAR), 10)
    write_bits(bits, code, length)
    if excess >= _FAR:
        write_unsigned(bits, excess - _FAR)


@njit(cache=True, nogil=True)
def read_coordinate(bits: Bits) -> int:
    head = read_bits(bits, 5)
    if head < 0b10000:
        return head - 8
    excess = (head & 0b111) << 5 | read_bits(bits, 5)
    if excess == _FAR:
        excess += read_unsigned(bits)
    return 8 + excess if head & 0b01000 else -9 - excess


@njit(cache=True, nogil=True)
def write_step(bits: Bits, step: Integer, vertices: int) -> None:
    """Table 2: INSERTION, or a step of 1 to `vertices` round a reference polygon. Its unused word is the escape."""
    if step == 1:
        code, length = 0b0, 1
    elif step == INSERTION:
        code, length = 0b10, INSERTION_BITS
    elif step == 2:
        code, length = 0b110, 3
    elif step < _FIRST_LONG_STEP:
        code, length = 0b1110000 + step - 3, 7
    else:
        extra = bit_length(vertices - _FIRST_LONG_STEP)
        code, length = 0b1111111 << extra | int(step) - _FIRST_LONG_STEP, 7 + extra
    write_bits(bits, code, length)


@njit(cache=True, nogil=True)
def read_step(bits: Bits, vertices: int) -> int:
    for step in (1, INSERTION, 2):
        if not read_bits(bits, 1):
            return step
    step = 3 + read_bits(bits, 4)
    if step == _FIRST_LONG_STEP:
        step += read_bits(bits, bit_length(max(vertices - _FIRST_LONG_STEP, 0)))
    return step


@njit(cache=True, nogil=True)
def coordinate_lengths(reach: int) -> np.ndarray:
    """The bits for each difference from -reach to reach."""
    lengths, counter = np.empty(2 * reach + 1, np.int64), bit_counter()
    for index in range(len(lengths)):
        counter.position[0] = 0
        write_coordinate(counter, index - reach)
        lengths[index] = counter.position[0]
    return lengths


@njit(cache=True, nogil=True)
def step_lengths(vertices: int) -> np.ndarray:
    """The bits for each step from 1 to `vertices`."""
    lengths, counter = np.empty(vertices, np.int64), bit_counter()
    for index in range(vertices):
        counter.position[0] = 0
        write_step(counter, index + 1, vertices)
        lengths[index] = counter.position[0]
    return lengths
