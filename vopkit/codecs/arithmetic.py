"""The binary arithmetic coder that the codecs share. It uses only integers, so a file decodes alike everywhere.

One function both writes and reads: `code_bit` takes the bit to write, or ignores it and returns the bit that it read.
So a codec states its syntax once. A coder's state is one int64 array, which kernels pass around cheaply, beside a uint8
array of its bytes.
"""

import numpy as np

from vopkit.codecs.jit import allocating_kernel

ONE = 1 << 16  # a probability of 1
_LOW, _HIGH, _CODE, _POSITION, _READING = range(5)
_MASK = 0xFFFFFFFF
_END_MARK = (1, 0) * 8  # an arithmetic code has no end of its own: any bytes decode to something
_SLOWEST_RATE = 60  # an adaptive bit weighs about this many past bits alike, and then starts to forget


def new_writer() -> np.ndarray:
    return np.array([0, _MASK, 0, 0, 0], np.int64)


def new_reader(data: np.ndarray) -> np.ndarray:
    return np.array([0, _MASK, int.from_bytes(data[:4].tobytes().ljust(4, b"\0"), "big"), 4, 1], np.int64)


def with_room(coder: np.ndarray, data: np.ndarray, bits: int) -> np.ndarray:
    """Return `data`, or a larger copy of it, with room for `bits` more calls of `code_bit`."""
    needed = coder[_POSITION] + 4 * bits + 4
    return data if needed <= data.size else np.concatenate([data[: coder[_POSITION]], np.empty(needed, np.uint8)])


def finish(coder: np.ndarray, data: np.ndarray) -> bytes:
    """Return the bytes written so far as a complete code. The writer may go on afterwards."""
    if coder[_POSITION] > data.size:
        raise RuntimeError("the arithmetic coder was given too little room")
    last = bytes([(coder[_LOW] >> 24) + 1]) if coder[_LOW] else b""  # a reader takes zeros after the end
    return data[: coder[_POSITION]].tobytes() + last


@allocating_kernel
def is_reading(coder: np.ndarray) -> bool:
    return coder[_READING] != 0


@allocating_kernel
def bytes_used(coder: np.ndarray) -> int:
    return coder[_POSITION]


@allocating_kernel
def is_past_end(coder: np.ndarray, data: np.ndarray) -> bool:
    """Tell whether a reader has gone further than any complete payload would take it."""
    return coder[_POSITION] > data.size + 4


@allocating_kernel
def code_bit(coder: np.ndarray, data: np.ndarray, bit: int, probability: int) -> int:
    """Write `bit` or read one, and return it. `probability` is that of a 1, from 1 to ONE - 1."""
    low, high = coder[_LOW], coder[_HIGH]
    middle = low + ((high - low) * probability >> 16)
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
    """Make contexts for `code_adaptive`. Each row holds the probability of a 1, and how many bits it has seen."""
    return np.tile(np.array([ONE // 2, 0], np.int32), (count, 1))


@allocating_kernel
def code_adaptive(coder: np.ndarray, data: np.ndarray, bit: int, contexts: np.ndarray, context: int) -> int:
    """Code a bit with the probability of its context, and move that probability towards the bit."""
    probability, seen = contexts[context, 0], contexts[context, 1]
    bit = code_bit(coder, data, bit, probability)
    contexts[context, 0] = min(max(probability + (bit * ONE - probability) // (seen + 2), 32), ONE - 32)
    contexts[context, 1] = min(seen + 1, _SLOWEST_RATE)
    return bit


NUMBER_CONTEXTS = 64  # `code_number` uses this many contexts, starting at `first`


@allocating_kernel
def code_number(coder: np.ndarray, data: np.ndarray, value: int, contexts: np.ndarray, first: int) -> int:
    """Code a number from 0 to 2 ** 31 - 2, in an exponential Golomb code whose length and leading bit adapt."""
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


@allocating_kernel
def code_signed(coder: np.ndarray, data: np.ndarray, value: int, contexts: np.ndarray, first: int) -> int:
    """Code a signed number as its magnitude and then, unless that is 0, its sign."""
    size = code_number(coder, data, abs(value), contexts, first)
    return -size if size and code_adaptive(coder, data, 1 if value < 0 else 0, contexts, first + 63) else size


def finish_with_mark(coder: np.ndarray, data: np.ndarray) -> bytes:
    """Return the bytes written so far, followed by the end mark. The writer may go on afterwards."""
    coder = coder.copy()
    data = with_room(coder, data, len(_END_MARK))
    _code_mark(coder, data)
    return finish(coder, data)


def ends_here(coder: np.ndarray, data: np.ndarray) -> bool:
    """Tell whether the end mark comes next, with nothing after it."""
    # A reader runs four bytes ahead of the writer, which may have added one to finish.
    return _code_mark(coder, data) and 3 <= bytes_used(coder) - data.size <= 4


def _code_mark(coder: np.ndarray, data: np.ndarray) -> bool:
    return all(code_bit(coder, data, bit, ONE // 2) == bit for bit in _END_MARK)
