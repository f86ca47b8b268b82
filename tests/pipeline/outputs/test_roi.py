from fractions import Fraction

import numpy as np
import pytest
from PIL import Image, ImageCms

import vopkit
from tests.scenes import Scene, Sprite, one_object
from vopkit.cli.coding import decode, encode
from vopkit.codecs.roi import Header, decode_still
from vopkit.media.images import read_image
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.sample import write_mpeg

SIZE = (160, 96)
FIRST = Scene([Sprite(1, lambda n: (50 + 2 * n, 48), (24, 18))], frames=8, size=SIZE)
SECOND = Scene([Sprite(1, lambda n: (165 - 4 * min(n, 5), 40), (20, 12))], 8, SIZE, colour=(190, 190, 230), seed=5)
RGB, PLANE = FIRST.render(0)


def error(picture, true):
    return np.abs(np.asarray(picture, int) - true).mean()


def stills(folder):
    return {int(path.stem): path.read_bytes() for path in sorted((folder / "roi").iterdir())}


@pytest.fixture(scope="module")
def two_shots(tmp_path_factory):
    path = tmp_path_factory.mktemp("stills") / "in.mpg"
    write_mpeg(path, [*FIRST.pictures(), *SECOND.pictures()], aspect=Fraction(16, 15))
    return path


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(RGB).save("in.png")
    FIRST.write_mask(tmp_path / "mask.png")
    Image.new("L", (16, 9), 255).save("small.png")
    return tmp_path


def test_each_shot_and_each_prompt_gets_a_still(two_shots, tmp_path):
    spec = one_object(FIRST.prompt(3), FIRST.prompt(5), tracker="paper", outputs=["roi"], start=1)
    package = vopkit.transcode(two_shots, tmp_path / "out", spec=spec)
    made = stills(tmp_path / "out")
    assert {n: Header.from_bytes(data).region_level > 0 for n, data in made.items()} == {1: 1, 3: 1, 5: 1, 8: 0}
    for number, data in made.items():
        assert error(decode_still(data), (FIRST, SECOND)[number // 8].render(number % 8)[0]) < 3
    decode(tmp_path / "out/roi/000003.vkr", tmp_path / "back")
    across, down = Image.open(tmp_path / "back/image.png").info["dpi"]
    aspect = Fraction(package.manifest["source"]["sample_aspect_ratio"].replace(":", "/"))
    assert 1 != aspect == pytest.approx(down / across, rel=1e-3)


def test_a_shot_that_opens_empty_is_shown_where_its_objects_are_largest(two_shots, tmp_path):
    (tmp_path / "masks").mkdir()
    for number, plane in enumerate([*map(FIRST.plane, range(8)), PLANE * 0, *map(SECOND.plane, range(1, 7))]):
        (tmp_path / f"masks/{number}.png").write_bytes(encode_label_map(plane))
    for _ in range(2):  # the second run replaces the first
        vopkit.transcode(two_shots, tmp_path / "out", alpha=tmp_path / "masks", outputs="roi", end=15)
    assert list(stills(tmp_path / "out")) == [0, 13]


def test_an_image_is_coded_and_a_prefix_decoded(files, capsys):
    encode(files / "in.png", files / "whole.vkr", mask=files / "mask.png")
    (files / "part").write_bytes((files / "whole.vkr").read_bytes()[:600])
    decode(files / "whole.vkr", files / "out")
    assert error(Image.open("out/image.png"), RGB) < 1.2
    decode(files / "part", files / "out")
    early = np.asarray(Image.open("out/image.png"))
    assert error(early[PLANE > 0], RGB[PLANE > 0]) < 0.7 * error(early[PLANE == 0], RGB[PLANE == 0])
    assert "from 600 of" in capsys.readouterr().out
    with pytest.raises(vopkit.InputError, match="do not apply"):
        decode(files / "part", files / "out", objects=[1])


@pytest.mark.parametrize(
    ("source", "target", "options", "cause"),
    [
        ("in.png", "out", {"mask": "small.png"}, "16x9 but the image is 160x96"),
        ("in.png", "out", {"max_error": 0}, "do not apply"),
        ("in.png", "out", {"intra": True}, "do not apply"),
        ("in.png", "out", {"codec": None}, "add --codec roi"),
        ("in.png", "in.png", {}, "would be lost"),
        ("absent.png", "out", {}, "absent.png does not exist"),
        (".", "out", {}, "takes one image"),
        (".", "out", {"codec": "vertex", "mask": "mask.png"}, "stills alone"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(files, source, target, options, cause):
    before = {path: path.read_bytes() for path in files.iterdir()}
    options = {"codec": "roi"} | {key: files / value if key == "mask" else value for key, value in options.items()}
    with pytest.raises(vopkit.InputError, match=cause):
        encode(files / source, files / target, **options)
    assert {path: path.read_bytes() for path in files.iterdir()} == before


def test_an_image_is_read_however_it_was_saved(tmp_path):
    colour, grey, turned = Image.fromarray(RGB), RGB[..., 1], Image.Exif()
    turned[0x0112] = 6
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    cut_out = Image.fromarray(np.dstack([RGB, PLANE * 255]))
    for name, image, options, expected in [
        ("grey.png", Image.fromarray(grey), {}, grey[..., None]),
        ("deep.png", Image.fromarray(grey * np.uint16(257)), {}, grey[..., None]),
        ("float.tif", Image.fromarray(grey / np.float32(255)), {}, grey[..., None]),
        ("palette.gif", colour, {}, RGB),
        ("cmyk.jpg", colour.convert("CMYK"), {"quality": 95}, RGB),
        ("turned.jpg", colour.rotate(90, expand=True), {"quality": 95, "exif": turned}, RGB),
        ("cut-out.png", cut_out, {"icc_profile": srgb}, np.where(PLANE[..., None], RGB, 255)),
        ("bad-profile.png", colour, {"icc_profile": b"junk"}, RGB),
        ("bgr.png", Image.fromarray(RGB[..., ::-1]), {"icc_profile": red_and_blue_swapped(srgb)}, RGB),
    ]:
        image.save(tmp_path / name, **options)
        assert error(read_image(tmp_path / name), expected) < 2, name


def red_and_blue_swapped(profile):
    return profile.replace(b"rXYZ", b"?XYZ").replace(b"bXYZ", b"rXYZ").replace(b"?XYZ", b"bXYZ")
