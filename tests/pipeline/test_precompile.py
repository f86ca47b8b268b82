import os
import subprocess
import sys

import pytest

from tests.scenes import Scene
from vopkit.cores import usable_cores

# It prints the job's stages, and the coders' kernels that this process has had to compile itself.
JOB = """
import sys, vopkit
from numba.core import event
stages = set()
with event.install_recorder("numba:compile") as compiled:
    vopkit.transcode(*sys.argv[1:3], alpha=sys.argv[3], outputs="shapes", shape_codec="lossless",
                     progress=lambda stage, _: stages.add(stage.split(",")[0]))
print("compiling" in stages, any("codecs" in e.data["dispatcher"].py_func.__module__ for _, e in compiled.buffer))
"""


@pytest.mark.skipif(usable_cores() < 2, reason="one core compiles in the job's own process")
def test_a_first_job_has_its_coder_compiled_by_another_process_and_a_second_does_not_wait(tmp_path):
    scene = Scene(frames=3)
    for number in range(scene.frames):
        scene.write_mask(tmp_path / f"{number}.png", number)
    command = [sys.executable, "-c", JOB, scene.write(tmp_path / "in.mpg"), tmp_path / "out", tmp_path]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (subprocess.check_output(command, env=environment, text=True).split() for _ in range(2))
    assert (first, second) == (["True", "False"], ["False", "False"])
