"""Context mixing in integers: each context keeps a probability, and a learnt sum of their logits codes the bit."""

from typing import NamedTuple

import numpy as np

from vopkit.codecs.arithmetic import ONE, code_bit
from vopkit.codecs.jit import inlined, int64

CONTEXTS = 12
HINTS = 2  # inputs that the caller gives as logits
SELECTORS = 3
WEIGHT_SETS = 256  # for each selector
_INPUTS = 16  # padded to fill whole SIMD vectors
_SLOT_BITS = 15
_SPREAD = np.uint64(0x2545F4914F6CDD1D)
_MAX_SEEN = 255
_MAX_LOGIT = 2815  # logits are in 256ths
_MAX_WEIGHT = 1 << 18  # weights are in 65,536ths


def _logistic_table() -> np.ndarray:
    odds, upper = 1 << 32, []
    for _ in range(_MAX_LOGIT + 1):
        upper.append((ONE << 32) // ((1 << 32) + odds))
        odds = odds * 4278222805 >> 32  # exp(-1 / 256)
    return np.array([ONE - probability for probability in upper[:0:-1]] + upper, np.int32)


_PROBABILITIES = _logistic_table()
_LOGITS = (np.searchsorted(_PROBABILITIES, np.arange(4096) * 16 + 8) - _MAX_LOGIT).astype(np.int16)
_RATES = (2 * ONE // (2 * np.arange(_MAX_SEEN + 1) + 6)).astype(np.int32)
_CONFIDENCE = (256 * np.arange(_MAX_SEEN + 1) // (np.arange(_MAX_SEEN + 1) + 2)).astype(np.int32)


class Mixer(NamedTuple):
    """The state of the mixer. Before each bit, the caller fills `keys`, `selected` and the first HINTS of `inputs`."""

    keys: np.ndarray
    selected: np.ndarray
    inputs: np.ndarray
    counters: np.ndarray  # the probability of a 1 in 22 bits, then how many bits it has seen in 8
    weights: np.ndarray  # an input's weight is the sum of its weights in the selected sets
    uses: np.ndarray  # how often each set was updated; its learning rate falls with that


def new_mixer() -> Mixer:
    weights = np.zeros((SELECTORS * WEIGHT_SETS, _INPUTS), np.int32)
    weights[:WEIGHT_SETS, HINTS:] = 8000
    return Mixer(
        np.zeros(CONTEXTS, np.int64),
        np.zeros(SELECTORS, np.int64),
        np.zeros(_INPUTS, np.int32),
        np.full(CONTEXTS << _SLOT_BITS, 1 << 29, np.int32),
        weights,
        np.zeros(len(weights), np.int64),
    )


@inlined
def logit(ones: int, total: int) -> int:
    """Return the logit of `ones` out of `total`, in 256ths."""
    return _LOGITS[(ones << 12) // (total + 1)]


@inlined
def code_mixed(coder: np.ndarray, data: np.ndarray, bit: int, mixer: Mixer, kind: int, contexts: int) -> int:
    """Code a bit with the first `contexts` keys. Each `kind` of bit, from 0 to 3, has its own statistics."""
    keys, selected, inputs, counters, weights, uses = mixer
    for index in range(contexts):
        hashed = np.uint64(4 * keys[index] + kind) * _SPREAD >> np.uint64(64 - _SLOT_BITS)
        keys[index] = index << _SLOT_BITS | int64(hashed)
        counter = counters[np.uint64(keys[index])]
        inputs[np.uint64(HINTS + index)] = _LOGITS[counter >> 18 & 4095] * _CONFIDENCE[counter & 255] >> 8
    for index in range(HINTS + contexts, len(inputs)):
        inputs[index] = 0
    first, second = weights[selected[0]], weights[WEIGHT_SETS + selected[1]]
    third = weights[2 * WEIGHT_SETS + selected[2]]
    total = np.int32(0)
    for index in range(len(inputs)):
        weight = np.int32(first[index] + second[index] + third[index]) >> 6
        total = np.int32(total + weight * inputs[index])
    mixed = _PROBABILITIES[min(max(int64(total) >> 10, -_MAX_LOGIT), _MAX_LOGIT) + _MAX_LOGIT]
    bit = code_bit(coder, data, bit, mixed)
    error = bit * ONE - mixed
    if abs(error) > 512:
        for selector in range(SELECTORS):
            chosen = selector * WEIGHT_SETS + selected[selector]
            uses[chosen] += 1
            step = np.int32(error * (14 + (80 if selector else 300) * 1536 // (1536 + uses[chosen])) >> 10)
            row = weights[chosen]
            for index in range(len(inputs)):
                change = np.int32(step * inputs[index] + 8192) >> 14
                row[index] = min(max(np.int32(row[index] + change), np.int32(-_MAX_WEIGHT)), np.int32(_MAX_WEIGHT))
    for index in range(contexts):
        counter = counters[np.uint64(keys[index])]
        seen = counter & 255
        probability = counter >> 8 if seen else mixed << 6  # a new context starts from the mixed probability
        probability += (bit * ((1 << 22) - 1) - probability) * _RATES[seen] >> 16
        counters[np.uint64(keys[index])] = probability << 8 | min(seen + 1, _MAX_SEEN)
    return bit
