"""How owners share the API's threads and other scarce things: they take turns, and none may hold them all.

Each kind of blocking work has a pool of its own, so slow requests cannot delay a status request. A route that does
anything for an owner runs in one of these, and never in the framework's pool, which serves whoever came first.
"""

import asyncio
import threading
import traceback
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial, wraps
from itertools import count
from typing import Any, ParamSpec, TypeVar

from anyio import CapacityLimiter, to_thread
from starlette.requests import ClientDisconnect, Request

P = ParamSpec("P")
T = TypeVar("T")

POLL_SECONDS = 0.2  # how often a waiting request polls the database
_POLL_GAP_SECONDS = 0.005  # between one owner's polls, however many of its requests wait

# The request that this task or thread works for. Its `state.owner` says whose turn is taken.
REQUEST: ContextVar[Request | None] = ContextVar("request", default=None)


@dataclass
class _Share:
    """One owner's part in a `Turns`. It is kept for good, since only the operator can add owners."""

    held: int = 0
    last_turn: int = -1
    waiting: dict[Callable[[], object], None] = field(default_factory=dict)  # what wakes each waiter, in order


class Turns:
    """A semaphore for threads and coroutines, of which one owner may hold at most `per_owner` places.

    A free place goes to the owner who holds the fewest, and among equals round-robin. Each owner's requests keep
    their order.
    """

    def __init__(self, places: int, per_owner: int, *, drops_abandoned: bool = False) -> None:
        """With `drops_abandoned`, a waiter whose client has gone raises ClientDisconnect. Its body must be read."""
        self._free, self._per_owner, self._drops_abandoned = places, per_owner, drops_abandoned
        self._lock = threading.Lock()
        self._shares: dict[str | None, _Share] = defaultdict(_Share)
        self._turns = count()

    @property
    def waiting(self) -> int:
        with self._lock:
            return sum(len(share.waiting) for share in self._shares.values())

    @asynccontextmanager
    async def place(self) -> AsyncIterator[None]:
        """Hold a place. A coroutine that waits for one holds no thread."""
        woken = asyncio.Event()
        with self._queued(partial(asyncio.get_running_loop().call_soon_threadsafe, woken.set)) as granted:
            if not granted:
                await woken.wait()
                if self._drops_abandoned and (request := REQUEST.get()) and await request.is_disconnected():
                    raise ClientDisconnect
            yield

    @contextmanager
    def place_in_thread(self) -> Iterator[None]:
        woken = threading.Event()
        with self._queued(woken.set):
            woken.wait()
            yield

    @contextmanager
    def spare_place(self) -> Iterator[bool]:
        """Hold a place if one can be had at once, and yield whether it could."""
        with self._queued(lambda: None) as granted:
            if granted:
                yield True
        if not granted:
            yield False

    @contextmanager
    def _queued(self, wake: Callable[[], object]) -> Iterator[bool]:
        """Join the queue, and yield whether the turn has come already. Leaving gives up the place or the wait."""
        request = REQUEST.get()
        with self._lock:
            share = self._shares[request.state.owner if request else None]
            share.waiting[wake] = None
            self._hand_out()
            granted = wake not in share.waiting
        try:
            yield granted
        finally:
            with self._lock:
                if wake in share.waiting:
                    del share.waiting[wake]
                else:
                    share.held -= 1
                    self._free += 1
                    self._hand_out()

    def _hand_out(self) -> None:
        """Give out one place. That is enough, as it follows each arrival and each release."""
        able = [share for share in self._shares.values() if share.waiting and share.held < self._per_owner]
        if able and self._free:
            share = min(able, key=lambda share: (share.held, share.last_turn))
            wake = next(iter(share.waiting))
            del share.waiting[wake]
            share.held, share.last_turn = share.held + 1, next(self._turns)
            self._free -= 1
            wake()


class ThreadPool(Turns):
    """Runs blocking functions for coroutines, with a thread for each place."""

    async def run(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        async with self.place():
            return await to_thread.run_sync(_tidily, partial(work, *args, **kwargs), limiter=CapacityLimiter(1))

    def route(self, work: Callable[P, T]) -> Callable[P, Coroutine[Any, Any, T]]:
        """Make a plain function into a route that runs in this pool. It must take the dependency `Service`."""

        @wraps(work)
        async def run(*args: P.args, **kwargs: P.kwargs) -> T:
            return await self.run(work, *args, **kwargs)

        return run


def _tidily(work: Callable[[], T]) -> T:
    """An error outlives its request until the next collection of cycles, so it must not keep the work's variables."""
    try:
        return work()
    except Exception as error:
        link: BaseException | None = error
        while link is not None:
            traceback.clear_frames(link.__traceback__)
            link = link.__context__
        raise


# The shares are small where the work holds the interpreter's lock or much memory, as more threads would gain nothing.
STATUS = ThreadPool(12, per_owner=4)  # only for quick database queries
LISTS = ThreadPool(6, per_owner=2, drops_abandoned=True)  # pages of videos and of jobs
INTAKE = ThreadPool(32, per_owner=12)  # waits for a probe process, the bucket and the broker
TRANSFERS = ThreadPool(48, per_owner=16)  # waits for the disk or the bucket
PICTURES = ThreadPool(12, per_owner=4, drops_abandoned=True)  # decodes, and waits for a video that is being fetched
REPORTS = ThreadPool(6, per_owner=2, drops_abandoned=True)  # answers that grow with the length of a video
PROMPTS = ThreadPool(4, per_owner=1, drops_abandoned=True)  # one prompt may use all the cores
CUT_OUTS = ThreadPool(3, per_owner=1, drops_abandoned=True)

_POLLS = Turns(12, per_owner=1)


async def poll(query: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Pause, and then query the database. An owner with very many waiting requests only makes its own polls rarer."""
    await asyncio.sleep(POLL_SECONDS)
    async with _POLLS.place():
        await asyncio.sleep(_POLL_GAP_SECONDS)
        return await STATUS.run(query, *args, **kwargs)
