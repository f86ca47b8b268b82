"""From a tracker's name to the tracker, with this process's network if it needs one."""

import ctypes
import os
import sys
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from vopkit.cores import usable_cores
from vopkit.errors import ModelError
from vopkit.models.registry import RETIRED, SAM2, Progress, find_model, model_is_here
from vopkit.tracking.presets import DEFAULT_TRACKER, FALLBACK_TRACKER, TRACKERS, make_tracker
from vopkit.tracking.protocol import Tracker

if TYPE_CHECKING:
    from vopkit.models.sam2.network import Sam2

_RETRY_SECONDS = 30  # after a slow failure, so that not every job and click waits for a dead connection
_SLOW_SECONDS = 2


class ChosenTracker(NamedTuple):
    name: str
    tracker: Tracker
    warnings: list[str]


def choose_tracker(name: str | None, progress: Progress | None = None) -> ChosenTracker:
    """Make the named or the default tracker. Without the model, the default falls back and a named one raises.

    A named one falls back too on a machine that has an earlier release's model, since it used to run there.
    """
    wanted, shared = name or DEFAULT_TRACKER, _networks.setdefault(os.getpid(), _SharedNetwork())
    try:
        network = shared.get(progress) if TRACKERS[wanted].needs_network else None
    except ModelError as error:
        outdated = model_is_here(RETIRED)
        if name and not outdated:
            raise ModelError(f"the tracker {name} needs a model, which {FALLBACK_TRACKER} does not: {error}") from error
        cause = ", which no longer uses the model of the earlier release" if outdated else ""
        warning = f"the less accurate tracker {FALLBACK_TRACKER} was used in place of {wanted}{cause}: {error}"
        return ChosenTracker(FALLBACK_TRACKER, make_tracker(FALLBACK_TRACKER, None), [warning])
    return ChosenTracker(wanted, make_tracker(wanted, network), [])


class _SharedNetwork:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._network: Sam2 | None = None
        self._failure, self._retry_at = "", 0.0

    def get(self, progress: Progress | None) -> "Sam2":
        with self._lock:
            if self._network is None:
                self._network = _load(self._find(progress))
                _release_freed_memory()
            return self._network

    def _find(self, progress: Progress | None) -> Path:
        started = time.monotonic()
        if started < self._retry_at:
            raise ModelError(self._failure)
        try:
            return find_model(SAM2, progress)
        except ModelError as error:
            if time.monotonic() - started > _SLOW_SECONDS:
                self._failure, self._retry_at = str(error), time.monotonic() + _RETRY_SECONDS
            raise


# By process id. A forked child can neither use its parent's network nor free it, since the threads are gone.
_networks: dict[int, _SharedNetwork] = {}


def _load(path: Path) -> "Sam2":
    """The imports are slow, and only a tracker with a network should wait for them."""
    from safetensors.numpy import load_file

    from vopkit.models.sam2.network import Sam2

    return Sam2(load_file(path), usable_cores())


def _release_freed_memory() -> None:
    """glibc would hold on to the memory that the float weights took."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
