"""The two scans of one subband at one threshold. Each both writes and reads, as `code_bit` does.

`known` holds twice the middle of the interval in which a coefficient is known to lie, with its sign, or 0 while it is
insignificant. It and `nodes` have a border of one, so that every coefficient has eight neighbours.
A scan keeps nothing that it read from beyond the end of a prefix, and then returns False.
"""

import numpy as np

from vopkit.codecs.arithmetic import ONE, bytes_used, code_bit, is_reading
from vopkit.codecs.jit import inlined, int64, kernel

# What a node of the trees is to the part being coded: the region, or the rest.
MEMBER = 1  # its coefficient belongs to the part
BRANCH = 2  # some of its descendants do
OPEN = 4  # it has been something other than a zerotree's root, so its children are scanned

LL, HL, LH, HH = range(4)
SCALES = 3  # levels from the third up share their contexts

_ACTIVITY_CLASSES = np.array([0, 1, 2, 3, 4, 4, 5, 5, 5, 6, 6, 6, 6, 6, 7, 7, 7, 7, 7, 7, 7, 7, 8], np.int64)
_SIGNIFICANCE = 0
_ZEROTREE = _SIGNIFICANCE + SCALES * 9 * 3
_SIGN = _ZEROTREE + SCALES * 5 * 3
_REFINEMENT = _SIGN + 4 * 9
CONTEXTS = _REFINEMENT + 2

_RATES = ONE // np.arange(2, 257)  # by the number of bits that a context has seen
_MIN_PROBABILITY = 32  # the least probability of either bit
_code_bit = inlined(code_bit.py_func)


@kernel
def dominant_scan(
    coder: np.ndarray,
    data: np.ndarray,
    contexts: np.ndarray,
    values: np.ndarray,
    largest_below: np.ndarray,
    known: np.ndarray,
    nodes: np.ndarray,
    parent_known: np.ndarray,
    parent_nodes: np.ndarray,
    plane: int,
    orientation: int,
    scale: int,
    wanted: int,
) -> bool:
    """Code POS, NEG, IZ or ZTR for each node outside a zerotree. A reader has no `values` or `largest_below`.

    `wanted` lacks MEMBER in an insignificant subband, and BRANCH in a marginal one, which shortens the symbols.
    """
    writing = not is_reading(coder)
    for y in range(1, known.shape[0] - 1):
        for x in range(1, known.shape[1] - 1):
            up, left = (y + 1) >> 1, (x + 1) >> 1
            has_parent = up < parent_nodes.shape[0] - 1 and left < parent_nodes.shape[1] - 1
            if has_parent and not parent_nodes[up, left] & OPEN:
                continue
            node = nodes[y, x]
            asks_value = node & wanted & MEMBER != 0 and known[y, x] == 0
            asks_tree = node & wanted & BRANCH != 0 and not node & OPEN
            if not (asks_value or asks_tree):
                continue
            activity = _activity(known, y, x, plane, orientation)
            found = 0
            if asks_value:
                value = int64(values[y - 1, x - 1]) if writing else 0
                parent = min(abs(int64(parent_known[up, left])) >> plane + 1, 2) if has_parent else 0
                context = _SIGNIFICANCE + (scale * 9 + activity) * 3 + parent
                if _code_learning(coder, data, int64(abs(value) >> plane != 0), contexts, context):
                    context = _SIGN + orientation * 9 + _signs_around(known, y, x)
                    found = (-3 if _code_learning(coder, data, int64(value < 0), contexts, context) else 3) << plane
            opens = found != 0
            if asks_tree and not opens:
                below = int64(largest_below[y - 1, x - 1]) if writing else 0
                context = _ZEROTREE + (scale * 5 + _open_around(nodes, y, x)) * 3 + min((activity + 2) // 3, 2)
                opens = _code_learning(coder, data, int64(below >> plane != 0), contexts, context) != 0
            if bytes_used(coder) > data.size:
                return False
            if found:
                known[y, x] = found
            if opens:
                nodes[y, x] = node | OPEN
    return True


@kernel
def subordinate_scan(
    coder: np.ndarray,
    data: np.ndarray,
    contexts: np.ndarray,
    values: np.ndarray,
    known: np.ndarray,
    nodes: np.ndarray,
    plane: int,
) -> bool:
    """Halve the interval of each coefficient that was significant at an earlier threshold."""
    writing = not is_reading(coder)
    for y in range(1, known.shape[0] - 1):
        for x in range(1, known.shape[1] - 1):
            size = abs(int64(known[y, x]))
            if size >> plane + 2 and nodes[y, x] & MEMBER:
                bit = abs(int64(values[y - 1, x - 1])) >> plane & 1 if writing else 0
                bit = _code_learning(coder, data, bit, contexts, _REFINEMENT + int64(size >> plane + 3 != 0))
                if bytes_used(coder) > data.size:
                    return False
                size += (2 * bit - 1) << plane
                known[y, x] = size if known[y, x] > 0 else -size
    return True


@inlined
def _code_learning(coder: np.ndarray, data: np.ndarray, bit: int, contexts: np.ndarray, context: int) -> int:
    """Code a bit as `code_adaptive` does, but with a longer memory, and without its slow division."""
    probability, seen = int64(contexts[context, 0]), int64(contexts[context, 1])
    bit = _code_bit(coder, data, bit, probability)
    contexts[context, 0] = probability + (
        (_MIN_PROBABILITY + bit * (ONE - 2 * _MIN_PROBABILITY) - probability) * _RATES[seen] + ONE // 2 >> 16
    )
    contexts[context, 1] = min(seen + 1, len(_RATES) - 1)
    return bit


@inlined
def _activity(known: np.ndarray, y: int, x: int, plane: int, orientation: int) -> int:
    """Classify the neighbours' magnitudes against the threshold, from 0 to 8. Those along edges count most."""
    beside = abs(int64(known[y, x - 1])) + abs(int64(known[y, x + 1]))
    upright = abs(int64(known[y - 1, x])) + abs(int64(known[y + 1, x]))
    total = abs(int64(known[y - 1, x - 1])) + abs(int64(known[y - 1, x + 1]))
    total += abs(int64(known[y + 1, x - 1])) + abs(int64(known[y + 1, x + 1]))
    total += (4 if orientation == LH else 2) * beside + (4 if orientation == HL else 2) * upright
    return _ACTIVITY_CLASSES[min((total >> plane) // 3, len(_ACTIVITY_CLASSES) - 1)]


@inlined
def _signs_around(known: np.ndarray, y: int, x: int) -> int:
    beside, upright = int64(known[y, x - 1]) + known[y, x + 1], int64(known[y - 1, x]) + known[y + 1, x]
    return 3 * (int64(beside > 0) + int64(beside >= 0)) + int64(upright > 0) + int64(upright >= 0)


@inlined
def _open_around(nodes: np.ndarray, y: int, x: int) -> int:
    beside = int64(nodes[y, x - 1] & OPEN) + int64(nodes[y, x + 1] & OPEN)
    return (beside + int64(nodes[y - 1, x] & OPEN) + int64(nodes[y + 1, x] & OPEN)) // OPEN
