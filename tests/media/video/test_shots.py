import numpy as np
import pytest

from vopkit.media.video.shots import CutFinder


def cuts_in(frames):
    finder = CutFinder()
    for frame in frames:
        finder.add(None, [np.clip(frame[..., 1], 0, 255).astype(np.uint8)])
    return [one.frame for one in finder.finish()]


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
