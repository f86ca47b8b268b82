"""The Numba decorators that compile the codecs.

Most functions compiled with them allocate nothing: they borrow their work arrays. That lets Numba's reference
counting be switched off, which would otherwise take longer than the arithmetic on a small block.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np
from numba.extending import register_jitable

from vopkit.kernels import compiled, drop_cached_before, last_change

# No function needs the wrapper that lets C call it, which takes a tenth of the compile time.
_ALLOCATING: dict[str, Any] = {"no_cfunc_wrapper": True}
# `_nrt` switches reference counting off. It is private to Numba, which has no public option for that, so it is named
# here alone, and tests/codecs/test_jit.py fails if it stops working. Results do not depend on it, only speed.
_BORROWING: dict[str, Any] = _ALLOCATING | {"error_model": "numpy", "_nrt": False}

# Under Numba, `int()` leaves a sample unsigned and a constant literal. This cast gives the one type that steps take.
int64 = cast(Callable[[Any], int], np.int64)


def _kernel_with(options: dict[str, Any]) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        result = compiled(**options)(function)
        if result is not function:  # as it is under NUMBA_DISABLE_JIT
            _drop_outdated(result.stats.cache_path)
        return result

    return decorate


@cache
def _drop_outdated(cache_folder: str) -> None:
    """Delete what was cached before any of the codecs last changed, since steps call steps through many files."""
    drop_cached_before(_last_change(), cache_folder)


@cache
def _last_change() -> float:
    return last_change(Path(__file__).parent.rglob("*.py"))


# A kernel is compiled and cached on its own, and can be called from Python.
kernel, allocating_kernel = _kernel_with(_BORROWING), _kernel_with(_ALLOCATING)

# A step is called from kernels, and cached as a part of them. It is not compiled again for each constant argument.
step, allocating_step = register_jitable(**_BORROWING), register_jitable(**_ALLOCATING)

# An inlined step belongs to an inner loop, where a call would cost more than the work.
inlined = register_jitable(forceinline=True, **_BORROWING)
