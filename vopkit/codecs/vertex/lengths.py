"""The lengths of the adaptive codes at one moment, which the search minimises.

A length is a sum over the binary decisions that make up its code word. A decision is held as an index: twice its
context, plus its bit.
"""

from functools import cache

import numpy as np

from vopkit.codecs.arithmetic import NUMBER_CONTEXTS, ONE
from vopkit.codecs.vertex import codes
from vopkit.codecs.vertex.search import BIT, DIRECTIONS, MODES, SIZE_CLASSES, TURN_BINS, CodeLengths

_STATES_PER_NODE, _BEAM = 2, 3 * BIT
_TABLE_REACH = 32
_NO_DECISION = -1  # pads the shorter words, and costs nothing

_X, _Y = np.meshgrid(*[np.arange(-_TABLE_REACH, _TABLE_REACH + 1)] * 2)
_SIZES = np.maximum(abs(_X), abs(_Y))
_PLACES = np.vectorize(codes.place_on_square.py_func)(_X, _Y)
_DIRECTIONS = (DIRECTIONS * _PLACES // np.maximum(8 * _SIZES, 1)).astype(np.int32)
_CLASSES = np.digitize(_SIZES, [1, 2, 4, 8]).astype(np.int32)
# What is left of a turn once its sector is known, for each size.
_WITHIN_SECTOR = BIT * np.log2(np.maximum(8 * np.arange(_TABLE_REACH + 1) / codes.SECTORS, 1))


def code_lengths(contexts: np.ndarray, grid: int, longest_step: int, step_discount: float = 0) -> CodeLengths:
    """Tabulate the code lengths that `contexts` give now, with `step_discount` bits taken off each step.

    The lengths of turns are tabulated by sector, so they are right to within a fraction of a bit.
    """
    probabilities = contexts[:, 0] / ONE
    costs = np.zeros(2 * len(probabilities) + 1)
    costs[:-1:2], costs[1::2] = -BIT * np.log2(1 - probabilities), -BIT * np.log2(probabilities)
    is_inserted = costs[2 * codes.IS_INSERTED :][: 2 * MODES].reshape(MODES, 2)
    sizes = _number_lengths(costs, codes.SIZE, MODES + 1, _TABLE_REACH + 1) + _WITHIN_SECTOR
    steps = _number_lengths(costs, codes.STEP, MODES, 1 << longest_step.bit_length()) + is_inserted[:, :1]
    return CodeLengths(
        _whole(sizes).take(_SIZES, axis=1),
        _whole(costs.take(_turn_words()).sum(axis=0)),
        _DIRECTIONS,
        _CLASSES,
        _whole(np.maximum(steps - BIT * step_discount, 0)),
        _whole(is_inserted[:, 1]),
        int(costs[2 * codes.IS_OFF_GRID + 1] + 2 * BIT * np.log2(grid)),
        _STATES_PER_NODE,
        _BEAM,
    )


@cache
def equal_lengths() -> CodeLengths:
    """Return code lengths under which the cheapest intra polygon is the one with the fewest vertices."""
    lengths = code_lengths(codes.fresh_contexts(), 1, 1)
    return lengths._replace(vectors=np.full_like(lengths.vectors, 32 * BIT), turns=np.zeros_like(lengths.turns))


def _whole(lengths: np.ndarray) -> np.ndarray:
    return (lengths + 0.5).astype(np.int32, order="C")


def _number_lengths(costs: np.ndarray, first: int, fields: int, count: int) -> np.ndarray:
    """Return what `code_number` spends on the values 0 to `count` - 1, for each of several consecutive fields."""
    words, plain = _number_words(first, fields, count)
    return costs.take(words).sum(axis=0) + plain


@cache
def _number_words(first: int, fields: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the decisions of `code_number` as (decisions, fields, values), and the length of its other bits."""
    values = np.arange(1, count + 1)
    length, place = np.frexp(values)[1] - 1, np.arange(count.bit_length())[:, None]
    prefix = np.where(place <= length, 2 * place + (place < length), _NO_DECISION)
    leading = np.where(length > 0, NUMBER_CONTEXTS + 2 * length + (2 * values >> length & 1), _NO_DECISION)
    words, starts = np.vstack((prefix, leading))[:, None], first + NUMBER_CONTEXTS * np.arange(fields)[:, None]
    return np.where(words == _NO_DECISION, words, words + 2 * starts), BIT * np.maximum(length - 1, 0)


@cache
def _turn_words() -> np.ndarray:
    """Return the decisions of each turn, as (decisions, kinds, size classes, bins).

    Size 0 has no turn, and size 1 has only eight sectors.
    """
    words = np.full((4, MODES + 1, SIZE_CLASSES, TURN_BINS), _NO_DECISION)
    for kind, size_class in np.ndindex(MODES + 1, SIZE_CLASSES - 1):
        depth, tree = 4 if size_class else 3, codes.TURN + kind * NUMBER_CONTEXTS + size_class * codes.SECTORS
        width = TURN_BINS >> depth
        leaves = (1 << depth) + (np.arange(TURN_BINS) + width // 2) % TURN_BINS // width
        words[:depth, kind, size_class + 1] = 2 * tree + (leaves >> np.arange(depth)[:, None])
    return words
