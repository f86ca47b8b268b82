"""In a program stream of small pictures many share a pack, and FFmpeg works out most of their timestamps."""

import av
import numpy as np
import pytest

from tests.broadcasts import Tone, record
from tests.scenes import texture
from vopkit.media.encoding.soundtrack import open_tracks
from vopkit.media.video import timing
from vopkit.media.video.video import Video


def small_pictures(path, seed, b_frames, **settings):
    scene = texture(seed, (424, 48), (120, 120, 120), contrast=3 + seed)
    pictures = [scene[:, n : n + 64] for n in range(360)]
    return record(path, 360, pictures=pictures, options={"g": "12", "bf": str(b_frames)}, **settings)


def has_misplaced_stamps(path):
    with av.open(path) as container:
        stamps = sorted(packet.pts for packet in container.demux(video=0) if packet.pts is not None)
    return np.diff(stamps).max() > 3600


@pytest.mark.parametrize("b_frames", [0, 2])
def test_misplaced_stamps_are_neither_damage_nor_drift(tmp_path, b_frames):
    paths = [small_pictures(tmp_path / f"{seed}.mpg", seed, b_frames) for seed in range(5)]
    assert any(map(has_misplaced_stamps, paths))
    for video in map(Video.open, paths):
        assert (video.warnings, video.info.duration) == ([], 14.4)
        assert video.index.times == pytest.approx(np.arange(360) / 25)


def test_misplaced_stamps_do_not_break_up_the_sound(tmp_path):
    paths = (small_pictures(tmp_path / "a.mpg", seed, 0, tones=[Tone(440, "mono")]) for seed in range(20))
    with open_tracks(Video.open(next(filter(has_misplaced_stamps, paths))), range(360), None, pytest.fail) as (track,):
        samples = np.concatenate(list(track.read_until(14)))[4800:, 0].astype(float)
    assert np.abs(np.diff(samples)).max() < 0.08 * samples.max()  # a sample of 440 Hz moves by 0.058 at most


def test_a_lost_pack_is_still_reported(tmp_path):
    data = small_pictures(tmp_path / "a.mpg", 4, 0).read_bytes()
    (tmp_path / "a.mpg").write_bytes(data[: 5 * 2048] + data[6 * 2048 :])
    video = Video.open(tmp_path / "a.mpg")
    assert len(video.index) < 360 and video.index.damaged
    assert video.info.duration == pytest.approx(14.4, abs=0.05)


@pytest.mark.parametrize(
    ("offsets", "kept"),
    [
        ({20: 1, 30: 0}, {}),
        ({20: -2, 30: 1, 40: 0}, {}),
        ({50: 1}, {}),  # in the last pack
        ({20: 1}, {20: 1}),
        ({50: 10}, {50: 10}),
        ({10: 3, 30: 4, 40: 3}, {10: 3}),
    ],
)
def test_only_steps_that_last_are_believed(offsets, kept):
    def stamps(steps):
        return np.array([n + next((steps[at] for at in reversed(steps) if at <= n), 0) for n in range(60)]) / 25

    packets = np.zeros(60, timing.PACKET_TIMES)
    packets["stamp"], packets["duration"], packets["stamped"][::10] = stamps(offsets), 1 / 25, True
    assert timing.frame_stamps(packets, np.arange(60), "mpeg") == pytest.approx(stamps(kept))
