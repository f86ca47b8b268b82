import numpy as np

from tests.tracking.masks import square
from vopkit.media.frame import VECTOR
from vopkit.tracking.trackers.yang_park.rough_alpha import RoughAlpha


def block_vectors(*rows):
    return np.array([(x, y, 16, 16, 0, -1, 0, dx, dy) for x, y, dx, dy in rows], VECTOR)


def test_pulling_copies_the_block_that_the_vector_points_at():
    rough = RoughAlpha((96, 128))
    rough.pull(square(20, 30, 16, 7), block_vectors((32, 32, -12, -2)))
    assert np.array_equal(rough.labels, square(32, 32, 16, 7))


def test_pushing_is_the_reverse():
    rough = RoughAlpha((96, 128))
    rough.push(square(32, 32, 16, 7), block_vectors((32, 32, -12, -2)))
    assert np.array_equal(rough.labels, square(20, 30, 16, 7))


def test_vectors_that_leave_the_frame_copy_only_what_is_inside():
    rough = RoughAlpha((20, 20))
    vectors = block_vectors((16, 16, 2, 2), (0, 0, -500, 900))
    rough.pull(np.ones((20, 20), np.uint8), vectors)
    assert np.array_equal(rough.labels, square(16, 16, 2, shape=(20, 20)))


def test_an_intra_block_is_filled_only_inside_an_object():
    labels = square(16, 16, 48, 3)
    blocks = [(x, y, 0, 0) for x in range(0, 128, 16) for y in range(0, 96, 16) if (x, y) not in [(32, 32), (64, 32)]]
    rough = RoughAlpha(labels.shape)
    rough.pull(labels, block_vectors(*blocks))
    assert not rough.labels[32:48, 32:48].any()
    rough.fill_intra_blocks()
    assert np.array_equal(rough.labels, labels)
