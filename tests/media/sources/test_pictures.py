"""A folder of pictures as a video."""

import hashlib
import os
import random
import re
from fractions import Fraction

import cv2
import numpy as np
import pytest
from PIL import Image, ImageCms

from tests.sources import pictures, write_pictures
from vopkit.errors import InputError, LimitError
from vopkit.media.colour import to_rgb
from vopkit.media.images import natural_order
from vopkit.media.sources import pictures as sequences
from vopkit.media.sources.opening import Choices, open_source
from vopkit.media.video.probe import probe
from vopkit.media.video.video import Video

COLOURS = [(230, 40, 30), (0, 255, 0), (0, 0, 255), (255, 255, 0), (0, 0, 0), (255, 255, 255), (200, 150, 120)]


def flat(colour, size=(32, 24)):
    return np.full((size[1], size[0], 3), colour, np.uint8)


def rgb_frames(video):
    return [to_rgb(frame, video.info).astype(int) for frame in video.frames()]


def test_natural_order_compares_numbers_by_value_and_text_in_any_case():
    def plainly(name):
        parts = re.split("([0-9]+)", name.rpartition(".")[0].casefold())
        return [int(part) if place % 2 else part for place, part in enumerate(parts)], name

    chance, pieces = random.Random(0), ["0", "00", "1", "9", "10", "a", "A", "_", " ", "ß", "球", "\udcff", "1" * 30]
    names = ["".join(chance.choices(pieces, k=chance.randint(1, 5))) + ".png" for _ in range(5000)]
    assert [names[place] for place in natural_order(names)] == sorted(names, key=plainly)
    assert natural_order(["c.png", "b\0.png", "a.png", ""]) == [3, 2, 1, 0]


def test_pictures_come_in_natural_order_and_any_is_reached_exactly(tmp_path):
    write_pictures(tmp_path, [flat(level) for level in range(0, 256, 5)], "Shot 2.{}.PNG")
    for litter in (".DS_Store", "Thumbs.db", "desktop.ini", "._Shot 2.1.PNG"):
        (tmp_path / litter).write_bytes(b"litter")
    video = Video.open(tmp_path)
    assert (video.info.container, video.info.codec, video.info.frames, video.warnings) == ("pictures", "png", 52, [])
    assert (video.info.rate, video.info.duration) == (25, 2.08)
    content = b"".join((tmp_path / f"Shot 2.{number}.PNG").read_bytes() for number in range(1, 53))
    assert (video.info.size_bytes, video.info.checksum) == (len(content), hashlib.sha256(content).hexdigest())
    assert [frame.luma[0, 0] for frame in video.frames_backward()] == list(range(255, -1, -5))
    assert [video.frame(number).luma[0, 0] for number in (40, 0, 51, 1)] == [200, 0, 255, 5]


@pytest.mark.parametrize("size", [(1, 1), (33, 17), (34, 17), (17, 600)])
def test_colours_come_back_at_any_size(tmp_path, size):
    video = Video.open(write_pictures(tmp_path, [flat(colour, size) for colour in COLOURS]))
    assert (video.info.width, video.info.height) == size
    assert (video.info.colour.matrix, video.info.colour.primaries) == ("bt709", "bt709")
    for found, colour in zip(rgb_frames(video), COLOURS, strict=True):
        assert np.abs(found - colour).max() <= 2


def test_pictures_are_read_however_they_were_saved(tmp_path):
    rgb = cv2.blur(pictures(1, (47, 33), grain=24)[0], (9, 9))
    image, grey = Image.fromarray(rgb), cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)
    turned = Image.Exif()
    turned[0x0112] = 6
    image.convert("RGBA").save(tmp_path / "1.png")
    image.save(tmp_path / "2.JPG", quality=98, subsampling=0)
    image.rotate(90, expand=True).save(tmp_path / "3.jpeg", quality=98, subsampling=0, exif=turned)
    image.rotate(90, expand=True).save(tmp_path / "4.tif", exif=turned)
    image.convert("CMYK").save(tmp_path / "5.tiff", compression="tiff_lzw")
    image.quantize().save(tmp_path / "6.gif")
    image.save(tmp_path / "7.webp", lossless=True)
    for name in ("8.png", "9.tif"):
        cv2.imwrite(str(tmp_path / name), rgb[..., ::-1].astype(np.uint16) * 257)
    Image.fromarray(grey).save(tmp_path / "10.bmp")
    Image.fromarray(grey.astype(np.uint16) * 257).save(tmp_path / "11.png")
    Image.fromarray(grey).convert("LA").save(tmp_path / "12.png")
    video = Video.open(tmp_path)
    assert video.warnings == []
    for number, (found, truth) in enumerate(zip(rgb_frames(video), [rgb] * 9 + [grey[..., None]] * 3, strict=True)):
        assert np.abs(found - truth).mean() < 3, number


@pytest.mark.parametrize("mode", ["RGB", "P"])
def test_a_colour_profile_is_applied(tmp_path, mode):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = profile.replace(b"rXYZ", b"_XYZ").replace(b"bXYZ", b"rXYZ").replace(b"_XYZ", b"bXYZ")
    Image.fromarray(flat((255, 0, 0))).convert(mode).save(tmp_path / "1.png", icc_profile=swapped)
    assert np.abs(rgb_frames(Video.open(tmp_path))[0] - (0, 0, 255)).max() <= 3


def test_transparency_and_further_pages_are_dropped_with_one_warning_each(tmp_path):
    write_pictures(tmp_path, [flat(9), np.zeros((24, 32, 4), np.uint8), np.zeros((24, 32, 4), np.uint8)])
    Image.fromarray(flat(50)).save(tmp_path / "4.tif", save_all=True, append_images=[Image.fromarray(flat(90))])
    video = Video.open(tmp_path)
    assert [frame.luma[0, 0] for frame in video.frames()] == [9, 255, 255, 50]
    transparency, pages = video.warnings
    assert "2.png has transparency" in transparency
    assert "4.tif holds several images" in pages


@pytest.mark.parametrize(
    ("given", "rate"),
    [(24, 24), (29.97, "30000/1001"), (23.98, "24000/1001"), (12.5, "25/2"), (0.01, "1/100"), (1000, 1000)],
)
def test_the_frame_rate_is_exact_and_an_index_at_another_is_not_reused(tmp_path, given, rate):
    usual = Video.open(write_pictures(tmp_path, pictures(6)))
    source = open_source(tmp_path, Choices(frame_rate=given))
    video = Video.open(source, index=usual.index)
    assert probe(source).rate == video.info.rate == Fraction(rate)
    assert np.allclose(video.index.times, np.arange(6) / float(Fraction(rate)))
    assert video.warnings == []
    assert Video.open(source, index=video.index).index is video.index


@pytest.mark.parametrize(
    ("names", "warning"),
    [
        ("a.png b.png c.png", None),
        ("s1_f08_v2.png s1_f09_v2.png s1_f10_v2.png s2_f01_v2.png", None),
        ("1.png 2.png 5.png", "a gap between 2.png and 5.png"),
        ("f0_v2.png f5_v2.png f10_v2.png", "2 gaps, the first between f0_v2.png and f5_v2.png"),
        ("1.png 2.jpg 2.png", "2.jpg and 2.png have the same number"),
        ("f1.png f2.png cover.png", "cover.png is not named like f1.png; it is taken all the same, as frame 0"),
        ("1.png 2.png 3.exr", "3.exr is left out"),
        (os.fsdecode(b"1\xe9\x1b.png 3\xe9\x1b.png"), "between 1??.png and 3??.png"),
    ],
)
def test_doubtful_names_get_a_warning(tmp_path, names, warning):
    for name in names.split():
        Image.fromarray(flat(0)).save(tmp_path / name, "PNG")
    assert [warning in found for found in Video.open(tmp_path).warnings] == [True] * bool(warning)


@pytest.mark.parametrize("number", [1, 2, 9])
def test_a_bad_picture_is_named(tmp_path, number, capfd):
    path = write_pictures(tmp_path, pictures(9)) / f"{number}.png"
    whole = path.read_bytes()
    for content, cause in ((whole[: len(whole) // 2], "is cut short"), (b"", "is not a PNG"), (b"words", "is not a")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=f"{path.name} {cause}"):
            Video.open(tmp_path)
    Image.fromarray(flat(0)).save(path)
    with pytest.raises(InputError, match=f"{path.name},? is 32x24"):
        Video.open(tmp_path)
    path.unlink()
    path.symlink_to("gone.png")
    with pytest.raises(InputError, match=f"{path.name} is not a file"):
        Video.open(tmp_path)
    assert capfd.readouterr().err == ""


def test_limits_and_choices_are_checked(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="holds no DVD title"):
        open_source(tmp_path)
    write_pictures(tmp_path, pictures(3))
    with pytest.raises(InputError, match="title applies only to a DVD"):
        open_source(tmp_path, Choices(title=1))
    monkeypatch.setenv("VOPKIT_MAX_FRAME_WIDTH", "40")
    with pytest.raises(LimitError, match=r"1\.png: the frame size 96x64"):
        open_source(tmp_path)
    monkeypatch.setenv("VOPKIT_MAX_FRAMES", "2")
    with pytest.raises(LimitError, match="VOPKIT_MAX_FRAMES"):
        open_source(tmp_path)


def test_indexing_decodes_each_picture_once_and_a_seek_decodes_two(tmp_path, monkeypatch):
    decoded, real = [], sequences.upright_rgb
    monkeypatch.setattr(sequences, "upright_rgb", lambda image: decoded.append(1) or real(image))
    video = Video.open(write_pictures(tmp_path, pictures(40)))
    assert len(decoded) == 40
    video.frame(31)
    assert len(decoded) <= 42
