from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np
import pytest
from safetensors.numpy import load_file

from tests.scenes import Scene, Sprite, overlap, texture
from vopkit.media.frame import VECTOR, Frame
from vopkit.media.masks import read_mask
from vopkit.media.video import Video
from vopkit.pipeline.model import find_model
from vopkit.tracking.network import Network
from vopkit.tracking.prompts.by_colour import segment
from vopkit.tracking.tracker import Prompt


def frame_of(rgb):
    luma, cr, cb = cv2.split(cv2.cvtColor(rgb, cv2.COLOR_RGB2YCrCb))
    return Frame(0, "I", luma, cb[::2, ::2].copy(), cr[::2, ::2].copy(), np.zeros(0, VECTOR))


RGB, PLANE = Scene([Sprite(1, lambda n: (90, 90)), Sprite(2, lambda n: (230, 100), colour=(90, 110, 230))]).render(0)
FRAME, ORANGE, BLUE, NOTHING = frame_of(RGB), PLANE == 1, PLANE == 2, np.zeros(PLANE.shape, bool)
BOX = (50, 60, 80, 60)


@pytest.fixture(scope="module")
def features():
    return Network(load_file(find_model()), 1)


@pytest.fixture(params=["colour", "features"])
def network(request):
    return request.getfixturevalue("features") if request.param == "features" else None


@pytest.mark.parametrize("box", [BOX, (40, 50, 100, 80)], ids=["tight", "loose"])
def test_a_box_gives_its_object_whatever_the_prior(network, box):
    assert overlap(segment(FRAME, Prompt(box), BLUE, network), ORANGE) > 0.9


def test_one_click_gives_the_whole_object_and_no_other(network):
    assert overlap(segment(FRAME, Prompt(include=[(105.5, 80.2)]), NOTHING, network), ORANGE) > 0.9


def test_clicks_on_two_objects_give_both(network):
    assert overlap(segment(FRAME, Prompt(include=[(90, 90), (230, 100)]), NOTHING, network), PLANE > 0) > 0.85


def test_a_click_takes_one_of_two_objects_out_of_a_box(network):
    mask = segment(FRAME, Prompt((50, 60, 220, 70), exclude=[(230, 100)]), NOTHING, network)
    assert overlap(mask, ORANGE) > 0.8


def test_a_click_beyond_the_box_adds_to_its_object(network):
    mask = segment(FRAME, Prompt(BOX, include=[(230, 100)]), NOTHING, network)
    assert mask[ORANGE].mean() > 0.9
    assert mask[BLUE].mean() > 0.5


def test_a_click_restores_a_missing_part_and_leaves_the_rest(network):
    prior = ORANGE.copy()
    prior[:, 108:] = prior[85:95, 55:65] = False
    given = prior.copy()
    mask = segment(FRAME, Prompt(include=[(118, 90)]), prior, network)
    assert overlap(mask[:, 108:], ORANGE[:, 108:]) > 0.8
    assert np.array_equal(mask[:, :100], given[:, :100])
    assert np.array_equal(prior, given)


def test_a_click_removes_a_spill(network):
    prior = ORANGE.copy()
    prior[80:100, 120:155] = True
    mask = segment(FRAME, Prompt(exclude=[(145, 90)]), prior, network)
    assert overlap(mask, ORANGE) > 0.95 > overlap(prior, ORANGE)


def test_points_that_agree_with_the_prior_change_nothing():
    assert np.array_equal(segment(FRAME, Prompt(include=[(90, 90)], exclude=[(5, 5)]), ORANGE, None), ORANGE)


def test_a_box_in_a_flat_picture_is_taken_as_it_is(network):
    mask = segment(frame_of(np.full_like(RGB, 120)), Prompt(BOX), NOTHING, network)
    assert cv2.boundingRect(mask.view(np.uint8)) == BOX
    assert mask.sum() == 80 * 60


@pytest.mark.parametrize("box", [(0, 0, 100, 80), (0, 0, 90, 70)], ids=["whole frame", "corner"])
def test_a_box_may_reach_the_edges(network, box):
    window = np.s_[50:130, 40:140]
    assert overlap(segment(frame_of(RGB[window]), Prompt(box), NOTHING[window], network), ORANGE[window]) > 0.85


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [(1, 1), (2, 3), (16, 16), (400, 6), (97, 65)])
@pytest.mark.parametrize("contrast", [0, 40])
def test_any_points_are_honoured(size, contrast):
    random, (width, height) = np.random.default_rng(size), size
    frame = frame_of(texture(1, size, (120, 120, 120), contrast))
    for box, prior_share in [(None, 0), (None, 0.5), ((0, 0, *size), 0), ((width / 2, height / 2, 0.3, 0.3), 0)]:
        rows, columns = np.divmod(random.permutation(width * height)[:4], width)
        points = list(zip(columns + 0.9, rows + 0.9, strict=True))
        mask = segment(frame, Prompt(box, None, points[:2], points[2:]), random.random(size[::-1]) < prior_share, None)
        assert mask.shape == (height, width)
        assert mask[rows, columns].tolist() == [True, True, False, False][: len(points)]


def test_further_clicks_reuse_the_features_on_any_thread(features):
    class Counting:
        calls = 0

        def describe(self, rgb, chosen):
            self.calls += 1
            return features.describe(rgb, chosen)

    counting, prompt = Counting(), Prompt(BOX, include=[(52, 62)], exclude=[(90, 90)])
    first = segment(FRAME, prompt, NOTHING, counting)
    segment(FRAME, Prompt(BOX, exclude=[(70, 90)]), NOTHING, counting)
    with ThreadPoolExecutor(3) as pool:
        again = list(pool.map(lambda _: segment(FRAME, prompt, NOTHING, counting), range(3)))
    assert counting.calls == 1
    assert all(np.array_equal(mask, first) for mask in again)


@pytest.mark.parametrize("name", ["bear", "hockey"])
def test_a_box_on_real_footage(footage, features, name):
    clip = footage / "clips" / "moving" / name
    frame, true = Video.open(clip / "video.mpg").frame(0), read_mask(clip / "masks" / "000000.png") > 0
    prompt = Prompt(cv2.boundingRect(true.view(np.uint8)))
    assert overlap(segment(frame, prompt, np.zeros_like(true), features), true) > 0.8
