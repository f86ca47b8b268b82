import numpy as np
import pytest

from tests.tracking.masks import square
from vopkit.tracking.geometry import Window
from vopkit.tracking.projection import project


def projection(labels):
    return project(np.full(labels.shape, 100, np.uint8), labels, 1, Window.whole(labels.shape))


def test_the_histograms_means_give_the_displacement():
    assert projection(square(27, 16, 30)).displacement(projection(square(20, 20, 30))) == pytest.approx((7, -4))


def test_a_stray_part_is_dropped():
    before, now = projection(square(10, 20, 30)), projection(square(13, 20, 30) | square(110, 30, 8))
    assert now.displacement(before)[0] > 8
    assert now.without_outliers(before).displacement(before)[0] == pytest.approx(3)


def test_growth_is_not_taken_for_an_outlier():
    before, now = projection(square(40, 40, 10)), projection(square(20, 20, 50))
    assert now.without_outliers(before).x is now.x
    assert now.variance_ratio(before) > 20
