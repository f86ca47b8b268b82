"""When the mask store's contents are used again: by the same tracker, and never from a later version."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from vopkit.errors import InputError
from vopkit.media.video.video import Video
from vopkit.pipeline.propagation.mask_store import MaskStore, ResultReader, StoredLabelMap
from vopkit.pipeline.propagation.segments import LastSightings, Segments
from vopkit.tracking.trackers.flow.preset import FlowPreset, Weights
from vopkit.tracking.trackers.flow.tracker import FlowTracker


def test_a_segment_is_tracked_again_when_any_setting_of_the_preset_differs(crossing, tmp_path):
    video, usual = Video.open(crossing.video), FlowPreset()
    start = StoredLabelMap.pack(0, crossing.scene.render(0)[1], {}, [])

    def frames_tracked(preset):
        before, segments = store.mark(), Segments(range(4), video, FlowTracker(preset), store, lambda: None)
        assert len(list(segments.follow(start, 3, [(1, start)], LastSightings()))) == 3
        return store.mark() - before

    presets = [usual, FlowPreset(), replace(usual, samples=5000), replace(usual, weights=Weights(warped=0.4)), usual]
    with closing(MaskStore(tmp_path / "masks.sqlite")) as store:
        assert list(map(frames_tracked, presets)) == [3, 0, 3, 3, 0]


def test_a_mask_store_of_a_later_version_is_refused_and_left_as_it_is(tmp_path):
    later = tmp_path / "later.sqlite"
    with closing(MaskStore(later)) as store:
        store.put(StoredLabelMap.blank(16, 16))
    with closing(sqlite3.connect(later)) as database:
        database.execute("PRAGMA user_version = 99")
    before = later.read_bytes()
    with closing(MaskStore(tmp_path / "new.sqlite")) as store:
        for read in (MaskStore, ResultReader, store.import_segments):
            with pytest.raises(InputError, match="version 99; upgrade"):
                read(later)
        assert not store.has(0)
    assert later.read_bytes() == before
