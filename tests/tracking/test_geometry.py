import numpy as np
import pytest

from vopkit.tracking.geometry import measure_objects


@pytest.mark.parametrize("shape", [(1, 1), (16, 16), (17, 33)])
def test_extents_match_numpy(shape):
    labels = np.random.default_rng(1).choice(np.array([0, 3, 255], np.uint8), shape)
    extents = measure_objects(labels)
    assert set(extents) == set(np.unique(labels)) - {0}
    for object_id, extent in extents.items():
        rows, columns = np.nonzero(labels == object_id)
        assert extent.window == (columns.min(), rows.min(), columns.max() + 1, rows.max() + 1)
        assert (extent.area, *extent.centre) == pytest.approx((rows.size, columns.mean(), rows.mean()))
