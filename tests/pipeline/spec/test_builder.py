"""The shorthands for a specification's objects."""

import io

import numpy as np
import pytest
from PIL import Image

import vopkit
from vopkit.errors import InputError
from vopkit.media.masks.reading import mask_file, read_mask
from vopkit.pipeline.spec.builder import build_spec

IDS = np.zeros((48, 64), np.int64)
IDS[8:24, 8:24], IDS[30:40, 30:50] = 7, 200
SHAPE = IDS > 0
WHITE = SHAPE.astype(np.uint8) * 255


def as_jpeg(grey):
    file = io.BytesIO()
    Image.fromarray(grey).save(file, "JPEG", quality=60)
    return Image.open(file)


@pytest.mark.parametrize("point", [(1, 2), [(1, 2)], "1, 2", ["1,2"], np.array([1, 2]), np.array([[1.0, 2.0]])])
def test_each_box_and_then_each_point_is_an_object(point):
    first, second = build_spec((64, 48), box=(5, 6, 7, 8), point=point).objects
    assert (first.id, first.prompts[0].box, second.id, second.prompts[0].include) == (1, (5, 6, 7, 8), 2, [(1, 2)])


@pytest.mark.parametrize("mask", [IDS, IDS.astype(np.float32), IDS[None], IDS[..., None], np.asfortranarray(IDS)])
def test_an_array_keeps_its_ids(mask):
    assert np.array_equal(read_mask(mask_file(mask), (64, 48)), IDS)


@pytest.mark.parametrize(
    "mask",
    [
        SHAPE,
        WHITE,
        SHAPE * 0.8 + 0.1,
        np.dstack([WHITE] * 3),
        as_jpeg(WHITE),
        *(Image.fromarray(WHITE).convert(mode) for mode in ("1", "L", "P", "RGB", "I", "F", "CMYK")),
    ],
)
def test_white_on_black_in_any_form_is_one_object(mask):
    assert np.array_equal(read_mask(mask_file(mask), (64, 48)), SHAPE)


@pytest.mark.parametrize(
    ("mask", "cause"),
    [(IDS * 2, "0 to 400"), (IDS - 0.5, "-0.5"), (IDS * np.nan, "nan"), (IDS[0], "shape"), ({}, "a Pillow image")],
)
def test_an_array_that_is_no_mask_is_refused(mask, cause):
    with pytest.raises(InputError, match=cause):
        mask_file(mask)


def test_transcode_takes_an_array_and_times(crossing, tmp_path):
    mask = crossing.scene.plane(2) * 9
    package = vopkit.transcode(
        crossing.video, tmp_path, mask=mask, frame="0.08s", end="0:00.16", tracker="paper", outputs="alpha"
    )
    assert package.frames == range(4) and np.array_equal(package.alpha(2), mask)
    with pytest.raises(InputError, match="192x320 but the video is 320x192"):
        vopkit.transcode(crossing.video, tmp_path, mask=mask.T)
