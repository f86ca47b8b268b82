"""Transitions in generated clips. The shots have the same colours, so only their content tells them apart."""

import tracemalloc

import cv2
import numpy as np
import pytest

from vopkit.media.sample import write_mpeg
from vopkit.media.video.shots import CutFinder
from vopkit.media.video.video import Video

SIZE = (320, 240)
BLACK, WHITE = (np.full((*SIZE[::-1], 3), level, np.uint8) for level in (0, 255))


@pytest.fixture
def shot(pan):
    return lambda count, seed=0, step=(2, 1), grain=20: pan(count, SIZE, step, seed, grain)


def planes_of(frame):
    planes = cv2.cvtColor(frame, cv2.COLOR_RGB2YUV_I420)
    return [planes[: len(frame)], *planes[len(frame) :].reshape(2, len(frame) // 2, -1)]


def transitions_in(frames):
    finder = CutFinder()
    for frame in frames:
        finder.add(planes_of(frame))
    return finder.finish()


def hard(*cuts):
    return [(cut, cut, cut) for cut in cuts]


def blend(old, new, share):
    return cv2.addWeighted(old, 1 - share, new, share, 0)


def dissolve(old, new, count):
    mixed = [blend(old[n - count], new[n], (n + 1) / (count + 1)) for n in range(count)]
    return old[:-count] + mixed + new[count:]


def fade_out(frames, count, plain=BLACK):
    return dissolve(frames, [plain] * count, count)


def fade_in(frames, count, plain=BLACK):
    return dissolve([plain] * count, frames, count)


def barred(frames, across, down, colour=(0, 0, 0)):
    inside = np.s_[down : SIZE[1] - down, across : SIZE[0] - across]
    return [
        cv2.copyMakeBorder(f[inside], down, down, across, across, cv2.BORDER_CONSTANT, value=colour) for f in frames
    ]


def assert_gradual(found, first, last, tolerance=1):
    (one,) = found
    assert one.first <= one.frame <= one.last
    assert (one.first, one.last) == pytest.approx((first, last), abs=tolerance)


@pytest.mark.parametrize("grain", [4, 20, 50])
def test_cuts_are_found_in_fine_and_smooth_pictures(shot, grain):
    assert transitions_in([f for seed in range(5) for f in shot(12, seed, grain=grain)]) == hard(12, 24, 36, 48)


@pytest.mark.parametrize("lengths", [(1, 20, 1), (3, 20, 4), (10, 2, 10), (8, 3, 3, 3, 8)])
def test_short_shots_are_found_also_at_the_ends(shot, lengths):
    frames = [frame for seed, count in enumerate(lengths) for frame in shot(count, seed)]
    assert transitions_in(frames) == hard(*np.cumsum(lengths[:-1]))


def test_a_shot_of_one_frame_is_found_by_its_colours(shot):
    tints = [(1, 0.3, 0.3), (0.3, 1, 0.3), (0.3, 0.3, 1)]
    shots = [np.uint8(np.multiply(shot(count, seed), tints[seed])) for seed, count in enumerate((10, 1, 10))]
    assert transitions_in(np.concatenate(shots)) == hard(10, 11)


@pytest.mark.parametrize(
    ("old", "new"),
    [((0, 52), (0, 52)), ((108, 0), (108, 0)), ((80, 50), (80, 50)), ((0, 30), (40, 0)), ((0, 0), (0, 52))],
)
@pytest.mark.parametrize("colour", [(0, 0, 0), (30, 60, 160)])
def test_bars_hide_no_transition(shot, old, new, colour):
    first, second = barred(shot(25, 0, (1, 0)), *old, colour), barred(shot(25, 1, (1, 0)), *new, colour)
    assert transitions_in(first + second) == hard(25)
    assert_gradual(transitions_in(dissolve(first, second, 10)), 15, 24)


def test_a_logo_and_subtitles_in_the_bars_hide_no_cut(shot):
    frames = barred(shot(15) + shot(15, 1), 0, 44)
    for frame in frames:
        cv2.putText(frame, "what was said", (70, 225), 0, 0.8, (255, 255, 255), 2)
        cv2.circle(frame, (295, 20), 14, (255, 255, 255), -1)
    assert transitions_in(frames) == hard(15)


@pytest.mark.parametrize(("late_field", "cut"), [(0, 15), (1, 16)])
def test_a_cut_between_two_fields_is_one_cut(shot, tmp_path, late_field, cut):
    old, new = shot(16), shot(15, 1)
    old[-1][late_field::2] = new[0][late_field::2]
    write_mpeg(tmp_path / "woven.mpg", old + new[1:], interlaced=True)
    assert Video.open(tmp_path / "woven.mpg").index.transitions == hard(cut)


@pytest.mark.parametrize("count", [2, 5, 10, 25, 50])
def test_a_dissolve_is_one_transition_with_its_extent(shot, count):
    old, new = (shot(count + 15, seed, (1, 0), 40) for seed in (0, 1))
    assert_gradual(transitions_in(dissolve(old, new, count)), 15, 14 + count, tolerance=1 + count // 6)


@pytest.mark.parametrize("plain", [BLACK, WHITE], ids=["black", "white"])
@pytest.mark.parametrize(
    ("out", "held", "back"), [(5, 1, 5), (8, 0, 8), (30, 4, 30), (0, 5, 0), (10, 3, 0), (6, 1500, 6)]
)
def test_a_fade_is_one_transition_with_its_extent(shot, plain, out, held, back):
    old, new = shot(out + 10), shot(back + 10, 1)
    frames = (fade_out(old, out, plain) if out else old) + [plain] * held + (fade_in(new, back, plain) if back else new)
    assert_gradual(transitions_in(frames), 10, 9 + out + held + back)
    assert_gradual(transitions_in(barred([frame], 0, 40)[0] for frame in frames), 10, 9 + out + held + back)


def test_fades_at_the_ends_of_a_file_are_not_cuts(shot):
    faded = fade_out(fade_in(shot(40), 12), 12)
    assert transitions_in(faded) == []
    assert transitions_in([BLACK] * 40 + faded + [BLACK] * 40) == []
    assert transitions_in([BLACK] * 5 + shot(10) + [BLACK] * 5) == []


@pytest.mark.parametrize("count", [0, 1, 2, 3])
def test_the_shortest_videos_have_no_transition(shot, count):
    assert transitions_in(shot(4)[:count]) == transitions_in([BLACK] * count) == []


@pytest.mark.parametrize(
    "gains",
    [
        *([3], [9], [2.5] * 3, [50] * 10, [4, 3, 2, 1.5]),
        *([2] * 20, [0.3] * 20, [0] * 10, [0.7, 0.4, 0.1, 0, 0, 0.3, 0.6]),
        *(np.linspace(1, end, 10).tolist() + [end] * 10 for end in (0.2, 3)),
    ],
)
def test_flashes_and_changes_of_light_are_not_cuts(shot, gains):
    frames = shot(35, grain=30)
    for number, gain in enumerate(gains, 15):
        frames[number] = cv2.convertScaleAbs(frames[number], alpha=gain)
    assert transitions_in(frames) == []


def test_jolts_fast_pans_and_repeated_frames_are_not_cuts(shot):
    steady, fast = shot(50, grain=30), shot(20, step=(60, 0), grain=30)
    assert transitions_in(steady[:15] + steady[45:]) == []
    assert transitions_in(fast) == []
    assert transitions_in([frame for frame in fast for _ in range(2)]) == []


@pytest.mark.parametrize("steps", [(40, 120, 200, 120, 40), (150, 150, 150), (20, 50, 90, 110, 110, 90, 50, 20)])
def test_a_whip_pan_is_not_a_cut(pan, steps):
    (scene,) = pan(1, (1200, SIZE[1]), grain=20)
    steps = [0] * 12 + list(steps) + [0] * 12
    smeared = (cv2.blur(scene, (step // 2 + 1, 1)) for step in steps)
    assert transitions_in(s[:, x : x + SIZE[0]] for s, x in zip(smeared, np.cumsum(steps), strict=True)) == []


@pytest.mark.parametrize("speed", [40, 90])
@pytest.mark.parametrize("is_black", [True, False])
def test_something_that_passes_close_is_not_a_cut(shot, pan, speed, is_black):
    width = 480
    passer = pan(1, (width, SIZE[1]), seed=5, grain=90)[0] * (not is_black)
    frames = shot(40)
    for number, frame in enumerate(frames):
        columns = np.arange(SIZE[0]) + width - (number - 8) * speed
        covered = (columns >= 0) & (columns < width)
        frame[:, covered] = passer[:, columns[covered]]
    assert transitions_in(frames) == []


@pytest.mark.parametrize(("name", "codec", "gop"), [("intra.mpg", "mpeg2video", 1), ("hevc.mp4", "libx265", 15)])
def test_streams_without_vectors_are_no_different(shot, tmp_path, name, codec, gop):
    write_mpeg(
        tmp_path / name, shot(10, 2) + dissolve(shot(20, 0, (1, 0)), shot(20, 1, (1, 0)), 10), codec=codec, gop=gop
    )
    cut, *rest = Video.open(tmp_path / name).index.transitions
    assert [cut] == hard(10)
    assert_gradual(rest, 20, 29)


def test_a_long_programme_has_each_transition_once_in_flat_memory(shot):
    """A round is 73 frames long, so its transitions fall everywhere in the stretches that are analysed."""
    first, second = dissolve(shot(25), shot(25, 1), 10), shot(30, 2)
    one_round = [planes_of(frame) for frame in fade_out(first, 5) + [BLACK] * 3 + fade_in(second, 5)]
    finder, peaks = CutFinder(), []
    tracemalloc.start()
    for _ in range(2):
        tracemalloc.reset_peak()
        for planes in one_round * 40:
            finder.add(planes)
        peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    expected = np.add.outer(73 * np.arange(80), (20, 40, 73)).ravel()[:-1]
    assert [one.frame for one in finder.finish()] == pytest.approx(expected, abs=1)
    assert peaks[1] < 1.1 * peaks[0]
