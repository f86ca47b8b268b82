import numpy as np

from tests.tracking.masks import square
from vopkit.tracking.watershed import UNDECIDED, flood, gradient, mark_band


def test_the_watershed_moves_the_outline_to_the_edge_in_the_band():
    true = square(30, 30, 30)
    markers = mark_band(square(33, 28, 30), {1: 6})
    assert (markers == UNDECIDED).any()
    flood(markers, gradient(np.dstack([true * 200] * 3)))
    assert np.count_nonzero(markers != true) <= 8  # the corners


def test_an_object_thinner_than_its_band_keeps_a_marker():
    assert (mark_band(square(30, 30, 3), {1: 5}) == 1).any()
