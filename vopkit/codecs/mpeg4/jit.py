"""How this codec is compiled.

Kernels allocate nothing: they borrow a `Workspace`. That lets Numba's reference counting be switched off, which
would otherwise take longer than the small blocks' arithmetic.
"""

from numba import njit
from numba.extending import register_jitable

# Called from Python.
kernel = njit(cache=True, nogil=True, error_model="numpy", _nrt=False)

# Called from kernels, and cached as a part of them. Unlike a kernel, it is not compiled again for each constant.
step = register_jitable(error_model="numpy", _nrt=False)
