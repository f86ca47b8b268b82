"""Compile the coders that a job will need in other processes, while it fetches the model and tracks.

Numba compiles on one thread at a time, and the coders take a minute of it on their first use. A child process fills the
kernel cache by writing the same outputs of a tiny clip. If it fails, the job compiles them itself as it always could.
"""

import gc
import hashlib
import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from filelock import FileLock

import vopkit
from vopkit.codecs.arithmetic import code_bit
from vopkit.cores import usable_cores
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.sample import write_mpeg
from vopkit.pipeline.spec.schema import JobSpec

# Outputs that share kernels, with the options that choose among those. Each group gets a process.
_GROUPS = {("mpeg4", "background"): ("matte",), ("shapes", "polygons", "roi"): ("shape_codec",)}
_CHILD_VARIABLE = "_VOPKIT_COMPILING"

_children: dict[Path, subprocess.Popen[bytes]] = {}  # by stamp


def start_compiling(spec: JobSpec) -> None:
    """Start a process for each group of the job's outputs that this installation has not yet written."""
    if sys.platform == "win32":  # where a thread that waits on standard input can keep libraries from loading
        return
    if usable_cores() < 2 or _CHILD_VARIABLE in os.environ or getattr(sys, "frozen", False):
        return
    for number, (outputs, keys) in enumerate(_GROUPS.items()):
        options = {key: getattr(spec, key) for key in keys} | {"outputs": [n for n in outputs if n in spec.outputs]}
        if options["outputs"] and not (stamp := _stamp(options)).exists() and stamp not in _children:
            command = [sys.executable, "-P", "-m", __name__, str(stamp), json.dumps(options)]
            # The first group takes longest, so the others give way to it.
            variables = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), _CHILD_VARIABLE: str(3 * number)}
            with suppress(OSError):
                _children[stamp] = subprocess.Popen(
                    command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | variables,
                )


def wait_for_compiling(waiting: Callable[[], None]) -> None:
    """Wait for the processes, calling `waiting` twice a second. It may raise to cancel."""
    for stamp, child in list(_children.items()):
        while child.poll() is None:
            waiting()
            with suppress(subprocess.TimeoutExpired):
                child.wait(0.5)
        if _children.pop(stamp, None):
            child.communicate()


def _stamp(options: dict[str, Any]) -> Path:
    """The file that says that the kernels are cached. It lies among them and is named like them, to go when they do."""
    digest = hashlib.sha256(repr((options, sys.version, numba.__version__)).encode()).hexdigest()[:16]
    return Path(code_bit.stats.cache_path, f"compiled-{digest}.nbi")


def _write_tiny_package(folder: Path, options: dict[str, Any]) -> None:
    masks = [np.roll(np.pad(np.tri(30, 40, dtype=np.uint8), 17), 2 * number, axis=1) for number in range(4)]
    write_mpeg(folder / "video.mpg", (np.dstack([40 + 150 * mask] * 3) for mask in masks))
    for number, mask in enumerate(masks):
        (folder / f"{number}.png").write_bytes(encode_label_map(mask))
    vopkit.transcode(folder / "video.mpg", folder / "package", alpha=folder, **options)


def _exit_with_parent() -> None:
    os.read(0, 1)  # the input ends when the parent does, however that happens
    os._exit(1)


def _compile(stamp: Path, options: dict[str, Any]) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    os.nice(int(os.environ[_CHILD_VARIABLE]))
    gc.set_threshold(100_000)  # or collecting takes a sixth of the time
    with FileLock(stamp.with_suffix(".lock")):  # another job's process may be at it already
        if not stamp.exists():
            with tempfile.TemporaryDirectory() as folder:
                _write_tiny_package(Path(folder), options)
            stamp.touch()
    os._exit(0)  # the job is waiting, and Python would take a second to free what Numba has made


if __name__ == "__main__":
    _compile(Path(sys.argv[1]), json.loads(sys.argv[2]))
