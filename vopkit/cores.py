"""How many cores this process may keep busy."""

import math
import os
import sys
from contextlib import AbstractContextManager, suppress
from functools import lru_cache
from pathlib import Path

import cv2
from threadpoolctl import ThreadpoolController, threadpool_limits

_share: int | None = None


def usable_cores() -> int:
    if _share is not None:
        return _share
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # a container's quota; "max" if it has none
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


def use_only(cores: int) -> None:
    """Size the libraries' thread pools, each of which would take the whole machine. Call it before the model loads."""
    global _share
    _share = cores
    cv2.setNumThreads(cores)
    threadpool_limits(cores)


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep BLAS to one thread. Our matrices are small, and its idle threads spin on cores that other stages need."""
    return _thread_pools(len(sys.modules)).limit(limits=1, user_api="blas")


@lru_cache(maxsize=1)
def _thread_pools(_module_count: int) -> ThreadpoolController:
    """Finding the libraries is slow, so it is repeated only after an import, which may have loaded another."""
    return ThreadpoolController()
