"""The end of a group's payload. An arithmetic code has none of its own: any bytes decode to something."""

import numpy as np

from vopkit.codecs import arithmetic

_MARK = (1, 0) * 8


def finish_with_mark(coder: np.ndarray, data: np.ndarray) -> bytes:
    """All that was written, and the mark. The writer may go on."""
    coder = coder.copy()
    data = arithmetic.with_room(coder, data, len(_MARK))
    _code_mark(coder, data)
    return arithmetic.finish(coder, data)


def ends_here(coder: np.ndarray, data: np.ndarray) -> bool:
    """Whether the mark comes next, and then nothing."""
    # A reader runs four bytes ahead of the writer, who may have added one to finish.
    return _code_mark(coder, data) and 3 <= arithmetic.bytes_used(coder) - data.size <= 4


def _code_mark(coder: np.ndarray, data: np.ndarray) -> bool:
    return all(arithmetic.code_bit(coder, data, bit, arithmetic.ONE // 2) == bit for bit in _MARK)
