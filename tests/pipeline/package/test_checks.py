"""The manifest's checks, on label maps that are drawn here and on made clips."""

from contextlib import closing

import cv2
import numpy as np
import pytest

import vopkit
from benchmarks.checks import flagged_shares
from tests.scenes import Scene, Sprite, mask_prompt, one_object
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.pipeline.package.checks import find_checks
from vopkit.pipeline.propagation.mask_store import MaskStore, StoredLabelMap

WIDTH, HEIGHT = 320, 192
BODY, SECOND = (1, 100, 60, 40, 60), (1, 140, 60, 40, 60)  # id, x, y, width, height


def draw(boxes):
    plane = np.zeros((HEIGHT, WIDTH), np.uint8)
    for object_id, *box in boxes:
        cv2.rectangle(plane, [round(number) for number in box], object_id, cv2.FILLED)
    return plane


def checks_of(boxes, frames=40, prompts=None, shots=None, confidence=lambda n: 1.0):
    """`boxes` gives each frame's rectangles, and the later ones are in front."""
    ids = set()
    with closing(MaskStore(":memory:")) as store:
        for n in range(frames):
            stored = StoredLabelMap.pack(n, draw(boxes(n)), {1: confidence(n)}, [])
            store.put(stored)
            ids.update(stored.confidence)
        found = find_checks(store, shots or [range(frames)], {i: prompts or [0] for i in ids}, (WIDTH, HEIGHT))
    return [(check.object, check.reason, check.first, check.last) for check in found]


ORDINARY = {
    "a swinging limb": lambda n: [BODY, (1, 140, 70, 1 + 35 * abs(np.sin(n / 2)), 20)],
    "a steady approach": lambda n: [(1, 20, 20, 20 * 1.05**n, 20 * 1.05**n)],
    "an approach that stops": lambda n: [(1, 20, 20, 20 * 1.05 ** min(n, 20), 20 * 1.05 ** min(n, 20))],
    "specks": lambda n: [BODY, *[(1, 200 + 9 * k, 20, 4, 4) for k in range(n % 7)]],
    "a tiny object that flickers": lambda n: [(1, 50, 50, 2 + 2 * (n % 2), 2)],
    "leaving": lambda n: [(1, 200 + 9 * n, 60, 40, 60)],
    "leaving at the top": lambda n: [(1, 100, 40 - 12 * n, 40, 60)],
    "entering": lambda n: [(1, -38 + 9 * n / 2, 60, 40, 60)],
    "a rider and a horse": lambda n: [(1, 20 + 3 * n, 90, 90, 50), (2, 50 + 3 * n, 50 + 4 * np.sin(n), 25, 55)],
    "two that meet": lambda n: [BODY, (2, max(200 - 4 * n, 140), 60, 40, 60)],
    "two pieces from the start": lambda n: [BODY, (1, 200, 60, 20, 20)],
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_motion_is_not_listed(name):
    assert checks_of(ORDINARY[name]) == []


@pytest.mark.parametrize("wrong", [[BODY, SECOND], [(1, 100, 60, 40, 20)]], ids=["a second person", "a collapse"])
def test_a_jump_is_listed_for_as_long_as_it_lasts_and_the_way_back_is_not(wrong):
    assert checks_of(lambda n: wrong if 10 <= n < 25 else [BODY]) == [(1, "area_jump", 10, 24)]


def test_a_jump_that_is_blended_over_several_frames_is_listed():
    assert checks_of(lambda n: [(1, 100, 60, 40 + 8 * np.clip(n - 10, 0, 5), 60)]) == [(1, "area_jump", 14, 39)]


def test_a_collapse_at_the_edge_is_not_taken_for_leaving():
    assert checks_of(lambda n: [(1, 100, 92 if n < 10 else 162, 40, 100)]) == [(1, "area_jump", 10, 39)]


def test_a_lasting_change_becomes_the_usual_state():
    assert checks_of(lambda n: [BODY, SECOND][: 1 + (n >= 10)], frames=150) == [(1, "area_jump", 10, 109)]


def test_coming_out_from_behind_something_is_no_jump():
    def boxes(n):
        return [] if 10 <= n < 15 else [(1, 100, 60, min(8 * (n - 14), 40) if n >= 15 else 40, 60)]

    assert checks_of(boxes) == [(1, "loss", 10, 14)]


def test_a_prompt_is_no_jump_and_ends_one():
    def boxes(n):
        return [BODY, SECOND][: 1 + (n >= 10)]

    assert checks_of(boxes, prompts=[0, 10]) == []
    assert checks_of(boxes, prompts=[0, 20]) == [(1, "area_jump", 10, 19)]


def test_before_the_first_prompt_the_fault_lies_on_the_earlier_side():
    assert checks_of(lambda n: [BODY, SECOND][: 1 + (n < 10)], prompts=[30]) == [(1, "area_jump", 0, 9)]


def test_a_new_island_is_listed_while_it_is_there():
    assert checks_of(lambda n: [BODY, (1, 200, 20, 20, 20)][: 1 + (12 <= n < 20)]) == [(1, "new_island", 12, 19)]


def test_an_object_that_another_passes_over_is_listed_until_they_part():
    [(object_id, reason, first, last)] = checks_of(lambda n: [BODY, (2, 30 + 4 * n, 50, 40, 30)])
    assert (object_id, reason) == (1, "overlap")
    assert (first, last) == (17, 27)


def test_a_loss_lasts_until_the_object_is_found_or_said_to_be_gone():
    assert checks_of(lambda n: [] if 10 <= n < 20 else [BODY]) == [(1, "loss", 10, 19)]
    assert checks_of(lambda n: [BODY][: n < 10], prompts=[0, 15]) == [(1, "loss", 10, 14)]
    assert checks_of(lambda n: [BODY][: n < 10], prompts=[0, 10]) == []
    assert checks_of(lambda n: [BODY][: n < 10], frames=300) == [(1, "loss", 10, 259)]


def test_nothing_is_concluded_across_a_cut():
    shots = [range(20), range(20, 40)]
    assert checks_of(lambda n: [BODY][: n < 20], shots=shots) == []
    assert checks_of(lambda n: [BODY, SECOND][: 1 + (n >= 20)], shots=shots) == []


def test_low_confidence_is_listed_with_short_gaps_bridged():
    found = checks_of(lambda n: [BODY], confidence=lambda n: 0.49 if n in (5, 6, 9, 30) else 0.5)
    assert found == [(1, "low_confidence", 5, 9), (1, "low_confidence", 30, 30)]


def test_a_large_object_is_measured_roughly_and_a_thin_one_at_all():
    plane = np.zeros((1080, 1920), np.uint8)
    plane[100:900, 100:700] = plane[100:300, 1000:1300] = 1
    plane[100:900, 700:800] = 2
    plane[np.arange(1000, 1080), np.arange(1840, 1920)[::-1]] = plane[0, 1919] = 3
    large, _, thin = StoredLabelMap.pack(0, plane, {}, []).objects
    assert large.islands == pytest.approx([200 * 300], rel=0.1)
    assert dict(large.borders) == pytest.approx({2: 800}, rel=0.1)
    assert (thin.area, thin.borders) == (81, ())


def test_a_package_of_ready_masks_lists_the_wrong_ones(tmp_path):
    scene = Scene([Sprite(1, lambda n: (60 + 4 * n, 80))], frames=16)
    truth = [scene.plane(n) for n in range(scene.frames)]
    (tmp_path / "masks").mkdir()
    for n, plane in enumerate(truth):
        mask = plane | draw([(1, 60 + 4 * n, 80, 90, 90)]) if 6 <= n < 11 else plane
        (tmp_path / f"masks/{n:06d}.png").write_bytes(encode_label_map(mask))
    video = scene.write(tmp_path / "in.mpg")
    package = vopkit.transcode(video, tmp_path / "out", alpha=tmp_path / "masks", outputs="alpha")
    assert package.manifest["checks"] == [{"object": 1, "first": 6, "last": 10, "reason": "area_jump"}]
    assert +flagged_shares(package, truth) == {"wrong": 5, "wrong flagged": 5, "wrong area_jump": 5, "right": 11}


def test_a_tracked_object_is_listed_only_once_it_has_vanished(tmp_path):
    scene = Scene([Sprite(1, lambda n: (60 + 4 * n, 80 if n < 12 else -99))], frames=18)
    spec = one_object(mask_prompt(0, scene.plane(0)), tracker="fast", outputs=["alpha"])
    checks = vopkit.transcode(scene.write(tmp_path / "in.mpg"), tmp_path / "out", spec=spec).manifest["checks"]
    assert {n for check in checks for n in range(check["first"], check["last"] + 1)} == set(range(12, 18))
