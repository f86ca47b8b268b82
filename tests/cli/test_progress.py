"""Progress when standard error is not a terminal."""

import re
import time

import pytest
from numba.core import event

from vopkit.cli import progress
from vopkit.cli.progress import ProgressLines, progress_bar


@pytest.mark.parametrize(("seconds", "fewest", "most"), [(0.1, 2, 3), (30, 11, 11), (36_000, 101, 101)])
def test_a_slower_stage_gets_more_lines(capsys, seconds, fewest, most):
    done = 0.0
    lines = ProgressLines(lambda: done * seconds)
    for step in range(5001):
        done = step / 5000
        lines.report("tracking", done)
    percentages = list(map(int, re.findall(r"tracking (\d+)%\n", capsys.readouterr().err)))
    assert fewest <= len(percentages) <= most
    assert percentages == sorted(set(percentages)) and percentages[-1] == 100


def test_a_stage_that_waits_shows_life_ever_more_rarely(capsys):
    now = 0
    lines = ProgressLines(lambda: now)
    while (now := now + 1) < 3600:
        lines.report("compiling", 0.7)
    assert capsys.readouterr().err.splitlines() == ["compiling 70%"] + ["compiling 70%, still at work"] * 8


def test_compiling_is_named(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.01)
    told, deadline = "", time.monotonic() + 30
    with progress_bar(), event.trigger_event("numba:compile"):
        while "compiling" not in told and time.monotonic() < deadline:
            time.sleep(0.01)
            told += capsys.readouterr().err
    assert told.count("compiling, for the first time") == 1
