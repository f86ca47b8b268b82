import numpy as np
import pytest

import vopkit
from tests.scenes import Scene, Sprite, one_object, overlap
from vopkit.media.video.video import Video
from vopkit.tracking.trackers.yang_park.tracker import PaperTracker


def follow(video, plane, tracker):
    frames = Video.open(video).frames()
    return {tracked.frame: tracked for tracked in tracker.follow(next(frames), plane, frames, [])}


def test_a_rigid_object_is_kept_across_gops(crossing, tmp_path):
    package = vopkit.transcode(crossing.video, tmp_path, mask=crossing.mask, tracker="paper", outputs="alpha")
    assert crossing.scene.overlaps(package).min() >= 0.9
    assert package.manifest["warnings"] == []


def test_reverse_compensation_is_what_carries_it_over_an_i_frame(tmp_path):
    scene = Scene([Sprite(1, lambda n: (50 + 20 * n, 96), (40, 40))], frames=18, size=(480, 192))
    video = scene.write(tmp_path / "in.mpg")
    i_frame = Video.open(video).index.picture_types.index("I", 1)

    def overlaps(**options):
        tracked = follow(video, scene.plane(0), PaperTracker(**options))
        return [overlap(tracked[n].labels > 0, scene.plane(n) > 0) for n in (i_frame - 1, i_frame)]

    assert min(overlaps()) > 0.9
    before, at = overlaps(reverse_compensation=False)
    assert before > 0.85
    assert at < 0.7


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("in.mpg", {"codec": "mpeg1video"}),
        ("in.mpg", {"b_frames": 0}),
        ("in.mpg", {"gop": 1, "b_frames": 0}),
        ("in.mp4", {"codec": "libx264"}),
    ],
)
def test_it_follows_whatever_vectors_there_are(crossing, tmp_path, name, encoding):
    video = crossing.scene.write(tmp_path / name, **encoding)
    package = vopkit.transcode(video, tmp_path / "out", mask=crossing.mask, tracker="paper", outputs="alpha")
    assert crossing.scene.overlaps(package).mean() >= 0.88


def test_several_objects_share_a_plane(tmp_path):
    sprites = [Sprite(2, lambda n: (60 + 3 * n, 50)), Sprite(9, lambda n: (260 - 3 * n, 140), colour=(150, 190, 250))]
    scene = Scene(sprites, frames=20)
    video, mask = scene.write(tmp_path / "in.mpg"), scene.write_mask(tmp_path / "0.png")
    package = vopkit.transcode(video, tmp_path / "out", mask=mask, tracker="paper", outputs="alpha")
    assert min(scene.overlaps(package, 2).min(), scene.overlaps(package, 9).min()) >= 0.88


def test_it_meets_the_stop_condition_when_the_object_breaks_up(tmp_path):
    halves = [
        Sprite(1, lambda n, side=side: (160 + side * (12 + 14 * (n >= 6)), 96), (12, 40), seed=2 + side)
        for side in (-1, 1)
    ]
    scene = Scene(halves, frames=10)
    tracked = follow(scene.write(tmp_path / "in.mpg", b_frames=0), scene.plane(0), PaperTracker())
    assert min(n for n in tracked if tracked[n].stopped == [1]) == 6


@pytest.mark.parametrize(
    "prompt",
    [
        {"box": [16, 46, 88, 68]},
        {"polygon": [[60 + 40 * np.cos(a), 80 + 30 * np.sin(a)] for a in np.arange(0, 6.28, 0.3)]},
    ],
    ids=["box", "polygon"],
)
def test_an_object_can_be_defined_without_a_mask(crossing, tmp_path, prompt):
    package = vopkit.transcode(crossing.video, tmp_path, spec=one_object(prompt), tracker="paper", end=3)
    assert crossing.scene.overlaps(package).min() >= 0.88


def test_a_point_switches_its_region_off(crossing, tmp_path):
    spec = one_object({"box": [16, 46, 88, 68], "exclude": [[60, 80]]})
    plane = vopkit.transcode(crossing.video, tmp_path, spec=spec, tracker="paper", end=1).alpha(0)
    assert plane.any()
    assert not plane[80, 60]
