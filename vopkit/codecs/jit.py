"""The Numba decorators that compile the codecs.

Most functions compiled with them allocate nothing: they borrow their work arrays. That lets Numba's reference
counting be switched off, which would otherwise take longer than the arithmetic on a small block.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np
from numba import njit
from numba.extending import register_jitable

# No function needs the wrapper that lets C call it, which takes a tenth of the compile time.
_ALLOCATING: dict[str, Any] = {"no_cfunc_wrapper": True}
# `_nrt` switches reference counting off. It is private to Numba, which has no public option for that, so it is named
# here alone, and tests/codecs/test_jit.py fails if it stops working. Results do not depend on it, only speed.
_BORROWING: dict[str, Any] = _ALLOCATING | {"error_model": "numpy", "_nrt": False}

# Under Numba, `int()` leaves a sample unsigned and a constant literal. This cast gives the one type that steps take.
int64 = cast(Callable[[Any], int], np.int64)


def _kernel_with(options: dict[str, Any]) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        compiled = njit(cache=True, nogil=True, **options)(function)
        _drop_outdated(compiled.stats.cache_path)
        return compiled

    return decorate


@cache
def _drop_outdated(cache_folder: str) -> None:
    """Delete what was cached before the codecs last changed, as after an upgrade in place.

    Numba compares a kernel's own file alone, so it would keep old steps from other files. It also fails on an index
    that names a class which has since been renamed.
    """
    for path in Path(cache_folder).glob("*.nb[ic]"):
        with suppress(OSError):  # another process has been quicker
            if path.stat().st_mtime < _last_change():
                path.unlink()


@cache
def _last_change() -> float:
    """A file that is dated in the future is left out, or nothing would ever stay cached."""
    times = (path.stat().st_mtime for path in Path(__file__).parent.rglob("*.py"))
    return max((moment for moment in times if moment <= time.time()), default=0.0)


# A kernel is compiled and cached on its own, and can be called from Python.
kernel, allocating_kernel = _kernel_with(_BORROWING), _kernel_with(_ALLOCATING)

# A step is called from kernels, and cached as a part of them. It is not compiled again for each constant argument.
step, allocating_step = register_jitable(**_BORROWING), register_jitable(**_ALLOCATING)

# An inlined step belongs to an inner loop, where a call would cost more than the work.
inlined = register_jitable(forceinline=True, **_BORROWING)
