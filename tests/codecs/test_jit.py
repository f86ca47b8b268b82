"""The decorators rest on a private option of Numba. These tests fail if a release drops it or changes its meaning."""

import numpy as np
import pytest
from numba import njit
from numba.core.errors import TypingError

from vopkit.codecs.jit import inlined, kernel, step


def allocate(count):
    return np.zeros(count).size


def test_a_kernel_is_compiled_without_reference_counting():
    # Numba refuses to allocate exactly when it counts no references.
    assert njit(allocate)(3) == 3
    with pytest.raises(TypingError, match=r"NRT|Only accept returning of array"):
        kernel(allocate)(3)


@pytest.mark.parametrize("decorator", [step, inlined], ids=["step", "inlined"])
def test_a_step_is_compiled_without_reference_counting_whoever_calls_it(decorator):
    @decorator
    def called(count):
        return np.zeros(count).size

    with pytest.raises(TypingError, match=r"NRT|Only accept returning of array"):
        njit(lambda count: called(count))(3)
