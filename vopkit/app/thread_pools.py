"""Threads for blocking work. Each kind has its own, so that slow requests cannot hold up a status request.

A route that is a plain `def` uses the framework's threads, which are one more lane.
"""

from collections.abc import Callable
from functools import partial
from typing import ParamSpec, TypeVar

from anyio import CapacityLimiter, to_thread

P = ParamSpec("P")
T = TypeVar("T")


class Lane:
    def __init__(self, threads: int) -> None:
        self._limiter = CapacityLimiter(threads)

    async def run(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        return await to_thread.run_sync(partial(work, *args, **kwargs), limiter=self._limiter)


STATUS = Lane(6)  # only for a look at the database
INTAKE = Lane(16)  # waits for a decoder process, the bucket and the broker
PICTURES = Lane(8)  # decodes, and waits for a video that another request is using or fetching
