from fractions import Fraction

import numpy as np
import pytest

from vopkit.errors import InputError
from vopkit.media.sample import write_mpeg
from vopkit.media.video.frame_index import FrameIndex
from vopkit.media.video.timing import frame_durations, true_rate
from vopkit.media.video.video import Video


@pytest.fixture(scope="module")
def video(tmp_path_factory, pan):
    path = tmp_path_factory.mktemp("shots") / "a.mpg"
    write_mpeg(path, pan(20, (320, 240), grain=30) + pan(20, (320, 240), seed=1, grain=30))
    return Video.open(path)


def test_round_trip(video):
    index = FrameIndex.from_bytes(video.index.to_bytes())
    assert (index.info, index.cuts, index.picture_types) == (video.info, [20], video.index.picture_types)
    assert index.durations.sum() == pytest.approx(1.6)
    assert np.array_equal(Video.open(video.path, index=index).frame(33).luma, video.frame(33).luma)


def test_cut_or_altered_bytes_are_refused(video):
    data, random = video.index.to_bytes(), np.random.default_rng(0)
    for place in range(len(data)):
        altered = data[:place] + bytes([data[place] ^ int(random.integers(1, 256))]) + data[place + 1 :]
        for bad in (data[:place], altered, random.bytes(place)):
            with pytest.raises(InputError, match="frame index"):
                FrameIndex.from_bytes(bad)


@pytest.mark.parametrize(
    ("ticks", "expected"),
    [
        ([0, 1, 2, 2, 4, 5, 6, 7, 8], [1] * 9),
        ([5, 6, 7, 8, 0, 1, 2, 3, 4], [1] * 9),
        ([0, 1, 2, 3, 90, 5, 6, 7, 8], [1] * 9),
        ([0, 1, 2, 3, 9000, 9001, 9002], [1] * 7),
        ([0, 3, 1, 2, 6, 4, 5], [1] * 7),
        ([np.nan] * 3, [1] * 3),
        ([0, 1, 2, 6, 7, 8], [1, 1, 4, 1, 1, 1]),
    ],
)
def test_timestamps_are_repaired_and_real_gaps_kept(ticks, expected):
    durations = frame_durations(np.array(ticks) / 25, np.zeros(len(ticks)), Fraction(25), longest_gap=10)
    assert durations * 25 == pytest.approx(expected)
    assert true_rate(durations, Fraction(25)) == 25


def test_soft_telecine_has_the_rate_of_film():
    assert true_rate(np.tile([3003, 4504], 20) / 90000, Fraction(30000, 1001)) == Fraction(24000, 1001)
