import numpy as np
import pytest

from vopkit.media.frame import VECTOR
from vopkit.tracking.geometry import Window, measure_objects
from vopkit.tracking.projection import project
from vopkit.tracking.trackers.yang_park.rough_alpha import RoughAlpha
from vopkit.tracking.watershed import UNDECIDED, flood, gradient, mark_band


def block_vectors(*rows):
    return np.array([(x, y, 16, 16, 0, -1, 0, dx, dy) for x, y, dx, dy in rows], VECTOR)


def square(left, top, side, object_id=1, shape=(96, 128)):
    plane = np.zeros(shape, np.uint8)
    plane[top : top + side, left : left + side] = object_id
    return plane


def projection(plane):
    return project(np.full(plane.shape, 100, np.uint8), plane, 1, Window.whole(plane.shape))


@pytest.mark.parametrize("shape", [(1, 1), (16, 16), (17, 33)])
def test_extents_match_numpy(shape):
    plane = np.random.default_rng(1).choice(np.array([0, 3, 255], np.uint8), shape)
    extents = measure_objects(plane)
    assert set(extents) == set(np.unique(plane)) - {0}
    for object_id, extent in extents.items():
        rows, columns = np.nonzero(plane == object_id)
        assert extent.window == (columns.min(), rows.min(), columns.max() + 1, rows.max() + 1)
        assert (extent.area, *extent.centre) == pytest.approx((rows.size, columns.mean(), rows.mean()))


def test_pulling_copies_the_block_that_the_vector_points_at():
    rough = RoughAlpha((96, 128))
    rough.pull(square(20, 30, 16, 7), block_vectors((32, 32, -12, -2)))
    assert np.array_equal(rough.plane, square(32, 32, 16, 7))


def test_pushing_is_the_reverse():
    rough = RoughAlpha((96, 128))
    rough.push(square(32, 32, 16, 7), block_vectors((32, 32, -12, -2)))
    assert np.array_equal(rough.plane, square(20, 30, 16, 7))


def test_vectors_that_leave_the_frame_copy_only_what_is_inside():
    rough = RoughAlpha((20, 20))
    vectors = block_vectors((16, 16, 2, 2), (0, 0, -500, 900))
    rough.pull(np.ones((20, 20), np.uint8), vectors)
    assert np.array_equal(rough.plane, square(16, 16, 2, shape=(20, 20)))


def test_an_intra_block_is_filled_only_inside_an_object():
    plane = square(16, 16, 48, 3)
    blocks = [(x, y, 0, 0) for x in range(0, 128, 16) for y in range(0, 96, 16) if (x, y) not in [(32, 32), (64, 32)]]
    rough = RoughAlpha(plane.shape)
    rough.pull(plane, block_vectors(*blocks))
    assert not rough.plane[32:48, 32:48].any()
    rough.fill_intra_blocks()
    assert np.array_equal(rough.plane, plane)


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


def test_the_watershed_moves_the_outline_to_the_edge_in_the_band():
    true = square(30, 30, 30)
    markers = mark_band(square(33, 28, 30), {1: 6})
    assert (markers == UNDECIDED).any()
    flood(markers, gradient(np.dstack([true * 200] * 3)))
    assert np.count_nonzero(markers != true) <= 8  # the corners


def test_an_object_thinner_than_its_band_keeps_a_marker():
    assert (mark_band(square(30, 30, 3), {1: 5}) == 1).any()
