import io
from fractions import Fraction

import av
import cv2
import numpy as np
import pytest

from tests.codecs.mpeg4.streams import assert_round_trip, decode, drifting, encode, psnr, vop_headers
from vopkit.codecs.mpeg4 import Layer, LayerDecoder, LayerEncoder, headers
from vopkit.errors import InputError
from vopkit.media.frame import VECTOR

KINDS = ["object", "shape", "rectangular"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(12))
def test_any_size_and_motion_decodes_to_the_reconstruction(kind, seed):
    random = np.random.default_rng(seed)
    width, height = (1, 1) if seed == 0 else map(int, random.integers(2, 90, 2))
    pictures = drifting(seed, width, height, 8, random.integers(-12, 13, 2))
    for number in random.choice(8, 3):  # the object vanishes, fills the frame, or is noise
        pictures[number] = (pictures[number][0], random.random((height, width)) < random.choice([0, 0, 0.5, 1]))
    assert_round_trip(Layer(kind, width, height, 25), pictures, int(random.integers(1, 32)))


@pytest.mark.parametrize("quantiser", [1, 2, 27, 31])
def test_the_harshest_pictures_fit_the_syntax(quantiser):
    random, pictures = np.random.default_rng(quantiser), []
    for share in (0.5, 1, 0, 0.5, 0.9):
        planes = tuple(255 * (random.random((side, side)) < share).astype(np.uint8) for side in (48, 24, 24))
        pictures.append((planes, random.random((48, 48)) < 0.7))
    vops = assert_round_trip(Layer("object", 48, 48, 25), pictures, quantiser)
    for vop, (planes, mask) in zip(vops, pictures, strict=True):
        assert np.abs(vop.planes[0][mask].astype(int) - planes[0][mask]).mean() < 2 * quantiser


def test_an_object_looks_like_its_source_and_prediction_pays():
    layer, pictures = Layer("object", 120, 90, 25), drifting(1, 120, 90)
    data, _ = encode(layer, pictures)
    for vop, (planes, mask) in zip(decode(data), pictures, strict=True):
        for decoded, source, where in zip(vop.planes, planes, (mask, mask[::2, ::2], mask[::2, ::2]), strict=True):
            assert psnr(decoded[where], source[where]) > 34
    assert len(data) < 0.6 * len(encode(layer, pictures, intra=True)[0])


@pytest.mark.parametrize(("direction", "distance"), [(-1, 1), (-1, 3), (1, -2), (-1, None)])
def test_source_vectors_find_motion_that_a_search_misses(direction, distance):
    layer, pictures = Layer("rectangular", 320, 64, 25), drifting(2, 320, 64, 2, (70, 0), blur=0.5)
    vectors = np.zeros(80, VECTOR)
    vectors["y"], vectors["x"] = 16 * np.indices((4, 20)).reshape(2, -1)
    vectors["width"] = vectors["height"] = 16
    vectors["direction"], vectors["dx"] = direction, 70 * (distance or 1)
    vectors["reference"] = 10 - distance if distance else -1

    def second_vop(given):
        stream = io.BytesIO()
        encoder = LayerEncoder(stream, layer)
        encoder.add(0, *pictures[0], frame=9)
        first = stream.tell()
        encoder.add(1, *pictures[1], given, frame=10)
        return stream.tell() - first

    assert second_vop(vectors) < 0.5 * second_vop(None)


def test_boxes_stay_where_the_reference_decoder_takes_them():
    layer = Layer("shape", 75, 49, 25)
    for header in vop_headers(encode(layer, drifting(3, 75, 49, 12, (7, 5)))[0], layer):
        x, y, width, height = header.box
        assert x % 2 == y % 2 == width % 16 == height % 16 == 0
        assert min(x, y) >= 0 and x + width < 75 + 16 and y + height < 49 + 16


def test_intra_vops_come_when_asked_and_at_intervals():
    layer, stream = Layer("shape", 8, 8, 25), io.BytesIO()
    encoder = LayerEncoder(stream, layer)
    for tick in range(80):
        encoder.add(tick, None, np.full((8, 8), tick not in (0, 5)), intra=tick == 5)
    found = [header.coding for header in vop_headers(stream.getvalue(), layer)]
    assert [tick for tick, coding in enumerate(found) if coding and not coding.predicted] == [1, 6, 66]


@pytest.mark.parametrize("kind", KINDS)
def test_the_layer_and_uneven_times_survive(kind):
    layer = Layer(kind, 33, 17, 60000, Fraction(4739, 4320), "bt709", True, first_frame=1234, object_id=200)
    ticks, stream = [0, 2002, 5005, 60000, 60001, 60000 * 400 + 7], io.BytesIO()
    encoder = LayerEncoder(stream, layer)
    for tick, picture in zip(ticks, drifting(4, 33, 17), strict=True):
        encoder.add(tick, *picture)
    encoder.close()
    decoder = LayerDecoder(io.BytesIO(stream.getvalue()))
    assert decoder.layer == layer
    assert [vop.time for vop in decoder] == [Fraction(tick, 60000) for tick in ticks]


def test_hidden_pixels_cost_little_and_spare_the_rest():
    layer, pictures = Layer("rectangular", 96, 64, 25), drifting(5, 96, 64, 3, (0, 0))
    coarse = np.zeros((64, 96), bool)
    coarse[:, 27:] = True
    data, _ = encode(layer, pictures, coarse=coarse)
    assert len(data) < 0.7 * len(encode(layer, pictures)[0])
    assert psnr(decode(data)[-1].planes[0][~coarse], pictures[-1][0][0][~coarse]) > 34


@pytest.mark.parametrize(("width", "height", "quantiser"), [(96, 64, 4), (75, 49, 1), (130, 70, 20)])
def test_ffmpeg_plays_a_rectangular_layer_alike(width, height, quantiser, tmp_path):
    layer = Layer("rectangular", width, height, 25, Fraction(64, 45), "bt709")
    data, made = encode(layer, drifting(6, width, height, 10, (-9, 7)), quantiser)
    (tmp_path / "background.m4v").write_bytes(data)
    level = av.logging.get_level()
    av.logging.set_level(av.logging.WARNING)
    try:
        with av.logging.Capture(local=False) as warnings, av.open(tmp_path / "background.m4v") as container:
            frames, aspect = list(container.decode(video=0)), container.streams.video[0].sample_aspect_ratio
    finally:
        av.logging.set_level(level)
    assert warnings == []
    assert (aspect, frames[0].colorspace) == (layer.aspect, 1)
    assert [frame.time for frame in frames] == pytest.approx([number / 25 for number in range(10)])
    for frame, (planes, _) in zip(frames, made, strict=True):
        for theirs, ours in zip(frame.planes, planes, strict=True):
            samples = np.frombuffer(theirs, np.uint8).reshape(theirs.height, -1)[:, : theirs.width]
            assert np.abs(samples.astype(int) - ours).max() <= 2


def decode_with_the_true_edge_repeated(data):
    """As the ISO reference decoder does, which ignores what the macroblock grid holds beyond the picture."""
    decoder, pictures = LayerDecoder(io.BytesIO(data)), []
    for vop in decoder:
        pictures.append(np.concatenate(vop.planes, axis=None))
        for plane, (height, width) in zip(decoder._reference.planes, decoder.layer.plane_shapes, strict=True):
            plane[:, width:] = plane[:, width - 1 : width]
            plane[height:] = plane[height - 1]
    return pictures


@pytest.mark.parametrize("seed", range(24))
def test_both_rules_for_a_picture_s_edge_give_the_same_pictures(seed):
    random = np.random.default_rng(seed)
    width, height = map(int, random.integers(8, 100, 2))
    # Shrinking a larger scene makes it move by fractions of a sample.
    pictures = [
        (tuple(cv2.resize(p, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA) for p in planes), None)
        for planes, _ in drifting(seed, 400, 400, 8, random.integers(-5, 13, 2), blur=3)
    ]
    layer = Layer("rectangular", width, height, 25)
    pictures = [
        (tuple(plane[:rows, :columns] for plane, (rows, columns) in zip(planes, layer.plane_shapes, strict=True)), None)
        for planes, _ in pictures
    ]
    data, _ = encode(layer, pictures, int(random.choice([2, 10, 31])))
    on_the_grid = [np.concatenate(vop.planes, axis=None) for vop in decode(data)]
    assert np.array_equal(decode_with_the_true_edge_repeated(data), on_the_grid)


def test_the_rules_differ_for_a_stream_that_ignores_the_edge():
    whole, cut = (Layer("rectangular", width, 48, 25) for width in (64, 54))
    data, _ = encode(whole, drifting(8, 64, 48, speed=(4, 0)))
    data = headers.write_stream_header(cut, 3) + data[data.index(headers.start_code(headers.VOP)) :]
    on_the_grid = [np.concatenate(vop.planes, axis=None) for vop in decode(data)]
    assert not np.array_equal(decode_with_the_true_edge_repeated(data), on_the_grid)


def test_mistakes_are_refused_before_a_kernel_sees_them():
    (planes, mask), layer = drifting(7, 32, 32)[0], Layer("object", 32, 32, 25)
    encoder = LayerEncoder(io.BytesIO(), layer)
    for arguments in ((-1, planes, mask), (0, None, mask), (0, planes, None), (0, planes, mask[1:])):
        with pytest.raises(ValueError, match=r"ticks|needs"):
            encoder.add(*arguments)
    with pytest.raises(InputError, match="quantiser"):
        LayerEncoder(io.BytesIO(), layer, 32)
    with pytest.raises(InputError, match="65535"):
        Layer("shape", 32, 32, 90000)
