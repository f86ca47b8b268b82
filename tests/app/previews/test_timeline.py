"""The timeline that is put together from blocks, against one that is built whole."""

import json
import random
import tracemalloc

import pytest

from vopkit.app.previews.timeline import SpooledTimeline
from vopkit.app.schemas import Timeline, TimelineObject
from vopkit.pipeline.package.manifest import Check, Event
from vopkit.pipeline.package.summary import JobExtent
from vopkit.store.storage.scratch import Scratch


def notes_of(confidences):
    return json.dumps([[[i, [0, 0, 1, 1], 1, [0, 0], value] for i, value in confidences.items()], []])


def objects(ids):
    return [TimelineObject(id=i, label='"]}\\', colour=None, prompt_frames=[i], confidence=[]) for i in ids]


@pytest.mark.parametrize("length", [0, 1, 1024, 1025, 4000])
def test_it_equals_the_plain_timeline(tmp_path, length):
    chance, frames = random.Random(length), range(7, 7 + length)
    tracked = {
        n: {i: round(chance.random(), 3) for i in (1, 2, 9) if chance.random() < 0.8 and (i < 9 or n > 3500)}
        for n in frames
        if not 1000 < n < 2100
    }
    cuts = [Event(frame=n, object=None, kind="cut") for n in frames[500::500]]
    checks = [Check(object=1, first=7, last=8, reason="loss")]
    extent = JobExtent(start=frames.start, end=frames.stop, events=cuts)
    timeline = SpooledTimeline(Scratch(tmp_path), extent, ((n, notes_of(seen)) for n, seen in tracked.items()))
    timeline.finish(objects([2, 1, 5, 9]), checks)

    shown, events, before = objects([2, 1, 5, 9]), list(cuts), {}
    for item in shown:
        item.confidence = [tracked.get(n, {}).get(item.id) for n in frames]
    for n, seen in tracked.items():
        before = {} if n in extent.cuts or n - 1 not in tracked else before
        changed = [i for i in sorted(before) if before[i] != (i in seen)]
        events += [Event(frame=n, object=i, kind="found" if i in seen else "lost") for i in changed]
        before = {i: i in seen for i in (*before, *seen)}
    events.sort(key=lambda event: event.frame)
    plain = Timeline(start=frames.start, end=frames.stop, objects=shown, events=events, checks=checks)
    assert b"".join(timeline.chunks()) == plain.model_dump_json().encode()


def test_the_largest_takes_little_memory(tmp_path):
    tracemalloc.start()
    try:
        notes = [(499_999, notes_of(dict.fromkeys(range(1, 256), 1.0)))]
        timeline = SpooledTimeline(Scratch(tmp_path), JobExtent(start=0, end=500_000, events=[]), notes)
        timeline.finish(objects(range(1, 256)), [])
        size, peak = sum(map(len, timeline.chunks())), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert size > 255 * 500_000 * len("null")
    assert peak < 20e6
