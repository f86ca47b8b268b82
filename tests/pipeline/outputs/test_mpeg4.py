"""The MPEG-4 outputs, and putting them together again."""

import shutil
from fractions import Fraction

import av
import cv2
import numpy as np
import pytest
from PIL import Image

import vopkit
from tests.scenes import Scene, Sprite
from vopkit.codecs.mpeg4 import LayerDecoder
from vopkit.media.masks.reading import MaskFolder
from vopkit.media.video.video import Video
from vopkit.pipeline.coding.decode import decode_file
from vopkit.pipeline.coding.encode import encode_masks

SCENE = Scene(
    [Sprite(2, lambda n: (30 - 9 * n, 40), (24, 20)), Sprite(7, lambda n: (110 + 2 * n, 50), (26, 30), (90, 130, 240))],
    frames=10,
    size=(160, 96),
)


@pytest.fixture(scope="module")
def masks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("masks")
    for n in range(SCENE.frames):
        SCENE.write_mask(folder / f"{n}.png", n)
    return folder


@pytest.fixture(scope="module")
def package(tmp_path_factory, masks):
    folder = tmp_path_factory.mktemp("layers")
    video = SCENE.write(folder / "in.mpg", rate=Fraction(30000, 1001))
    return vopkit.transcode(video, folder / "out", alpha=masks, outputs="mpeg4,background")


def decode(source, target, **options):
    decode_file(source, target, progress=lambda done: None, **options)
    return list(MaskFolder(target / "alpha")), [np.array(Image.open(f)) for f in sorted(target.glob("rgba/*.png"))]


def encode(masks, target, object_id):
    encode_masks(masks, target, codec="mpeg4", max_error=0, intra=False, object_id=object_id, progress=lambda _: None)


def test_the_manifest_tells_how_to_layer_the_streams(package):
    assert package.manifest["layers"] == [
        {"file": "background.m4v", "object": None},
        {"file": "objects/2.m4v", "object": 2},
        {"file": "objects/7.m4v", "object": 7},
    ]


@pytest.mark.parametrize("zipped", [False, True])
def test_a_package_composes_to_its_scene(package, tmp_path, zipped):
    if zipped:
        shutil.make_archive(tmp_path / "package", "zip", package.path)
    planes, pictures = decode(tmp_path / "package.zip" if zipped else package.path, tmp_path / "out")
    assert np.array_equal(planes, [SCENE.plane(n) for n in range(10)])
    for rgba, rgb in zip(pictures, SCENE.pictures(), strict=True):
        assert (rgba[..., 3] == 255).all()
        assert cv2.PSNR(rgba[..., :3].copy(), rgb) > 28


def test_a_chosen_object_goes_over_another_picture(package, tmp_path):
    Image.new("RGB", (50, 70), (10, 200, 30)).save(tmp_path / "lawn.bmp")
    planes, pictures = decode(package.path, tmp_path / "out", objects=[7], over=tmp_path / "lawn.bmp")
    rgb, plane = SCENE.render(2)
    assert np.array_equal(planes[2], plane * (plane == 7))
    assert (pictures[2][plane != 7] == (10, 200, 30, 255)).all()
    assert np.abs(pictures[2][plane == 7, :3].astype(int) - rgb[plane == 7]).mean() < 8


def test_one_stream_decodes_without_a_size_even_after_its_object_has_left(package, tmp_path):
    planes, pictures = decode(package.path / "objects/2.m4v", tmp_path / "out")
    assert np.array_equal(planes, [(SCENE.plane(n) == 2) * 2 for n in range(10)])
    assert np.array_equal(np.array(pictures)[..., 3] > 0, np.array(planes) > 0)
    assert not planes[-1].any()


def test_the_streams_keep_the_source_s_timing(package):
    with (package.path / "objects/7.m4v").open("rb") as stream:
        assert [vop.time for vop in LayerDecoder(stream)] == [n * Fraction(1001, 30000) for n in range(10)]
    with av.open(package.path / "background.m4v") as container:
        assert sum(1 for _ in container.decode(video=0)) == 10


def test_soft_telecine_keeps_its_uneven_times_and_its_aspect_ratio(footage, tmp_path):
    video = Video.open(footage / "real-files/soft_telecine.ts")
    options = {"box": (40, 40, 90, 90), "frame": 3, "start": 3, "end": 12, "tracker": "paper", "outputs": "mpeg4"}
    vopkit.transcode(video.path, tmp_path, **options)
    with (tmp_path / "objects/1.m4v").open("rb") as stream:
        decoder = LayerDecoder(stream)
        assert (decoder.layer.first_frame, decoder.layer.aspect) == (3, video.info.pixel_aspect)
        times = [float(vop.time) for vop in decoder]
    assert times == pytest.approx(video.index.times[3:12] - video.index.times[3], abs=1e-3)


def test_masks_are_coded_as_one_object_s_shape(masks, tmp_path):
    with pytest.raises(vopkit.InputError, match="hold 2, 7; pick one with --object"):
        encode(masks, tmp_path / "shape.m4v", None)
    encode(masks, tmp_path / "shape.m4v", 7)
    planes, pictures = decode(tmp_path / "shape.m4v", tmp_path / "out")
    assert np.array_equal(planes, [(SCENE.plane(n) == 7) * 7 for n in range(10)])
    assert not pictures


def test_mistakes_are_named_and_leave_nothing(package, tmp_path):
    with pytest.raises(vopkit.InputError, match="no object 3; the package holds 2, 7"):
        decode(package.path, tmp_path / "out", objects=[3])
    with pytest.raises(vopkit.InputError, match="WIDTHxHEIGHT"):
        decode(package.path / "objects/2.m4v", tmp_path / "out", size="big")
    broken = shutil.copytree(package.path, tmp_path / "broken")
    whole = (broken / "objects/7.m4v").read_bytes()
    (broken / "objects/7.m4v").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(vopkit.InputError, match=r"cut|damaged"):
        decode(broken, tmp_path / "out")
    (broken / "objects/7.m4v").unlink()
    with pytest.raises(vopkit.InputError, match=r"holds no objects/7\.m4v"):
        decode(broken, tmp_path / "out")
    assert not (tmp_path / "out").exists()
