from fractions import Fraction

import numpy as np
import pytest

from vopkit.errors import InputError
from vopkit.media.sample import write_mpeg
from vopkit.media.video.frame_index import FrameIndex
from vopkit.media.video.shots import CutFinder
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


def cuts_in(frames):
    finder = CutFinder()
    for frame in frames:
        finder.add(np.clip(frame[..., 1], 0, 255).astype(np.uint8))
    return finder.finish()


def test_cuts_are_found_near_the_ends_and_between_black_bars(pan):
    shots = [pan(count, (320, 240), seed=count, grain=30) for count in (3, 20, 4)]
    frames = np.concatenate(shots)
    assert cuts_in(frames) == [3, 23]
    frames[:, :30] = frames[:, -30:] = 16
    assert cuts_in(frames) == [3, 23]


@pytest.mark.parametrize(
    "gains",
    [[3], [9], [2.5] * 3, [50] * 10, [2] * 20, [0.3] * 20, [0] * 10, [0.7, 0.4, 0.1, 0, 0, 0.3, 0.6], [4, 3, 2, 1.5]],
)
def test_flashes_fades_and_lights_are_not_cuts(pan, gains):
    frames = np.array(pan(35, (320, 240), grain=30), float)
    frames[15 : 15 + len(gains)] *= np.reshape(gains, (-1, 1, 1, 1))
    assert cuts_in(frames) == []


def test_jolts_fast_pans_and_dissolves_are_not_cuts(pan):
    first, second = (np.array(pan(50, (320, 240), seed=seed, grain=30)) for seed in (0, 1))
    share = np.clip((np.arange(50) - 20) / 5, 0, 1).reshape(-1, 1, 1, 1)
    assert cuts_in([*first[:15], *first[35:]]) == []
    assert cuts_in(pan(20, (320, 240), step=(60, 0), grain=30)) == []
    assert cuts_in(first * (1 - share) + second * share) == []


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
