"""What is particular to `balanced` and `best`. test_presets.py has what every tracker must do."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from safetensors.numpy import load_file

import vopkit
from benchmarks.scores import score_clip
from tests.scenes import Scene, Sprite, one_object, overlap
from vopkit.media.masks.reading import MaskFolder
from vopkit.media.video.video import Video
from vopkit.models.registry import SAM2, find_model
from vopkit.models.sam2.network import Sam2
from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import View
from vopkit.tracking.presets import TRACKERS
from vopkit.tracking.protocol import Example
from vopkit.tracking.scores import ScoreMap
from vopkit.tracking.trackers.sam2 import tracker as tracker_module
from vopkit.tracking.trackers.sam2.budget import work_for
from vopkit.tracking.trackers.sam2.crops import CropPlan, Grid, SearchRegion
from vopkit.tracking.trackers.sam2.tracker import Sam2Tracker

BALANCED, SHAPE = TRACKERS["balanced"].preset, (480, 854)


@pytest.fixture(scope="module")
def weights():
    return load_file(find_model(SAM2))


@pytest.fixture(scope="module")
def network(weights):
    return Sam2(weights, 1)


def follow(network, scene, path):
    frames, labels = Video.open(scene.write(path)).frames(), scene.plane(0)
    start = next(frames)
    examples = [Example(i, 0, lambda: (start, labels)) for i in range(1, labels.max() + 1)]
    return list(Sam2Tracker(BALANCED, network).follow(start, labels, frames, examples))


def transcode(scene, folder, **options):
    spec = one_object(scene.prompt(0))
    return vopkit.transcode(scene.write(folder / "in.mpg"), folder / "out", spec=spec, outputs="alpha", **options)


@pytest.mark.parametrize("box", [(300, 150, 500, 330), (0, 0, 90, 400), (0, 0, 854, 480), (840, 470, 854, 480)])
def test_a_mask_survives_the_way_into_a_foveated_crop_and_back(box):
    box, mask = Window(*box), np.zeros(SHAPE, np.uint8)
    cv2.ellipse(mask, (box.corners.mean(axis=0), (box.width, box.height), 0), 1, cv2.FILLED)
    scores = ScoreMap.of_mask(mask > 0, Window.whole(SHAPE))
    grid = Grid.foveated(SearchRegion.around(scores.hull(), SHAPE, 100), SHAPE)
    logits = 8 * cv2.resize(grid.mask(scores), None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA) - 4
    assert overlap(grid.score_map(2 * logits).on(scores.view) > 0, mask > 0) > 0.95
    assert grid.window == grid.window.padded(0, SHAPE)


def test_a_crop_sees_far_beyond_its_object_in_few_tiles():
    box = Window(350, 170, 500, 320)
    region = SearchRegion.around(box.corners, SHAPE, 80)
    grid = Grid.foveated(region, SHAPE)
    assert grid.window.width > 2.2 * box.width
    assert np.ptp(grid.from_frame(*box.corners.T)[0]) > 0.6 * len(grid.x)
    assert CropPlan({1: region}, SHAPE).cost == pytest.approx(80, rel=0.2)


def test_objects_side_by_side_share_the_encoder_and_distant_ones_do_not():
    def cost(*lefts):
        regions = [SearchRegion.around(Window(left, 150, left + 80, 330).corners, SHAPE, 80) for left in lefts]
        return CropPlan(dict(enumerate(regions)), SHAPE).cost

    assert cost(200, 240) < 0.85 * (cost(200) + cost(240))
    assert cost(150, 600) == cost(150) + cost(600)


@pytest.mark.parametrize("objects", [1, 5])
def test_the_encoder_keeps_to_its_budget_in_a_busy_scene(network, tmp_path, monkeypatch, objects):
    def wander(i):
        return lambda n: (60 + 100 * i + 25 * np.sin(n * 0.9 + i), 96 + 45 * np.sin(n * 0.6 + 2 * i))

    colours = [(225, 150, 70), (90, 120, 240), (230, 230, 220), (210, 60, 170), (200, 210, 40)]
    sprites = [Sprite(i + 1, wander(i), (30, 24), colours[i], i) for i in range(objects)]
    scene, tiles, encode = Scene(sprites, frames=25, size=(528, 192)), [], network.encode_image
    monkeypatch.setattr(network, "encode_image", lambda rgb, chosen: tiles.append(len(chosen)) or encode(rgb, chosen))
    tracked = follow(network, scene, tmp_path / "in.mpg")
    assert np.mean([overlap(t.labels == i, scene.plane(t.frame) == i) for t in tracked for i in (1, objects)]) > 0.8
    at_the_ends = 2 * BALANCED.most_tiles  # the prompt, the last frame, and what is still owed
    assert sum(tiles) < work_for(objects) * (BALANCED.budget * len(tracked) + at_the_ends)


def test_the_masks_do_not_depend_on_the_number_of_threads(weights, network, tmp_path):
    one, three = (follow(each, Scene(frames=12), tmp_path / "in.mpg") for each in (network, Sam2(weights, 3)))
    assert np.array_equal([item.labels for item in one], [item.labels for item in three])


def test_the_soft_scores_come_with_the_labels(network, tmp_path):
    for tracked in follow(network, Scene(frames=6), tmp_path / "in.mpg"):
        logits = tracked.scores[1].on(View.exact(Window.whole(tracked.labels.shape)))
        assert overlap(logits > 0, tracked.labels == 1) > 0.97
        assert len(np.unique(logits.round(1))) > 30


def test_a_segment_is_named_after_the_preset_and_the_model(network, monkeypatch):
    identities = {Sam2Tracker(preset, network).identity for preset in (BALANCED, replace(BALANCED, budget=3))}
    monkeypatch.setattr(tracker_module, "SAM2", replace(SAM2, sha256="0" * 64))
    assert len(identities | {Sam2Tracker(BALANCED, network).identity}) == 3


def test_a_segment_boundary_does_not_show(tmp_path, monkeypatch):
    monkeypatch.setattr("vopkit.pipeline.propagation.sweeps.LONGEST_SEGMENT", 7)
    scene = Scene(frames=30)
    package = transcode(scene, tmp_path)
    assert scene.overlaps(package).min() > 0.93
    assert package.manifest["checks"] == package.manifest["events"] == []


def test_an_object_that_is_hidden_at_a_segment_boundary_is_found_and_not_its_twin(tmp_path, monkeypatch):
    monkeypatch.setattr("vopkit.pipeline.propagation.sweeps.LONGEST_SEGMENT", 14)
    wall = Sprite(0, lambda n: (160, 60), (55, 60), (90, 90, 200), seed=5)
    twin = Sprite(0, lambda n: (60 + n, 155), (24, 24))
    scene = Scene([Sprite(1, lambda n: (50 + 8 * n, 60), (24, 24)), wall, twin], frames=30)
    package = transcode(scene, tmp_path)
    assert not package.alpha(14).any()
    assert not any(package.alpha(n)[125:].any() for n in package.frames)
    assert scene.overlaps(package)[24:].min() > 0.85


def test_a_twin_that_comes_up_to_the_object_is_not_taken_in(tmp_path):
    twin = Sprite(0, lambda n: (max(330 - 12 * n, 178), 104))
    scene = Scene([Sprite(1, lambda n: (100, 92)), twin], frames=30)
    assert scene.overlaps(transcode(scene, tmp_path)).min() > 0.85


@pytest.mark.parametrize("tracker", ["balanced", "best"])
@pytest.mark.parametrize(("radius", "speed"), [(2, 3), (4, 7)])
def test_a_tiny_object_is_followed_in_every_frame(tmp_path, tracker, radius, speed):
    ball = Sprite(1, lambda n: (30 + speed * n, 90 + 25 * np.sin(n / 4)), (radius + 1, radius + 1), (250, 250, 250))
    scene = Scene([ball], frames=24)
    assert scene.overlaps(transcode(scene, tmp_path, tracker=tracker)).min() > 0.4


def test_each_dog_keeps_its_id(footage, tmp_path):
    clip = footage / "clips/several/dogs-jump"
    package = vopkit.transcode(clip / "video.mpg", tmp_path, mask=clip / "masks/000000.png", outputs="alpha")
    found, true = [package.alpha(n) for n in package.frames], list(MaskFolder(clip / "masks"))
    for i in (1, 2, 3):
        assert np.mean(score_clip(*([labels == i for labels in maps] for maps in (found, true)))) > 0.7


def test_a_person_keeps_her_legs_and_shoes(footage, tmp_path):
    clip = footage / "clips/moving/lucia"
    true = [labels > 0 for labels in MaskFolder(clip / "masks")]
    box = cv2.boundingRect(true[20].view(np.uint8))
    package = vopkit.transcode(clip / "video.mpg", tmp_path, box=box, frame=20, start=20, end=49, outputs="alpha")
    for n in range(36, 49):
        _, top, _, height = cv2.boundingRect(true[n].view(np.uint8))
        legs = np.s_[top + 3 * height // 4 :]
        assert overlap(package.alpha(n) > 0, true[n]) > 0.85
        assert overlap(package.alpha(n)[legs] > 0, true[n][legs]) > 0.5
