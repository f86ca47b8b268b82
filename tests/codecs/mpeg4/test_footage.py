"""Against streams of the ISO reference encoder, and on real clips."""

import json

import numpy as np
import pytest
from PIL import Image

from tests.codecs.mpeg4.streams import assert_round_trip, decode
from vopkit.codecs.mpeg4 import Layer
from vopkit.media.masks.reading import MaskFolder
from vopkit.media.video.video import Video


def test_reference_streams_decode_exactly(footage):
    golden = footage / "mpeg4" / "golden"
    for name, facts in json.loads((golden / "index.json").read_text()).items():
        vops = decode((golden / name / "stream.m4v").read_bytes(), (facts["width"], facts["height"]))
        masks = [np.asarray(Image.open(path)) > 0 for path in sorted((golden / name / "alpha").glob("*.png"))]
        assert np.array_equal([vop.mask for vop in vops], masks), name
        if facts["texture"]:
            texture = np.load(golden / name / "texture.npz")
            assert np.array_equal([vop.planes[0] * vop.mask for vop in vops], texture["y"]), name
            assert np.array_equal([vop.planes[1] for vop in vops], texture["cb"]), name
            assert np.array_equal([vop.planes[2] for vop in vops], texture["cr"]), name


def test_reference_streams_of_grey_scale_shape_decode_exactly(footage):
    golden = footage / "mpeg4" / "golden-grey"
    for name, facts in json.loads((golden / "index.json").read_text()).items():
        vops = decode((golden / name / "stream.m4v").read_bytes(), (facts["width"], facts["height"]))
        shapes, alphas = (
            np.array([Image.open(path) for path in sorted((golden / name / part).glob("*.png"))])
            for part in ("shape", "alpha")
        )
        assert np.array_equal([vop.mask for vop in vops], shapes > 0), name
        assert np.array_equal([vop.alpha for vop in vops], alphas), name
        texture = np.load(golden / name / "texture.npz")
        assert np.array_equal([vop.planes[0] * vop.mask for vop in vops], texture["y"]), name
        assert np.array_equal([vop.planes[1] for vop in vops], texture["cb"]), name
        assert np.array_equal([vop.planes[2] for vop in vops], texture["cr"]), name


@pytest.mark.parametrize("clip", ["several/schoolgirls", "fixed-camera/hall-monitor"])
def test_real_objects_decode_to_the_reconstruction(footage, clip):
    video = Video.open(footage / "clips" / clip / "video.mpg")
    frames = zip(video.frames(0, 40), MaskFolder(footage / "clips" / clip / "masks"), strict=False)
    pictures = [((frame.luma, frame.cb, frame.cr), plane == 1, frame.vectors) for frame, plane in frames]
    assert_round_trip(Layer("object", video.info.width, video.info.height, 25), pictures)
