from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cv2
import numpy as np
import pytest
from safetensors.numpy import load_file

from tests.scenes import Scene, Sprite, overlap, texture
from vopkit.media.frame import VECTOR, Frame
from vopkit.media.masks.reading import read_mask
from vopkit.media.video.video import Video
from vopkit.models.registry import SAM2, find_model
from vopkit.models.sam2.network import Sam2
from vopkit.tracking.prompts.by_sam2 import Sam2Segmenter
from vopkit.tracking.protocol import Prompt


def frame_of(rgb):
    luma, cr, cb = cv2.split(cv2.cvtColor(rgb, cv2.COLOR_RGB2YCrCb))
    return Frame(0, "I", luma, cb[::2, ::2].copy(), cr[::2, ::2].copy(), np.zeros(0, VECTOR))


RGB, LABELS = Scene([Sprite(1, lambda n: (90, 90)), Sprite(2, lambda n: (230, 100), colour=(90, 110, 230))]).render(0)
FRAME, ORANGE, BLUE, NOTHING = frame_of(RGB), LABELS == 1, LABELS == 2, np.zeros(LABELS.shape, bool)
BOX, LOOSE_BOX = (50, 60, 80, 60), (40, 50, 100, 80)


class Counting:
    """The network, with a count of the pictures that it has encoded."""

    def __init__(self, network):
        self._network, self.decode, self.encoded = network, network.decode, 0

    def encode_image(self, rgb):
        self.encoded += 1
        return self._network.encode_image(rgb)


@pytest.fixture(scope="module")
def network():
    return Sam2(load_file(find_model(SAM2)), 1)


@pytest.fixture(scope="module")
def segmenter(network):
    return Sam2Segmenter(network)


@pytest.mark.parametrize("box", [BOX, LOOSE_BOX], ids=["tight", "loose"])
def test_a_box_gives_its_object_whatever_the_prior(segmenter, box):
    assert overlap(segmenter.define(FRAME, Prompt(box), BLUE), ORANGE) > 0.9


def test_one_click_gives_the_whole_object_and_no_other(segmenter):
    assert overlap(segmenter.define(FRAME, Prompt(include=[(105.5, 80.2)]), NOTHING), ORANGE) > 0.9


def test_clicks_on_two_objects_give_both(segmenter):
    assert overlap(segmenter.define(FRAME, Prompt(include=[(90, 90), (230, 100)]), NOTHING), LABELS > 0) > 0.85


def test_a_click_takes_one_of_two_objects_out_of_a_box(segmenter):
    assert overlap(segmenter.define(FRAME, Prompt((50, 60, 220, 70), exclude=[(230, 100)]), NOTHING), ORANGE) > 0.8


@pytest.mark.parametrize("x", [230, 180], ids=["beyond the crop", "partly in it"])
def test_a_click_beyond_the_box_adds_to_its_object(segmenter, x):
    rgb, labels = Scene([Sprite(1, lambda n: (90, 90)), Sprite(2, lambda n: (x, 100), colour=(90, 110, 230))]).render(0)
    mask = segmenter.define(frame_of(rgb), Prompt(BOX, include=[(x - 25, 100)]), NOTHING)
    assert overlap(mask, labels > 0) > 0.85


def test_a_click_restores_a_missing_part_and_leaves_the_rest(segmenter):
    prior = ORANGE.copy()
    prior[:, 108:] = prior[85:95, 55:65] = False
    given = prior.copy()
    mask = segmenter.define(FRAME, Prompt(include=[(118, 90)]), prior)
    assert overlap(mask[:, 108:], ORANGE[:, 108:]) > 0.8
    assert np.array_equal(mask[:, :100], given[:, :100])
    assert np.array_equal(prior, given)


def test_a_click_removes_a_spill_and_leaves_the_rest(segmenter):
    prior = ORANGE.copy()
    prior[80:100, 120:155] = True
    mask = segmenter.define(FRAME, Prompt(exclude=[(145, 90)]), prior)
    assert overlap(mask, ORANGE) > 0.95 > overlap(prior, ORANGE)
    assert np.array_equal(mask[:, :115], prior[:, :115])


def test_a_scribble_of_a_thousand_points_gives_its_object_and_each_is_honoured(segmenter):
    on, off = (np.argwhere(part)[:, ::-1] for part in (cv2.erode(ORANGE.view(np.uint8), np.ones((9, 9))), BLUE))
    prompt = Prompt(include=on[::3][:1000].tolist(), exclude=off[::4][:1000].tolist())
    mask = segmenter.define(FRAME, prompt, NOTHING)
    assert overlap(mask, ORANGE) > 0.85
    assert all(mask[y, x] for x, y in prompt.include) and not any(mask[y, x] for x, y in prompt.exclude)


def test_points_that_agree_with_the_prior_change_nothing(segmenter):
    assert np.array_equal(segmenter.define(FRAME, Prompt(include=[(90, 90)], exclude=[(5, 5)]), ORANGE), ORANGE)
    assert not segmenter.define(FRAME, Prompt(exclude=[(5, 5)]), NOTHING).any()


def test_of_two_points_on_one_pixel_the_one_to_exclude_wins(segmenter):
    assert not segmenter.define(FRAME, Prompt(BOX, include=[(90.2, 90)], exclude=[(90.7, 90)]), NOTHING)[90, 90]


def test_a_box_in_a_flat_picture_is_taken_as_it_is(segmenter):
    mask = segmenter.define(frame_of(np.full_like(RGB, 120)), Prompt(BOX), NOTHING)
    assert cv2.boundingRect(mask.view(np.uint8)) == BOX
    assert mask.sum() == 80 * 60


@pytest.mark.parametrize("box", [(0, 0, 100, 80), (0, 0, 90, 70)], ids=["whole frame", "corner"])
def test_a_box_may_reach_the_edges(segmenter, box):
    window = np.s_[50:130, 40:140]
    assert overlap(segmenter.define(frame_of(RGB[window]), Prompt(box), NOTHING[window]), ORANGE[window]) > 0.85


@pytest.mark.parametrize("prompt", [Prompt((396, 196, 8, 8)), Prompt(include=[(400, 200)])], ids=["box", "click"])
@pytest.mark.parametrize("size", [(854, 480), (1920, 1080)])
def test_a_tiny_object_is_found(segmenter, prompt, size):
    rgb, labels = Scene([Sprite(1, lambda n: (400, 200), radii=(3, 3))], size=size).render(0)
    assert overlap(segmenter.define(frame_of(rgb), prompt, labels > 1), labels == 1) > 0.4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [(1, 1), (2, 3), (16, 16), (400, 6), (97, 65)])
@pytest.mark.parametrize("contrast", [0, 40])
def test_any_points_are_honoured(segmenter, size, contrast):
    random, (width, height) = np.random.default_rng(size), size
    frame = frame_of(texture(1, size, (120, 120, 120), contrast))
    for box, prior_share in [(None, 0), (None, 0.5), ((0, 0, *size), 0), ((width / 2, height / 2, 0.3, 0.3), 0)]:
        rows, columns = np.divmod(random.permutation(width * height)[:4], width)
        points = list(zip(columns + 0.9, rows + 0.9, strict=True))
        mask = segmenter.define(
            frame, Prompt(box, None, points[:2], points[2:]), random.random(size[::-1]) < prior_share
        )
        assert mask.shape == (height, width)
        assert mask[rows, columns].tolist() == [True, True, False, False][: len(points)]


@pytest.mark.parametrize("first", [Prompt(LOOSE_BOX), Prompt(include=[(105, 80)])], ids=["box", "click"])
def test_further_clicks_encode_nothing_and_match_a_fresh_segmenter_on_any_thread(network, first):
    further = replace(first, include=[*first.include, (52, 62)], exclude=[(70, 90)])
    expected, counting = Sam2Segmenter(network).define(FRAME, further, NOTHING), Counting(network)
    segmenter = Sam2Segmenter(counting)
    segmenter.define(FRAME, first, NOTHING)[:] = False  # the caller owns the mask
    before = counting.encoded
    with ThreadPoolExecutor(3) as pool:
        masks = list(pool.map(lambda _: segmenter.define(frame_of(RGB), further, NOTHING), range(3)))
    assert counting.encoded == before
    assert all(np.array_equal(mask, expected) for mask in masks)


def test_a_click_on_the_mask_of_a_box_encodes_nothing(network):
    segmenter = Sam2Segmenter(counting := Counting(network))
    mask, before = segmenter.define(FRAME, Prompt(LOOSE_BOX), NOTHING), counting.encoded
    assert not segmenter.define(FRAME, Prompt(exclude=[(70, 90)]), mask)[90, 70]
    assert counting.encoded == before


def test_another_picture_with_the_same_number_is_not_taken_from_the_cache(segmenter):
    rgb, labels = Scene([Sprite(1, lambda n: (90, 90), radii=(25, 30))]).render(0)
    segmenter.define(FRAME, Prompt(BOX), NOTHING)
    assert overlap(segmenter.define(frame_of(rgb), Prompt(BOX), NOTHING), labels == 1) > 0.9


def test_a_blob_loses_its_wake_and_gains_its_still_part(segmenter):
    rough = ORANGE.copy()
    rough[112:], rough[80:100, 35:60] = False, True
    assert overlap(segmenter.segment_rough(FRAME, rough), ORANGE) > 0.9 > overlap(rough, ORANGE)


def test_a_blob_on_bare_background_is_no_object(segmenter):
    rough = NOTHING.copy()
    rough[135:180, 120:190] = True
    assert not segmenter.segment_rough(FRAME, rough).any()


@pytest.mark.parametrize(
    ("name", "prompt"),
    [("bear", None), ("hockey", None), ("lucia", Prompt(include=[(328, 302)]))],
    ids=["box on a bear", "box on a player", "click on a dress"],
)
def test_real_footage(footage, segmenter, name, prompt):
    clip = footage / "clips" / "moving" / name
    frame, true = Video.open(clip / "video.mpg").frame(0), read_mask(clip / "masks" / "000000.png") > 0
    prompt = prompt or Prompt(cv2.boundingRect(true.view(np.uint8)))
    assert overlap(segmenter.define(frame, prompt, np.zeros_like(true)), true) > 0.8


def test_a_click_on_the_tip_of_a_surfboard_does_not_add_the_sea(footage, segmenter):
    clip = footage / "clips" / "moving" / "surf"
    frame, true = Video.open(clip / "video.mpg").frame(0), read_mask(clip / "masks" / "000000.png") > 0
    prior = segmenter.define(frame, Prompt(cv2.boundingRect(true.view(np.uint8))), np.zeros_like(true))
    assert overlap(segmenter.define(frame, Prompt(include=[(426, 342)]), prior), true) > 0.9
