"""How the block and pixel codecs are compiled.

Kernels allocate nothing: they borrow their work arrays. That lets Numba's reference counting be switched off, which
would otherwise take longer than the small blocks' arithmetic.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numba import njit
from numba.extending import register_jitable

# Numba keeps a sample unsigned, and a constant literal, through `int`. This gives the one type that steps take.
int64 = cast(Callable[[Any], int], np.int64)

# Called from Python.
kernel = njit(cache=True, nogil=True, error_model="numpy", _nrt=False)  # type: ignore[call-overload]

# Called from kernels, and cached as a part of them. Unlike a kernel, it is not compiled again for each constant.
step = register_jitable(error_model="numpy", _nrt=False)

# A step of an inner loop, where a call would cost more than the work.
inlined = register_jitable(error_model="numpy", _nrt=False, forceinline=True)
