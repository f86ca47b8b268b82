"""Thread pools for blocking work. Each kind of work has its own, so slow requests cannot delay a status request.

A route that is a plain `def` runs in the framework's thread pool, which is separate from these.
"""

from collections.abc import Callable
from functools import partial
from typing import ParamSpec, TypeVar

from anyio import CapacityLimiter, to_thread

P = ParamSpec("P")
T = TypeVar("T")


class ThreadPool:
    """Runs blocking functions for coroutines, in at most `threads` threads at once."""

    def __init__(self, threads: int) -> None:
        self._limiter = CapacityLimiter(threads)

    async def run(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        return await to_thread.run_sync(partial(work, *args, **kwargs), limiter=self._limiter)


STATUS = ThreadPool(6)  # only for quick database queries
INTAKE = ThreadPool(16)  # waits for a probe process, the bucket and the broker
PICTURES = ThreadPool(8)  # decodes, and waits for a video that another request is using or fetching
