import cv2
import numpy as np
import pytest

from tests.scenes import Scene, Sprite, overlap, texture
from vopkit.media.frame import VECTOR, Frame
from vopkit.tracking.prompts.by_colour import segment
from vopkit.tracking.protocol import Prompt


def frame_of(rgb):
    luma, cr, cb = cv2.split(cv2.cvtColor(rgb, cv2.COLOR_RGB2YCrCb))
    return Frame(0, "I", luma, cb[::2, ::2].copy(), cr[::2, ::2].copy(), np.zeros(0, VECTOR))


RGB, PLANE = Scene([Sprite(1, lambda n: (90, 90)), Sprite(2, lambda n: (230, 100), colour=(90, 110, 230))]).render(0)
FRAME, ORANGE, BLUE, NOTHING = frame_of(RGB), PLANE == 1, PLANE == 2, np.zeros(PLANE.shape, bool)
BOX = (50, 60, 80, 60)


@pytest.mark.parametrize("box", [BOX, (40, 50, 100, 80)], ids=["tight", "loose"])
def test_a_box_gives_its_object_whatever_the_prior(box):
    assert overlap(segment(FRAME, Prompt(box), BLUE), ORANGE) > 0.9


def test_one_click_gives_the_whole_object_and_no_other():
    assert overlap(segment(FRAME, Prompt(include=[(105.5, 80.2)]), NOTHING), ORANGE) > 0.9


def test_clicks_on_two_objects_give_both():
    assert overlap(segment(FRAME, Prompt(include=[(90, 90), (230, 100)]), NOTHING), PLANE > 0) > 0.85


def test_a_click_takes_one_of_two_objects_out_of_a_box():
    mask = segment(FRAME, Prompt((50, 60, 220, 70), exclude=[(230, 100)]), NOTHING)
    assert overlap(mask, ORANGE) > 0.8


def test_a_click_beyond_the_box_adds_to_its_object():
    mask = segment(FRAME, Prompt(BOX, include=[(230, 100)]), NOTHING)
    assert mask[ORANGE].mean() > 0.9
    assert mask[BLUE].mean() > 0.5


def test_a_click_restores_a_missing_part_and_leaves_the_rest():
    prior = ORANGE.copy()
    prior[:, 108:] = prior[85:95, 55:65] = False
    given = prior.copy()
    mask = segment(FRAME, Prompt(include=[(118, 90)]), prior)
    assert overlap(mask[:, 108:], ORANGE[:, 108:]) > 0.8
    assert np.array_equal(mask[:, :100], given[:, :100])
    assert np.array_equal(prior, given)


def test_a_click_removes_a_spill():
    prior = ORANGE.copy()
    prior[80:100, 120:155] = True
    mask = segment(FRAME, Prompt(exclude=[(145, 90)]), prior)
    assert overlap(mask, ORANGE) > 0.95 > overlap(prior, ORANGE)


def test_a_scribble_of_a_thousand_points_gives_its_object_and_each_is_honoured():
    on, off = (np.argwhere(part)[:, ::-1] for part in (cv2.erode(ORANGE.view(np.uint8), np.ones((9, 9))), BLUE))
    prompt = Prompt(include=on[::3][:1000].tolist(), exclude=off[::4][:1000].tolist())
    mask = segment(FRAME, prompt, BLUE)
    assert overlap(mask, ORANGE) > 0.85
    assert all(mask[y, x] for x, y in prompt.include) and not any(mask[y, x] for x, y in prompt.exclude)


def test_points_that_agree_with_the_prior_change_nothing():
    assert np.array_equal(segment(FRAME, Prompt(include=[(90, 90)], exclude=[(5, 5)]), ORANGE), ORANGE)


def test_a_box_in_a_flat_picture_is_taken_as_it_is():
    mask = segment(frame_of(np.full_like(RGB, 120)), Prompt(BOX), NOTHING)
    assert cv2.boundingRect(mask.view(np.uint8)) == BOX
    assert mask.sum() == 80 * 60


@pytest.mark.parametrize("box", [(0, 0, 100, 80), (0, 0, 90, 70)], ids=["whole frame", "corner"])
def test_a_box_may_reach_the_edges(box):
    window = np.s_[50:130, 40:140]
    assert overlap(segment(frame_of(RGB[window]), Prompt(box), NOTHING[window]), ORANGE[window]) > 0.85


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [(1, 1), (2, 3), (16, 16), (400, 6), (97, 65)])
@pytest.mark.parametrize("contrast", [0, 40])
def test_any_points_are_honoured(size, contrast):
    random, (width, height) = np.random.default_rng(size), size
    frame = frame_of(texture(1, size, (120, 120, 120), contrast))
    for box, prior_share in [(None, 0), (None, 0.5), ((0, 0, *size), 0), ((width / 2, height / 2, 0.3, 0.3), 0)]:
        rows, columns = np.divmod(random.permutation(width * height)[:4], width)
        points = list(zip(columns + 0.9, rows + 0.9, strict=True))
        mask = segment(frame, Prompt(box, None, points[:2], points[2:]), random.random(size[::-1]) < prior_share)
        assert mask.shape == (height, width)
        assert mask[rows, columns].tolist() == [True, True, False, False][: len(points)]
