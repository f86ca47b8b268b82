"""What the cache of open files keeps, for whom, and who waits for it."""

import pytest

from vopkit.app.previews.cache import FairCache


class Shelf:
    def __init__(self):
        self.cache, self.open = FairCache(), set()

    def use(self, key):
        def make(cleanup):
            self.open.add(key)
            cleanup.callback(self.open.remove, key)
            return key

        return self.cache.use(key[0], key, make)

    def touch(self, keys):
        for key in keys.split():
            with self.use(key) as value:
                assert value == key


def test_an_owner_evicts_its_own_first():
    shelf = Shelf()
    shelf.touch("b1 b2 c1 c2 c3 " + " ".join(f"a{number}" for number in range(9)))
    assert shelf.open == {"b1", "b2", "c1", "c2", "c3", "a6", "a7", "a8"}
    shelf.touch("d1 d2")
    assert sorted(key[0] for key in shelf.open) == list("aabbccdd")


def test_what_is_in_use_is_closed_by_its_last_user():
    shelf = Shelf()
    with shelf.use("a0"):
        shelf.touch("a1 a2 a3 a4 a5")
        assert shelf.open == {"a0", "a3", "a4", "a5"}
        shelf.cache.forget("a")
        assert shelf.open == {"a0"}
    assert shelf.open == set()


def test_a_failure_leaves_nothing_open_and_is_not_kept():
    cache, closed = FairCache(), []

    def fail(cleanup):
        cleanup.callback(closed.append, True)
        raise FileNotFoundError

    with pytest.raises(FileNotFoundError), cache.use("a", "key", fail):
        pass
    assert closed == [True]
    assert cache.get("a", "key", lambda: "made") == "made"
