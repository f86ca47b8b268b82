"""The binary arithmetic coder that all shape codecs share. Integers only, so a file decodes alike everywhere.

One function both writes and reads: `code_bit` takes the bit to write, or ignores it and returns the bit that it read.
So a codec states its syntax once. A coder is one int64 array, which kernels pass around cheaply, and its bytes.
"""

import numpy as np
from numba import njit

ONE = 1 << 16  # a probability of 1
_LOW, _HIGH, _CODE, _POSITION, _READING = range(5)
_MASK = 0xFFFFFFFF
_SLOWEST_RATE = 60  # an adaptive bit weighs about this many past bits alike, and then starts to forget


def new_writer() -> np.ndarray:
    return np.array([0, _MASK, 0, 0, 0], np.int64)


def new_reader(data: np.ndarray) -> np.ndarray:
    return np.array([0, _MASK, int.from_bytes(data[:4].tobytes().ljust(4, b"\0"), "big"), 4, 1], np.int64)


def with_room(coder: np.ndarray, data: np.ndarray, bits: int) -> np.ndarray:
    """`data`, or a larger copy, with room for so many more calls of `code_bit`."""
    needed = coder[_POSITION] + 4 * bits + 4
    return data if needed <= data.size else np.concatenate([data[: coder[_POSITION]], np.empty(needed, np.uint8)])


def finish(coder: np.ndarray, data: np.ndarray) -> bytes:
    """All that was written. The writer may go on."""
    if coder[_POSITION] > data.size:
        raise RuntimeError("the arithmetic coder was given too little room")
    last = bytes([(coder[_LOW] >> 24) + 1]) if coder[_LOW] else b""  # a reader takes zeros after the end
    return data[: coder[_POSITION]].tobytes() + last


@njit(cache=True, nogil=True)
def is_reading(coder: np.ndarray) -> bool:
    return coder[_READING] != 0


@njit(cache=True, nogil=True)
def bytes_used(coder: np.ndarray) -> int:
    return coder[_POSITION]


@njit(cache=True, nogil=True)
def is_past_end(coder: np.ndarray, data: np.ndarray) -> bool:
    """Whether a reader has gone further than any whole payload would take it."""
    return coder[_POSITION] > data.size + 4


@njit(cache=True, nogil=True)
def code_bit(coder: np.ndarray, data: np.ndarray, bit: int, chance: int) -> int:
    """`chance` is that of a 1, from 1 to ONE - 1."""
    low, high = coder[_LOW], coder[_HIGH]
    middle = low + ((high - low) * chance >> 16)
    if coder[_READING]:
        bit = 1 if coder[_CODE] <= middle else 0
    low, high = (low, middle) if bit else (middle + 1, high)
    while (low ^ high) >> 24 == 0:
        position = coder[_POSITION]
        if coder[_READING]:
            coder[_CODE] = (coder[_CODE] << 8 & _MASK) | (data[position] if position < data.size else 0)
        elif position < data.size:
            data[position] = low >> 24
        coder[_POSITION] = position + 1
        low, high = low << 8 & _MASK, (high << 8 & _MASK) | 255
    coder[_LOW], coder[_HIGH] = low, high
    return bit


def new_contexts(count: int) -> np.ndarray:
    """For `code_adaptive`: each row holds the chance of a 1, and how many bits it has seen."""
    return np.tile(np.array([ONE // 2, 0], np.int32), (count, 1))


@njit(cache=True, nogil=True)
def code_adaptive(coder: np.ndarray, data: np.ndarray, bit: int, contexts: np.ndarray, context: int) -> int:
    chance, seen = contexts[context, 0], contexts[context, 1]
    bit = code_bit(coder, data, bit, chance)
    contexts[context, 0] = min(max(chance + (bit * ONE - chance) // (seen + 2), 32), ONE - 32)
    contexts[context, 1] = min(seen + 1, _SLOWEST_RATE)
    return bit


NUMBER_CONTEXTS = 64  # that `code_number` uses, from its `first`


@njit(cache=True, nogil=True)
def code_number(coder: np.ndarray, data: np.ndarray, value: int, contexts: np.ndarray, first: int) -> int:
    """From 0 to 2 ** 31 - 2, in an exponential Golomb code whose length and leading bit adapt."""
    length = 0
    while length < 30 and code_adaptive(coder, data, 1 if (value + 1) >> (length + 1) else 0, contexts, first + length):
        length += 1
    result = 1
    for place in range(length - 1, -1, -1):
        bit = (value + 1) >> place & 1
        if result == 1:
            result = 2 + code_adaptive(coder, data, bit, contexts, first + 32 + length)
        else:
            result = 2 * result + code_bit(coder, data, bit, ONE // 2)
    return result - 1


@njit(cache=True, nogil=True)
def code_signed(coder: np.ndarray, data: np.ndarray, value: int, contexts: np.ndarray, first: int) -> int:
    size = code_number(coder, data, abs(value), contexts, first)
    return -size if size and code_adaptive(coder, data, 1 if value < 0 else 0, contexts, first + 63) else size
