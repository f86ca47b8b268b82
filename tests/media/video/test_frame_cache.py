from contextlib import closing

import numpy as np
import pytest

from vopkit.media.sample import write_mpeg
from vopkit.media.video import frame_cache
from vopkit.media.video.video import Video

FRAMES = 240


@pytest.fixture(scope="module", params=[15, 1], ids=["long GOPs", "intra only"])
def path(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("browser") / "pan.ts"
    scene = np.random.default_rng(0).integers(0, 256, (12, 80, 3), np.uint8).repeat(4, 0).repeat(4, 1)
    write_mpeg(path, (scene[:, n : n + 64] for n in range(FRAMES)), gop=request.param)
    return path


def seeks_for(path, order):
    """Checks every frame on the way."""
    video, seeks = Video.open(path), []
    truth, frames = [frame.luma for frame in video.frames()], video.frames
    video.frames = lambda start: seeks.append(start) or frames(start)
    with closing(frame_cache.FrameCache(video)) as frames_by_number:
        for number in order:
            frame = frames_by_number.frame(number)
            assert (frame.index, np.array_equal(frame.luma, truth[number])) == (number, True)
    return len(seeks)


def test_playback_seeks_once_though_requests_overtake_each_other(path):
    assert seeks_for(path, [0] + [n ^ 3 for n in range(FRAMES)]) == 1


def test_two_viewers_keep_their_places(path):
    assert seeks_for(path, [n + offset for n in range(100) for offset in (0, 130)]) == 2


def test_stepping_backwards_seeks_rarely(path):
    assert seeks_for(path, reversed(range(FRAMES))) <= FRAMES // 15 + 1


def test_any_order_is_exact_when_little_can_be_kept(path, monkeypatch):
    monkeypatch.setattr(frame_cache, "_MOST_KEPT_BYTES", 1)
    assert seeks_for(path, [*np.random.default_rng(1).integers(0, FRAMES, 40).tolist(), 50, 49, 48, 0, 50]) > 30
