import numpy as np
import pytest

from tests.scenes import Scene, Sprite, overlap
from vopkit.media.sample import write_mpeg
from vopkit.media.video.video import Video
from vopkit.pipeline.propagation.tracker_choice import choose_tracker
from vopkit.tracking.cut_guard import follow_within_shot
from vopkit.tracking.protocol import Example

FIRST = Scene(frames=20)
SECOND = Scene([Sprite(1, FIRST.sprites[0].centre, colour=(215, 175, 150), seed=4)], colour=(60, 70, 150), seed=3)


def follow(tracker, pictures, path, *, guarded=True):
    """Through all the pictures, as if no cut had been found among them."""
    write_mpeg(path, pictures)
    frames, labels, tracker = Video.open(path).frames(), FIRST.plane(0), choose_tracker(tracker).tracker
    start = next(frames)
    arguments = start, labels, frames, [Example(1, 0, lambda: (start, labels))]
    return {t.frame: t for t in (follow_within_shot(tracker, *arguments) if guarded else tracker.follow(*arguments))}


@pytest.mark.parametrize("tracker", ["paper", "fast", "balanced"])
def test_a_track_stops_at_a_cut_that_was_missed(tracker, tmp_path):
    pictures = [(FIRST if n < 10 else SECOND).render(n)[0] for n in range(20)]
    tracked = follow(tracker, pictures, tmp_path / "video.mpg")
    assert [n for n, one in tracked.items() if one.labels.any()] == list(range(1, 10))
    assert any(one.stopped == [1] for one in tracked.values())


def test_a_tracker_alone_runs_on_over_that_cut(tmp_path):
    pictures = [(FIRST if n < 10 else SECOND).render(n)[0] for n in range(20)]
    assert follow("balanced", pictures, tmp_path / "video.mpg", guarded=False)[19].labels.any()


@pytest.mark.parametrize(
    "change",
    [
        lambda n, picture: picture if n < 8 else picture // 2,
        lambda n, picture: np.full_like(picture, 255) if n == 8 else picture,
        lambda n, picture: SECOND.render(n)[0][::-1] if n in (8, 9) else picture,
    ],
    ids=["the light is dimmed", "a flash", "something passes close"],
)
def test_a_track_outlasts_what_only_resembles_a_cut(change, tmp_path):
    tracked = follow("balanced", [change(n, FIRST.render(n)[0]) for n in range(20)], tmp_path / "video.mpg")
    assert overlap(tracked[19].labels > 0, FIRST.plane(19) > 0) > 0.8
