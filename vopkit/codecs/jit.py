"""The Numba decorators that compile the codecs.

Most functions compiled with them allocate nothing: they borrow their work arrays. That lets Numba's reference
counting be switched off, which would otherwise take longer than the arithmetic on a small block.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numba import njit
from numba.extending import register_jitable

# `_nrt` switches reference counting off. It is private to Numba, which has no public option for that, so it is named
# here alone, and tests/codecs/test_jit.py fails if it stops working. Results do not depend on it, only speed.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# Under Numba, `int()` leaves a sample unsigned and a constant literal. This cast gives the one type that steps take.
int64 = cast(Callable[[Any], int], np.int64)

# A kernel is compiled and cached on its own, and can be called from Python.
kernel = njit(cache=True, nogil=True, **_OPTIONS)

# A step is called from kernels, and cached as a part of them. It is not compiled again for each constant argument.
step = register_jitable(**_OPTIONS)

# An inlined step belongs to an inner loop, where a call would cost more than the work.
inlined = register_jitable(forceinline=True, **_OPTIONS)

# These two may allocate. No function needs the wrapper that lets C call it, which takes a tenth of the compile time.
allocating_kernel = njit(cache=True, nogil=True, no_cfunc_wrapper=True)
allocating_step = register_jitable(no_cfunc_wrapper=True)
