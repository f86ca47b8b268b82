"""The MPEG-4 outputs, and putting them together again."""

import io
import shutil
from fractions import Fraction

import av
import cv2
import numpy as np
import pytest
from PIL import Image

import vopkit
from tests.codecs.mpeg4 import streams
from tests.scenes import Scene, Sprite
from vopkit.codecs.mpeg4 import Layer, LayerDecoder
from vopkit.media.masks.reading import MaskFolder
from vopkit.media.video.video import Video
from vopkit.pipeline.coding.compose import compose
from vopkit.pipeline.coding.decode import decode_file
from vopkit.pipeline.coding.encode import encode_masks

SCENE = Scene(
    [Sprite(2, lambda n: (30 - 9 * n, 40), (24, 20)), Sprite(7, lambda n: (110 + 2 * n, 50), (26, 30), (90, 130, 240))],
    frames=10,
    size=(160, 96),
)
RED, BLUE = (81, 90, 240), (41, 240, 110)  # Y'CbCr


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


def seam_alphas():
    """Two objects that share a soft vertical seam, and together have a soft outline."""
    y, x = np.indices(SCENE.size[::-1])
    both = np.clip((40 - np.hypot((x - 80) / 1.6, y - 48)) / 8, 0, 1) * 255
    left = np.rint(both * np.clip((84 - x + 3 * np.sin(y / 2)) / 8, 0, 1))
    return left.astype(np.uint8), (np.rint(both) - left).astype(np.uint8)


def grey_layer(object_id, alpha, colour):
    """A decoder of one VOP in a flat Y'CbCr colour."""
    layer = Layer("grey", *SCENE.size, 25, object_id=object_id)
    planes = tuple(np.full(shape, value, np.uint8) for shape, value in zip(layer.plane_shapes, colour, strict=True))
    return LayerDecoder(io.BytesIO(streams.encode(layer, [(planes, alpha)])[0]))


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


def test_with_matte_the_objects_carry_the_mattes_and_compose_to_the_scene(masks, tmp_path):
    options = {"alpha": masks, "matte": True, "quantiser": 12, "outputs": "mpeg4,background,mattes"}
    package = vopkit.transcode(SCENE.write(tmp_path / "in.mpg"), tmp_path / "package", **options)
    planes, pictures = decode(package.path / "objects/7.m4v", tmp_path / "out")
    mattes = np.array([Image.open(path) for path in sorted(package.path.glob("mattes/7/*.png"))])
    alphas, soft = np.array(pictures)[..., 3], (mattes > 0) & (mattes < 255)
    assert soft.any() and np.abs(alphas[soft].astype(int) - mattes[soft]).mean() <= 4
    assert not alphas[mattes == 0].any()
    assert np.array_equal(planes, 7 * (alphas >= 128))

    planes, pictures = decode(package.path, tmp_path / "out")
    assert np.mean(np.array(planes) == [SCENE.plane(n) for n in range(10)]) > 0.98
    for rgba, rgb in zip(pictures, SCENE.pictures(), strict=True):
        assert (rgba[..., 3] == 255).all()
        assert cv2.PSNR(rgba[..., :3].copy(), rgb) > 26


@pytest.mark.parametrize("opacity", [0, 100, 255])
def test_soft_alpha_goes_over_a_picture_with_its_colour_kept_to_the_edge(opacity):
    alpha = seam_alphas()[0]
    under = np.full((*alpha.shape, 4), (0, 200, 0, opacity), np.uint8)
    (alone,), (scene,) = (compose([grey_layer(1, alpha, RED)], picture) for picture in (None, under))
    assert np.abs(alone.rgba[alone.rgba[..., 3] > 0, :3].astype(int) - (255, 0, 0)).max() <= 3
    expected = Image.alpha_composite(Image.fromarray(under), Image.fromarray(alone.rgba))
    assert np.abs(scene.rgba.astype(int) - np.array(expected)).max() <= 1


def test_no_background_leaks_between_objects_whose_alphas_are_complementary():
    left, right = seam_alphas()
    under = np.full((*left.shape, 4), (0, 255, 0, 255), np.uint8)
    (scene,) = compose([grey_layer(2, left, RED), grey_layer(7, right, BLUE)], under)
    seam = (left > 0) & (right > 0) & (left + right == 255)
    assert seam.sum() > 300 and scene.rgba[seam, 1].max() <= 3
    assert np.abs(scene.rgba[seam, 0].astype(int) - left[seam]).mean() < 4
    assert set(scene.labels[seam]) == {2, 7}
    assert (scene.labels[left > 150] == 2).all() and (scene.labels[right > 150] == 7).all()
    assert not scene.labels[left + right < 100].any()


@pytest.mark.parametrize(("back", "front", "red", "alpha"), [(100, 128, 112, 228), (200, 200, 55, 255)])
def test_translucent_objects_add_up_as_far_as_the_one_in_front_leaves_room(back, front, red, alpha):
    back, front = (np.full(SCENE.size[::-1], level, np.uint8) for level in (back, front))
    (scene,) = compose([grey_layer(2, back, RED), grey_layer(7, front, BLUE)])
    assert np.abs(scene.rgba.astype(int) - (red, 0, 255 - red, alpha)).max() <= 2
    assert (scene.labels == 7).all()


def test_a_stream_that_no_level_holds_is_named_in_a_warning(tmp_path):
    scene = Scene(frames=2, size=(2064, 1024))
    (tmp_path / "masks").mkdir()
    for n in range(2):
        scene.write_mask(tmp_path / f"masks/{n}.png", n)
    video = scene.write(tmp_path / "in.mpg")
    package = vopkit.transcode(video, tmp_path / "out", alpha=tmp_path / "masks", outputs="mpeg4,background")
    named = [warning.split()[0] for warning in package.manifest["warnings"] if "8,256 macroblocks" in warning]
    assert named == ["background.m4v", "objects/1.m4v"]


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
