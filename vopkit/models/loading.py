"""This process's networks, each built once from its weights."""

import ctypes
import os
import sys
import threading
import time
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from vopkit.cores import usable_cores
from vopkit.errors import ModelError
from vopkit.models.registry import DINOV2, SAM2, Model, Progress, find_model

if TYPE_CHECKING:
    from vopkit.models.dinov2 import Dinov2
    from vopkit.models.sam2.network import Sam2

_RETRY_SECONDS = 30  # after a slow failure, so that not every job and click waits for a dead connection
_SLOW_SECONDS = 2


def load_sam2(progress: Progress | None) -> "Sam2":
    """Raises ModelError if the weights cannot be had."""
    return _shared(SAM2).get("vopkit.models.sam2.network:Sam2", progress)


def load_dinov2(progress: Progress | None) -> "Dinov2":
    """Raises ModelError if the weights cannot be had."""
    return _shared(DINOV2).get("vopkit.models.dinov2:Dinov2", progress)


class _SharedNetwork:
    def __init__(self, model: Model) -> None:
        self._model, self._lock = model, threading.Lock()
        self._network: Any = None
        self._failure, self._retry_at = "", 0.0

    def get(self, factory: str, progress: Progress | None) -> Any:
        """`factory` is a class's name, since importing it is slow, and is wasted where the weights are missing."""
        with self._lock:
            if self._network is None:
                from safetensors.numpy import load_file

                path = self._find(progress)
                self._network = resolve_name(factory)(load_file(path), usable_cores())
                _release_freed_memory()
            return self._network

    def _find(self, progress: Progress | None) -> Path:
        started = time.monotonic()
        if started < self._retry_at:
            raise ModelError(self._failure)
        try:
            return find_model(self._model, progress)
        except ModelError as error:
            if time.monotonic() - started > _SLOW_SECONDS:
                self._failure, self._retry_at = str(error), time.monotonic() + _RETRY_SECONDS
            raise


# By process id. A forked child can neither use its parent's network nor free it, since the threads are gone.
_networks: dict[tuple[int, Model], _SharedNetwork] = {}


def _shared(model: Model) -> _SharedNetwork:
    return _networks.setdefault((os.getpid(), model), _SharedNetwork(model))


def _release_freed_memory() -> None:
    """glibc would hold on to the memory that the float weights took."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
