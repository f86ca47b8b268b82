"""The order in which owners get their turns."""

import asyncio
import gc
import weakref
from types import SimpleNamespace

import numpy as np
import pytest

from vopkit.app.thread_pools import REQUEST, ThreadPool, Turns


class Desk:
    """Lets requests named like "a1" wait for a place, and notes who gets one."""

    def __init__(self, places, per_owner):
        self.turns, self.served, self._tasks = Turns(places, per_owner), [], {}

    async def arrive(self, names):
        for name in names.split():
            self._tasks[name] = asyncio.create_task(self._hold(name))
            await self._settle()

    async def leave(self, names):
        for name in names.split():
            self._tasks[name].cancel()
            await self._settle()

    async def _hold(self, name):
        REQUEST.set(SimpleNamespace(state=SimpleNamespace(owner=name[0])))
        async with self.turns.place():
            self.served.append(name)
            await asyncio.Event().wait()

    async def _settle(self):
        for _ in range(5):
            await asyncio.sleep(0)


def test_owners_alternate_and_each_keeps_its_order():
    async def scene():
        desk = Desk(1, 1)
        await desk.arrive("a1 a2 a3 a4 b1 b2 c1")
        for _ in range(6):
            await desk.leave(desk.served[-1])
        return desk.served

    assert asyncio.run(scene()) == ["a1", "b1", "c1", "a2", "b2", "a3", "a4"]


def test_owners_who_keep_coming_back_cannot_starve_a_backlog():
    async def scene():
        desk = Desk(1, 1)
        await desk.arrive("a1 a2 b1 c1")
        await desk.leave("a1 b1")
        await desk.arrive("b2")
        await desk.leave("c1")
        return desk.served

    assert asyncio.run(scene()) == ["a1", "b1", "c1", "a2"]


def test_one_owner_never_holds_every_place_and_the_poorest_goes_first():
    async def scene():
        desk = Desk(4, 3)
        await desk.arrive("a1 a2 a3 a4 a5 b1 b2")
        assert desk.served == ["a1", "a2", "a3", "b1"]
        await desk.leave("a4 a1")
        assert desk.served[4:] == ["b2"]
        await desk.leave("b1")
        assert (desk.served[5:], desk.turns.waiting) == (["a5"], 0)

    asyncio.run(scene())


def test_an_error_does_not_keep_what_its_work_held():
    held = []

    def parse():
        large = np.zeros(1)
        held.append(weakref.ref(large))
        raise ValueError("not JSON")

    def work():
        try:
            parse()
        except ValueError:
            raise KeyError("refused") from None

    gc.disable()
    try:
        with pytest.raises(KeyError, match="refused"):
            asyncio.run(ThreadPool(1, 1).run(work))
        assert held[0]() is None
    finally:
        gc.enable()
