import itertools
import threading

import pytest

from vopkit.threads import fan_out, read_ahead


def failing_after(count):
    yield from range(count)
    raise OSError("no more")


def test_reading_ahead_keeps_the_order_and_passes_on_a_failure():
    seen = []
    with pytest.raises(OSError, match="no more"):
        seen.extend(read_ahead(failing_after(20)))
    assert seen == list(range(20))


def test_closing_a_reader_ends_its_thread():
    before = threading.active_count()
    numbers = read_ahead(itertools.count())
    assert next(numbers) == 0
    numbers.close()
    assert threading.active_count() == before


def test_every_consumer_gets_every_item():
    first, second = [], []
    fan_out(range(50), [first.extend, second.extend])
    assert first == second == list(range(50))


def test_a_failing_consumer_stops_an_endless_producer():
    with pytest.raises(ZeroDivisionError):
        fan_out(itertools.count(), [list, lambda items: 1 / next(items)])


def test_consumers_do_not_finish_after_the_producer_fails():
    finished = []
    with pytest.raises(OSError, match="no more"):
        fan_out(failing_after(5), [lambda items: finished.append(list(items))])
    assert finished == []
