"""The decorators rest on a private option of Numba. These tests fail if a release drops it or changes its meaning."""

import os
import subprocess
import sys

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


def test_what_was_cached_before_an_upgrade_is_not_read(tmp_path):
    """An index that names a class which is gone would make Numba fail, however outdated it is."""
    command = [sys.executable, "-c", "from vopkit.codecs.vertex.codes import place_on_square as p; print(p(3, 2))"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run(command, env=environment, check=True, capture_output=True)
    [index] = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes().replace(b"numba.core.types", b"numba.gone.types"))
    assert subprocess.run(command, env=environment, capture_output=True).returncode
    os.utime(index, (0, 0))
    assert subprocess.check_output(command, env=environment) == b"2\n"
