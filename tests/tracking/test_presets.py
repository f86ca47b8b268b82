"""What users expect of a tracker, on made clips."""

import json

import cv2
import numpy as np
import pytest

import vopkit
from tests.scenes import Scene, Sprite, mask_prompt, one_object, overlap
from vopkit.media.sample import write_mpeg

AWAY = (-500, -500)


@pytest.fixture(params=["fast", "balanced"])
def track(request, tmp_path):
    def run(video, *prompts, spec=None, **encoding):
        if isinstance(video, Scene):
            prompts, video = prompts or [video.prompt(0)], video.write(tmp_path / "in.mpg", **encoding)
        spec = spec or one_object(*prompts)
        return vopkit.transcode(video, tmp_path / "out", spec=spec, tracker=request.param, outputs="alpha")

    return run


def events(package):
    return [(event["kind"], event["frame"]) for event in package.manifest["events"]]


def confidences(package):
    lines = (package.path / "frames.jsonl").read_text().splitlines()
    return np.array([sum(item["confidence"] for item in json.loads(line)["objects"]) for line in lines])


def test_an_object_is_followed_both_ways_from_its_prompt(crossing, track):
    package = track(crossing.video, crossing.scene.prompt(20))
    assert crossing.scene.overlaps(package).min() > 0.92
    assert confidences(package).min() > 0.7
    assert not events(package) + package.manifest["warnings"]


def test_best_follows_an_object_from_a_box(crossing, tmp_path):
    package = vopkit.transcode(crossing.video, tmp_path, box=(18, 48, 84, 64), tracker="best", outputs="alpha", end=5)
    assert crossing.scene.overlaps(package).min() > 0.92


def test_the_same_job_gives_the_same_planes(track):
    scene = Scene(frames=10)
    first, second = ([package.alpha(n) for n in package.frames] for package in map(track, (scene, scene)))
    assert np.array_equal(first, second)


@pytest.mark.parametrize("encoding", [{}, {"gop": 1, "b_frames": 0}], ids=["usual", "intra"])
def test_no_vector_is_not_read_as_no_motion(track, encoding):
    scene = Scene([Sprite(1, lambda n: (50 + 60 * n, 96))], frames=10, size=(704, 192))
    package = track(scene, **encoding)
    assert scene.overlaps(package).min() > 0.88
    assert all(cv2.connectedComponents((package.alpha(n) == 0).view(np.uint8))[0] == 2 for n in package.frames)


def test_an_object_that_leaves_is_lost_and_found_again(track):
    scene = Scene([Sprite(1, lambda n: (60 + 2 * n, 80) if n < 6 else AWAY if n < 14 else (280 - n, 120))], frames=26)
    package = track(scene)
    (lost, when_lost), (found, when_found) = events(package)
    assert (lost, found) == ("lost", "found")
    assert when_lost == 6
    assert 14 <= when_found <= 15
    assert not any(package.alpha(n).any() for n in range(6, 14))
    assert scene.overlaps(package)[15:].min() > 0.85


def test_an_object_comes_out_from_behind_another(track):
    wall = Sprite(0, lambda n: (160, 96), (55, 200), (90, 90, 200), seed=5)
    scene = Scene([Sprite(1, lambda n: (50 + 8 * n, 96), (24, 24)), wall], frames=30)
    package = track(scene)
    assert [kind for kind, _ in events(package)] == ["lost", "found"]
    assert not package.alpha(14).any()
    assert scene.overlaps(package)[24:].min() > 0.85


def test_a_lost_track_does_not_jump_to_a_look_alike(track):
    twin = Sprite(0, lambda n: (250 - n, 130))
    package = track(Scene([Sprite(1, lambda n: (90 - 12 * n, 60)), twin], frames=26))
    assert [kind for kind, _ in events(package)] == ["lost"]
    assert not any(package.alpha(n).any() for n in range(12, 26))


def test_look_alikes_that_pass_each_other_keep_their_ids(track):
    scene = Scene([Sprite(1, lambda n: (60 + 8 * n, 76)), Sprite(2, lambda n: (260 - 8 * n, 116))], frames=26)
    package = track(scene, spec={"objects": [{"id": i, "prompts": [scene.prompt(0, i)]} for i in (1, 2)]})
    assert min(scene.overlaps(package, i)[-4:].min() for i in (1, 2)) > 0.85


def test_objects_may_be_prompted_on_different_frames(track):
    sprites = [Sprite(3, lambda n: (60 + 3 * n, 50)), Sprite(8, lambda n: (260 - 3 * n, 140), colour=(150, 190, 250))]
    scene = Scene(sprites, frames=14)
    package = track(scene, spec={"objects": [{"id": i, "prompts": [scene.prompt(i, i)]} for i in (3, 8)]})
    assert min(scene.overlaps(package, i).min() for i in (3, 8)) > 0.9


def test_a_correction_is_binding_and_mends_the_frames_around_it(track):
    bag = Sprite(0, lambda n: (128 + 3 * n, 96), (26, 26), (200, 60, 180), seed=4)
    scene = Scene([bag, Sprite(1, lambda n: (70 + 3 * n, 96))], frames=22)
    with_bag = Scene([Sprite(1, bag.centre, bag.radii), scene.sprites[1]]).prompt(0)
    assert scene.overlaps(track(scene, with_bag))[10:].max() < 0.8
    overlaps = scene.overlaps(track(scene, with_bag, scene.prompt(14)))
    assert overlaps[14] == 1
    assert overlaps[10:].min() > 0.9


def test_an_empty_mask_says_that_the_object_is_not_there(track):
    scene = Scene(frames=16)
    package = track(scene, scene.prompt(0), mask_prompt(8, np.zeros(scene.size[::-1], bool)))
    assert package.alpha(3).any()
    assert not any(package.alpha(n).any() for n in range(8, 16))


def test_a_track_ends_at_a_cut(track, tmp_path):
    first, second = Scene(frames=12), Scene(frames=12, colour=(190, 190, 215), seed=7)
    write_mpeg(tmp_path / "cut.mpg", [*first.pictures(), *second.pictures()])
    package = track(tmp_path / "cut.mpg", first.prompt(0))
    assert events(package) == [("cut", 12)]
    assert [bool(package.alpha(n).any()) for n in package.frames] == [True] * 12 + [False] * 12


def test_the_mask_of_a_still_object_does_not_flicker(track, tmp_path):
    scene, random = Scene([Sprite(1, lambda n: (160, 96), colour=(85, 100, 70))]), np.random.default_rng(0)
    picture = scene.render(0)[0]
    write_mpeg(tmp_path / "still.mpg", (np.clip(random.normal(picture, 3), 0, 255).astype(np.uint8) for _ in range(32)))
    package = track(tmp_path / "still.mpg", scene.prompt(0))
    assert np.mean([overlap(package.alpha(n) > 0, package.alpha(n - 1) > 0) for n in range(1, 32)]) > 0.998
    assert scene.overlaps(package).min() > 0.95


def test_interlaced_video_gets_no_combed_outline(track, tmp_path):
    fields = Scene([Sprite(1, lambda n: (50 + 6 * n, 96))], frames=24)
    pictures = list(fields.pictures())
    for top, bottom in zip(pictures[::2], pictures[1::2], strict=True):
        top[1::2] = bottom[1::2]
    write_mpeg(tmp_path / "combed.mpg", pictures[::2], interlaced=True)
    package = track(tmp_path / "combed.mpg", fields.prompt(0))
    for n in range(1, 12):
        mask = package.alpha(n)
        assert np.count_nonzero((mask[1:-1] != mask[:-2]) & (mask[1:-1] != mask[2:])) <= 8
        assert overlap(mask > 0, fields.plane(2 * n) > 0) > 0.82


def test_confidence_falls_as_an_object_fades_into_the_background(track):
    class Fading(Scene):
        def render(self, n):
            picture, plane = super().render(n)
            share = np.clip((n - 6) / 10, 0, 1)
            return cv2.addWeighted(picture, 1 - share, Scene([]).render(n)[0], share, 0), plane

    confidence = confidences(track(Fading(frames=22)))
    assert confidence[:6].min() > 0.75
    assert confidence[-3:].max() < 0.5


@pytest.mark.parametrize("part", [np.s_[:], np.s_[5, 7], np.s_[10, :], np.s_[:, -1]], ids=["all", "dot", "row", "edge"])
def test_any_mask_can_be_tracked_in_a_tiny_video(track, part):
    mask = np.zeros((18, 34), bool)
    mask[part] = True
    package = track(Scene(frames=5, size=(34, 18)), mask_prompt(2, mask))
    assert np.array_equal(package.alpha(2) > 0, mask)
    assert len(package.frames) == 5


def test_the_presenter_is_not_followed_past_the_cut(footage, track):
    package = track(
        footage / "real-files/cable_480i_studio.ts",
        spec=one_object({"frame": 76, "box": [200, 40, 330, 440]}, start=76, end=96),
    )
    assert events(package) == [("cut", 88)]
    assert [bool(package.alpha(n).any()) for n in package.frames] == [True] * 12 + [False] * 8


def test_a_hockey_player_is_not_swapped_for_a_team_mate(footage, track):
    """Where the players' shirts are in the last frame is model-labelled."""
    last = track(footage / "real-files/hockey_422_480x270.ts", {"box": [329, 119, 12, 23]}).alpha(17)
    own, team_mates = last[126:133, 341:348], [last[115:120, 349:353], last[152:160, 342:349], last[160:168, 351:358]]
    assert own.mean() > 0.3
    assert not any(shirt.any() for shirt in team_mates)
