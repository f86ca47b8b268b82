"""Compiles functions with Numba, and keeps its cache on disk true to the source after an upgrade in place.

Numba compares a kernel's own file alone, so it would keep old constants and steps from other files. It also fails on
an index that names a class which has since been renamed.
"""

import re
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

COMPILING_STAGE = "compiling, for the first time only"
_OWN_IMPORT = re.compile(r"^from vopkit\.([\w.]+) import", re.MULTILINE)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return `numba.njit` for a cached kernel that releases the GIL."""
    from numba import njit  # the command line needs only this module's label, and starts without Numba

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = njit(cache=True, nogil=True, **options)(function)
        if kernel is not function:  # as it is under NUMBA_DISABLE_JIT
            _check_module(kernel.stats.cache_path, Path(function.__code__.co_filename))
        return kernel

    return decorate


def last_change(sources: Iterable[Path]) -> float:
    """Return the latest time of these files. One dated in the future is left out, or nothing would stay cached."""
    times = (path.stat().st_mtime for path in sources)
    return max((moment for moment in times if moment <= time.time()), default=0.0)


def drop_cached_before(moment: float, cache_folder: str, module: str = "") -> None:
    """Delete the older cache files of a folder, or only those of one module."""
    for path in Path(cache_folder).glob(f"{module}.*.nb[ic]" if module else "*.nb[ic]"):
        with suppress(OSError):  # another process has been quicker
            if path.stat().st_mtime < moment:
                path.unlink()


@cache
def _check_module(cache_folder: str, source: Path) -> None:
    """Drop what was cached before the module, or one of ours that it imports, last changed."""
    if source.is_file():
        names = _OWN_IMPORT.findall(source.read_text(encoding="utf-8"))
        stems = [Path(__file__).parent.joinpath(*name.split(".")) for name in names]
        imported = [stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py") for stem in stems]
        drop_cached_before(last_change([source, *filter(Path.is_file, imported)]), cache_folder, source.stem)
