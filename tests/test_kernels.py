"""Numba's cache after an upgrade in place. `tests/codecs/test_jit.py` has the same for the codecs."""

import os
import shutil
import subprocess
import sys

from tests.harness.service import ROOT

MODULE = """
from vopkit.kernels import compiled
from vopkit.sizes import BLOCK

@compiled()
def block():
    return BLOCK

print(block(), sum(block.stats.cache_hits.values()))
"""


def test_a_kernel_follows_a_constant_in_another_file_and_otherwise_stays_cached(tmp_path):
    package = tmp_path / "vopkit"
    package.mkdir()
    shutil.copy(ROOT / "vopkit/kernels.py", package)
    (package / "__init__.py").touch()
    (package / "blocks.py").write_text(MODULE)

    def run():
        command, cache = [sys.executable, "-B", "-m", "vopkit.blocks"], {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | cache, text=True).split()

    (package / "sizes.py").write_text("BLOCK = 8")
    assert [run(), run()] == [["8", "0"], ["8", "1"]]
    (package / "sizes.py").write_text("BLOCK = 16")
    assert run() == ["16", "0"]


def test_no_kernel_is_cached_past_these_checks():
    caching = {path.name for path in (ROOT / "vopkit").rglob("*.py") if "cache=True" in path.read_text()}
    assert caching == {"kernels.py"}
