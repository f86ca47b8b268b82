"""Context-based arithmetic encoding (CAE) of one binary alpha block, held with its border in a scratch block."""

import numpy as np

from vopkit.codecs.jit import inlined, int64, step
from vopkit.codecs.mpeg4.bits import Bits, read_bits
from vopkit.codecs.mpeg4.picture import STRIDE
from vopkit.codecs.mpeg4.tables import CAE_PROBABILITY, FIRST_INTER_CONTEXT

_HALF, _QUARTER = 1 << 31, 1 << 30

# So that no start code is imitated, a 1 follows this many zeros: at the code word's start, within it, at its end.
_LEADING_ZEROS, _INNER_ZEROS, _TRAILING_ZEROS = 3, 10, 3

_COST_PER_BIT = 4096
_PROBABILITIES = np.stack([CAE_PROBABILITY, 65536 - CAE_PROBABILITY], axis=1).ravel() / 65536
_COSTS = np.rint(-_COST_PER_BIT * np.log2(_PROBABILITIES)).astype(np.int32)  # [2 * context + sample]


@inlined
def at(x: int, y: int) -> int:
    """Return the index of a sample in a bordered block, where x and y start at -2."""
    return (y + 2) * STRIDE + x + 2


@step
def transpose(block: np.ndarray) -> None:
    for y in range(STRIDE):
        for x in range(y):
            below, above = np.uint64(y * STRIDE + x), np.uint64(x * STRIDE + y)
            block[below], block[above] = block[above], block[below]


@inlined
def _inter_context(bab: np.ndarray, moved: np.ndarray, here: int) -> int:
    above = here - STRIDE
    own = bab[here - 1] | bab[above + 1] << 1 | bab[above] << 2 | bab[above - 1] << 3
    cross = moved[here + STRIDE] | moved[here + 1] << 1 | moved[here] << 2 | moved[here - 1] << 3
    return FIRST_INTER_CONTEXT + int64(own | cross << 4 | moved[above] << 8)


@inlined
def _intra_context(bab: np.ndarray, here: int) -> int:
    above, top = here - STRIDE, here - 2 * STRIDE
    line = bab[above + 2] | bab[above + 1] << 1 | bab[above] << 2 | bab[above - 1] << 3 | bab[above - 2] << 4
    upper = bab[top + 1] | bab[top] << 1 | bab[top - 1] << 2
    return int64(bab[here - 1] | bab[here - 2] << 1 | line << 2 | upper << 7)


@inlined
def _repeat_row_end(bab: np.ndarray, size: int, y: int) -> None:
    bab[at(size, y)] = bab[at(size + 1, y)] = bab[at(size - 1, y)]


@inlined
def _least_probable(context: int, span: int) -> tuple[int, int]:
    """Return the less probable symbol (LPS), and its share at the top of the interval."""
    zero = CAE_PROBABILITY[np.uint64(context)]
    return (1, (span >> 16) * (65536 - zero)) if zero > 32768 else (0, (span >> 16) * zero)


@inlined
def _shift(low: int, span: int) -> tuple[int, int]:
    """Renormalise once, and return the bit that this settles (-1 if it stays pending) and the new lower end."""
    if low >= _HALF:
        return 1, 2 * (low - _HALF)
    if low + span <= _HALF:
        return 0, 2 * low
    return -1, 2 * (low - _QUARTER)


@step
def _closing(low: int, span: int) -> tuple[int, int]:
    """Return the value and the length of the bits that terminate a code word."""
    first, last = low >> 29, (low + span) >> 29
    if last - first >= 4 or (last - first == 3 and first & 1):
        return (first >> 1) + 1, 2
    return first + 1, 3


@inlined
def _settle(word: np.ndarray, length: int, bit: int, pending: int) -> int:
    """Append a bit and the `pending` opposite bits after it, and return the word's new length."""
    for index in range(pending + 1):
        word[length + index] = 1 - bit if index else bit
    return length + pending + 1


@inlined
def _count_zeros(allowed: int, bit: int) -> tuple[int, bool]:
    """Return how many more zeros may follow `bit`, and whether a 1 is stuffed in after it."""
    if bit or allowed == 1:
        return _INNER_ZEROS, not bit
    return allowed - 1, False


@step
def find_contexts(bab: np.ndarray, moved: np.ndarray, inter: bool, contexts: np.ndarray) -> None:
    """Fill `contexts` with twice each sample's context, plus the sample.

    The loop is flat and runs over the borders too, so that it is vectorised.
    """
    for y in range(16):
        _repeat_row_end(bab, 16, y)
    if inter:
        for here in range(at(0, 0), at(16, 15)):
            contexts[here] = _inter_context(bab, moved, here) << 1 | bab[here]
    else:
        for here in range(at(0, 0), at(16, 15)):
            contexts[here] = _intra_context(bab, here) << 1 | bab[here]


@step
def estimate_bits(contexts: np.ndarray) -> float:
    """Return the block's information content in bits. Its code word is a bit or two longer."""
    total = 0
    for y in range(16):
        for x in range(16):
            total += _COSTS[contexts[at(x, y)]]
    return total / _COST_PER_BIT


@step
def encode_block(contexts: np.ndarray, word: np.ndarray, stuffed_word: np.ndarray) -> int:
    """Encode a block into `stuffed_word`, one bit in each byte, and return its length. `word` is scratch."""
    low, span, pending, length = 0, _HALF - 1, 0, 0
    for y in range(16):
        for x in range(16):
            lps, share = _least_probable(int64(contexts[at(x, y)] >> 1), span)
            if contexts[at(x, y)] & 1 == lps:
                low, span = low + span - share, share
            else:
                span -= share
            while span < _QUARTER:
                bit, low = _shift(low, span)
                span *= 2
                if bit < 0:
                    pending += 1
                else:
                    length, pending = _settle(word, length, bit, pending), 0
    value, count = _closing(low, span)
    for index in range(count):
        length, pending = _settle(word, length, value >> (count - 1 - index) & 1, pending), 0

    allowed, end = _LEADING_ZEROS, 0
    for index in range(1, length):  # the first bit is always 0, and is not sent
        allowed, stuffed = _count_zeros(allowed, int64(word[index]))
        stuffed_word[end], stuffed_word[end + 1] = word[index], 1
        end += 1 + stuffed
    return end + (allowed <= _INNER_ZEROS - _TRAILING_ZEROS)


@step
def _read_unstuffed(bits: Bits, allowed: int) -> tuple[int, int]:
    bit = read_bits(bits, 1)
    allowed, stuffed = _count_zeros(allowed, bit)
    bits.position[0] += stuffed
    return bit, allowed


@step
def decode_block(bits: Bits, bab: np.ndarray, moved: np.ndarray, inter: bool, size: int) -> None:
    """Decode a block of `size` samples a side into `bab`. Inter contexts also use the motion-compensated `moved`."""
    start = bits.position[0]
    low, span, offset, shifts, allowed = 0, _HALF - 1, 0, 0, _LEADING_ZEROS
    for _ in range(31):
        bit, allowed = _read_unstuffed(bits, allowed)
        offset = 2 * offset + bit
    for y in range(size):
        for x in range(size):
            context = _inter_context(bab, moved, at(x, y)) if inter else _intra_context(bab, at(x, y))
            lps, share = _least_probable(context, span)
            if offset >= span - share:
                bab[at(x, y)] = lps
                offset, low, span = offset - (span - share), low + span - share, share
            else:
                bab[at(x, y)] = 1 - lps
                span -= share
            while span < _QUARTER:
                low = _shift(low, span)[1]
                bit, allowed = _read_unstuffed(bits, allowed)
                span, offset, shifts = 2 * span, 2 * offset + bit, shifts + 1
        _repeat_row_end(bab, size, y)

    # Decoding has read ahead: go back, and step over exactly the code word.
    bits.position[0], allowed = start, _LEADING_ZEROS
    for _ in range(shifts + _closing(low, span)[1] - 1):
        allowed = _read_unstuffed(bits, allowed)[1]
    bits.position[0] += allowed <= _INNER_ZEROS - _TRAILING_ZEROS
