import random
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from benchmarks.roi import plain_ezw, psnr
from tests.scenes import Scene, Sprite
from vopkit.codecs.roi import HEADER_BYTES, Header, decode_still, encode_still
from vopkit.codecs.roi.region import RegionOfInterest, decode_coordinates, encode_coordinates
from vopkit.codecs.roi.wavelet import analyse, band_layout, synthesise
from vopkit.errors import InputError, LimitError
from vopkit.media.sample import sample_frame

SHAPES = [(1, 1), (1, 70), (70, 1), (2, 2), (3, 200), (33, 47), (54, 107)]
STORED = Path(__file__).parents[2] / "data/still-v1.vkr"
STORED_SCENE = Scene([Sprite(1, lambda n: (24, 16), (9, 7))], size=(67, 41))
RGB, PLANE = Scene().render(0)


def noise(shape, seed=0):
    return np.random.default_rng(seed).integers(0, 256, (*shape, 3), np.uint8)


def test_the_papers_example_takes_19_bits():
    marks = np.zeros((8, 8), bool)
    marks[1, 2] = marks[6, 4] = marks[6, 5] = True
    code = encode_coordinates(marks)
    assert code == "".join(["0", "10100", "0", "0", "0", "0", "11001000", "0"])
    assert len(code) == 19


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("share", [0, 0.1, 1])
def test_coordinates_round_trip_and_a_cut_code_is_refused(shape, share):
    marks = np.random.default_rng(0).random(shape) < share
    code = encode_coordinates(marks)
    assert np.array_equal(decode_coordinates(code, shape), marks)
    with pytest.raises(InputError):
        decode_coordinates(code[:-1], shape)


def test_a_coordinate_past_the_row_is_refused():
    with pytest.raises(InputError, match="outside"):
        decode_coordinates("1110", (1, 3))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_wavelet_neither_expands_nor_loses(shape):
    bands = analyse(noise(shape))
    assert [band.shape[1:] for band in bands] == [band_shape for _, band_shape in band_layout(shape)]
    assert sum(band.size for band in bands) == noise(shape).size
    assert np.array_equal(synthesise(bands), noise(shape))


def test_the_wavelet_has_four_vanishing_moments():
    cubic = np.broadcast_to((np.linspace(-1, 1, 64) ** 3 * 100)[:, None], (8, 64, 3))
    assert np.abs(analyse(cubic)[-3][..., 2:-2]).max() < 0.01


def test_a_small_object_gets_finer_cells_than_a_large_or_scattered_one():
    small, large, scattered = np.zeros((3, 480, 854), bool)
    small[201:221, 301:321] = True
    large[np.hypot(*np.ogrid[-240:240, -427:427]) < 200] = True
    scattered[:, :300] = noise((480, 300))[..., 0] < 5
    regions = [RegionOfInterest.around(mask) for mask in (small, large, scattered)]
    assert regions[0].level < min(regions[1].level, regions[2].level)
    for mask, region in zip((small, large, scattered), regions, strict=True):
        assert np.array_equal(
            RegionOfInterest.from_bytes(region.to_bytes(), mask.shape, region.level).cells, region.cells
        )
        assert region.cells[tuple(np.array(mask.nonzero()) >> region.level)].all()


@pytest.mark.parametrize("shape", SHAPES)
def test_any_size_ends_close_to_the_picture(shape):
    corner = np.zeros(shape, bool)
    corner[-1, -1] = True
    for rgb in (noise(shape), noise(shape) // 128 * 255, noise(shape) * 0, noise(shape) * 0 + 128):
        plain = decode_still(encode_still(rgb))
        assert np.abs(plain.astype(int) - rgb).max() <= 10
        assert np.array_equal(decode_still(encode_still(rgb, corner)), plain)


def test_an_empty_or_full_mask_is_no_region():
    assert encode_still(RGB, PLANE * 0) == encode_still(RGB, PLANE * 0 + 1) == encode_still(RGB)


def test_the_object_comes_first_and_the_background_is_not_left_grey():
    first, plain = (decode_still(encode_still(RGB, mask)[:1000]) for mask in (PLANE, None))
    inside = PLANE > 0
    assert psnr(first[inside], RGB[inside]) > psnr(plain[inside], RGB[inside]) + 3
    assert np.abs(first[~inside].mean(axis=0) - RGB[~inside].mean(axis=0)).max() < 3


def test_the_maxima_beat_plain_ezw_on_the_sample():
    rgb = sample_frame(0)
    data, plain = encode_still(rgb), plain_ezw(rgb)
    for size in (300, 1000, 3000):
        assert psnr(decode_still(data[:size]), rgb) > psnr(plain(size), rgb)


def test_a_long_lead_gives_the_papers_order():
    header = Header(8, 8, 1, 1, planes=3, region_level=1, first_passes=2, lead=2)
    assert list(header.passes()) == [(0, 2), (0, 1), (-1, 2), (-1, 1), (0, 0), (-1, 0)]


def test_every_prefix_decodes_and_more_is_better():
    data, rgb = STORED.read_bytes(), STORED_SCENE.render(0)[0]
    sizes = [*range(HEADER_BYTES, 150), *range(150, len(data), 29), *range(len(data) - 6, len(data) + 1)]
    scores = np.array([psnr(decode_still(data[:size]), rgb) for size in sizes])
    assert (np.maximum.accumulate(scores) - scores).max() < 0.2  # one true bit can move an estimate the wrong way
    assert scores[-1] > 44
    for size in range(HEADER_BYTES):
        with pytest.raises(InputError):
            decode_still(data[:size])


def test_the_stored_file_keeps_its_pictures():
    data, (rgb, plane) = STORED.read_bytes(), STORED_SCENE.render(0)
    assert Header.from_bytes(data)[:4] == (67, 41, 16, 15)
    early = decode_still(data[:200])
    scores = psnr(early[plane > 0], rgb[plane > 0]), psnr(early, rgb), psnr(decode_still(data), rgb)
    assert scores == pytest.approx((21.654, 26.531, 48.798), abs=0.01)


@pytest.mark.parametrize("ratio", [Fraction(64, 45), Fraction(100_001, 100_003), Fraction(1_000_003, 70_001)])
def test_the_pixel_aspect_is_kept(ratio):
    header = Header.from_bytes(encode_still(noise((2, 2)), None, ratio))
    assert header.pixel_width / header.pixel_height == pytest.approx(ratio, rel=1e-4)


@pytest.mark.parametrize(
    "lie",
    [
        {"width": 0},
        {"pixel_height": 0},
        {"planes": 255},
        {"first_passes": 200},
        {"region_level": 9},
        {"region_level": 0},
        {"region_bytes": 1},
        {"payload_bytes": 5},
        {"payload_bytes": 2**32 - 1},
        {"width": 300, "height": 300},
    ],
)
def test_a_lying_header_is_refused(lie):
    data = STORED.read_bytes()
    with pytest.raises(InputError, match="damaged"):
        decode_still(Header.from_bytes(data)._replace(**lie).to_bytes() + data[HEADER_BYTES:])


def test_a_huge_size_or_a_later_version_is_refused_by_name():
    with pytest.raises(LimitError, match="65535x65535"):
        decode_still(Header(65535, 65535, 1, 1, 8).to_bytes())
    with pytest.raises(InputError, match="version 2"):
        decode_still(b"\x89VKR\x02" + STORED.read_bytes()[5:])


def test_junk_and_damage_are_refused():
    data, rng = STORED.read_bytes(), random.Random(0)
    start = HEADER_BYTES + Header.from_bytes(data).region_bytes
    for kept in (0, 4, 5, HEADER_BYTES, start) * 10:
        with pytest.raises(InputError):
            decode_still(data[:kept] + rng.randbytes(rng.randrange(500, len(data)) - kept))
    for place in [*range(HEADER_BYTES), *range(start, start + 300, 10)]:
        with pytest.raises(InputError):
            decode_still(data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :])
