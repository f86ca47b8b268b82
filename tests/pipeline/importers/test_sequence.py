from contextlib import closing

import numpy as np
import pytest

from vopkit import InputError
from vopkit.pipeline.importers.sequence import import_masks, open_masks
from vopkit.pipeline.propagation.mask_store import MaskStore


def imported(mask, folder):
    with closing(MaskStore(folder / "masks.sqlite")) as store:
        import_masks([mask], range(1), (6, 4), store, lambda done: None)
        return store.get(0).unpack()


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, float])
def test_ids_may_come_in_any_type(dtype, tmp_path):
    assert np.array_equal(imported(np.eye(4, 6, dtype=dtype), tmp_path), np.eye(4, 6))


@pytest.mark.parametrize(
    ("mask", "cause"),
    [(np.eye(5), "is 5x5 but the video is 6x4"), (np.eye(4, 6, dtype=int) * 300, "not object ids")],
)
def test_what_is_no_label_map_of_the_video_is_refused(mask, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        imported(mask, tmp_path)


def test_a_path_that_no_importer_accepts_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"masks\.xyz does not exist"):
        open_masks(tmp_path / "masks.xyz", (6, 4))
    (tmp_path / "masks.xyz").touch()
    with pytest.raises(InputError, match="must be in a folder"):
        open_masks(tmp_path / "masks.xyz", (6, 4))
