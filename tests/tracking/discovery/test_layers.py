"""Lee and Chung's steps, on flow whose truth is known."""

import numpy as np
import pytest

from benchmarks.layers import k_means, made_scene, measure
from vopkit.tracking.discovery.layers import LEFT_OVER, find_layers, mfcla
from vopkit.tracking.motion.lucas_kanade import lucas_kanade
from vopkit.tracking.projection import Histogram


@pytest.mark.parametrize("motions", [2, 3, 4, 5])
def test_mfcla_finds_the_number_of_motions_and_splits_less_than_k_means(motions):
    for seed in range(100, 103):
        ours, baseline = measure(motions, seed, mfcla), measure(motions, seed, k_means)
        assert ours.layers == motions
        assert ours.pieces < baseline.pieces
        assert ours.accuracy > 0.85


def test_a_guess_takes_the_flow_further_than_its_pyramid_reaches():
    image = made_scene(1, 0)[0]
    other, still = np.roll(image, 40, axis=1), np.zeros((*image.shape, 2), np.float32)
    errors = [
        np.median(np.abs(lucas_kanade(image, other, guess) - (40, 0)).sum(axis=2))
        for guess in (still, still + np.float32([38, 1]))
    ]
    assert errors[0] > 10 and errors[1] < 0.05


def test_a_body_across_the_regions_gets_its_layer_in_the_second_round():
    flow = np.zeros((126, 126, 2), np.float32)
    flow[24:54, 24:54] = 3, -2  # it fills no region, so the first round sees only the background
    models, labels = find_layers(flow, 0.25)
    assert len(models) == 2 and LEFT_OVER not in labels
    assert np.array_equal(labels == 1, flow[..., 0] > 0)


@pytest.mark.parametrize("sample", range(8))
def test_a_speck_smaller_than_a_pixel_keeps_its_place(sample):
    assert Histogram.of(np.eye(8)[sample], 0).rescaled(0.25, 10).mean == 10 + sample // 4
