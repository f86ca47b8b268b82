"""Variable-length codes, as `tables` holds them."""

import numpy as np

from vopkit.codecs.jit import int64, step
from vopkit.codecs.mpeg4.bits import Bits, fail, read_bits, write_bits

_LOOKAHEAD = 24


@step
def put(bits: Bits, value: int, length: int) -> None:
    write_bits(bits, int64(value), int64(length))


@step
def take(bits: Bits, length: int) -> int:
    return read_bits(bits, length)


@step
def put_code(bits: Bits, code: int) -> None:
    write_bits(bits, int64(code >> 5), int64(code & 31))


@step
def take_code(bits: Bits, codes: np.ndarray) -> int:
    """The index of the code that comes next. If none does, the reader fails and this gives 0."""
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
