"""Grey-scale shape. Truncation and damage are in test_decoder.py, and the reference streams in test_footage.py."""

import io
import zlib
from pathlib import Path

import numpy as np
import pytest

from tests.codecs.mpeg4.streams import assert_round_trip, decode, drifting, encode, softened, vop_headers
from vopkit.codecs.mpeg4 import Layer, LayerDecoder, LayerEncoder, headers
from vopkit.codecs.mpeg4.picture import Coding
from vopkit.errors import InputError

STORED = Path(__file__).parents[2] / "data" / "grey-v1.m4v"
FLAT = tuple(np.full((side, side), 128, np.uint8) for side in (16, 8, 8))

# The macroblock of a flat, opaque I-VOP up to its alpha: bab_type, mcbpc, ac_pred_flag, cbpy and six DC differences.
FLAT_MACROBLOCK = "001" + "1" + "0" + "0011" + 4 * "011" + 2 * "11"


def soft_errors(vops, pictures):
    for vop, (_, alpha) in zip(vops, pictures, strict=True):
        if (soft := (alpha > 0) & (alpha < 255)).any():
            yield np.abs(vop.alpha[soft].astype(int) - alpha[soft]).mean()


def intra_stream(layer, coding, macroblocks):
    bits = headers.write_vop_header(layer, headers.VopHeader(0, 0, coding, (0, 0, 16, 16)), False) + macroblocks
    vop = headers.start_code(headers.VOP) + headers.packed(bits + headers.alignment(len(bits)))
    return headers.write_stream_header(layer, 0x32) + vop + headers.start_code(headers.SEQUENCE_END)


@pytest.mark.parametrize("seed", range(16))
def test_any_alpha_decodes_to_the_reconstruction_and_near_its_source(seed):
    random = np.random.default_rng(seed)
    width, height = (1, 1) if seed == 0 else map(int, random.integers(2, 90, 2))
    pictures = softened(drifting(seed, width, height, 10, random.integers(-9, 10, 2)), random.uniform(0.4, 5))
    for number in random.choice(10, 4):  # the object vanishes, is solid, or is specks or noise
        values = random.integers(random.choice([1, 255]), 256, (height, width), np.uint8)
        pictures[number] = (pictures[number][0], values * (random.random(values.shape) < random.choice([0, 0.02, 1])))
    vops = assert_round_trip(Layer("grey", width, height, 25), pictures, int(random.integers(1, 32)))
    assert max(soft_errors(vops, pictures), default=0) <= 4


def test_faint_flickering_specks_get_a_finer_quantiser():
    layer, planes = Layer("grey", 64, 64, 25), drifting(0, 64, 64)[0][0]
    pictures = [(planes, np.zeros((64, 64), np.uint8)) for _ in range(4)]
    for number, (_, alpha) in enumerate(pictures):
        alpha[::8, ::8] = 100 + 10 * (number % 2)
    data, _ = encode(layer, pictures, 31)
    assert min(header.coding.alpha_quantiser for header in vop_headers(data, layer)) < 4
    assert max(soft_errors(assert_round_trip(layer, pictures, 31), pictures)) <= 4


def test_a_hard_alpha_stays_exact_and_costs_little_more_than_binary_shape():
    pictures = drifting(1, 120, 90)
    hard = [(planes, mask * np.uint8(255)) for planes, mask in pictures]
    data, _ = encode(Layer("grey", 120, 90, 25), hard)
    assert np.array_equal([vop.alpha for vop in decode(data)], [alpha for _, alpha in hard])
    assert len(data) < 1.05 * len(encode(Layer("object", 120, 90, 25), pictures)[0])


def test_the_vectors_follow_the_alpha_where_the_texture_is_flat():
    layer = Layer("grey", 96, 96, 25)
    flat = tuple(np.full(shape, 200, np.uint8) for shape in layer.plane_shapes)
    pictures = [(flat, np.maximum(planes[0], 1)) for planes, _ in drifting(2, 96, 96, speed=(2, 2))]
    assert len(encode(layer, pictures)[0]) < 0.6 * len(encode(layer, pictures, intra=True)[0])


def test_a_known_stream_is_written_and_read_bit_for_bit():
    head = bytes.fromhex("000001B032 000001B509 00000100 000001200205C006648C7F")
    coded, copied, all_255 = (
        bytes.fromhex("000001B6" + vop)
        for vop in ("106010804200080030208636DBF311B6DF", "50E0084021000400181043EF", "5160084021000400181043D7")
    )
    vops = decode(head + coded + copied + all_255, (16, 16))
    assert [set(vop.alpha.flat) for vop in vops] == [{100}, {100}, {255}]
    data, _ = encode(Layer("grey", 16, 16, 25, object_id=0), [(FLAT, np.full((16, 16), 100, np.uint8))] * 2)
    assert data.startswith(head) and coded + copied in data


def test_a_stored_stream_still_opens():
    decoder = LayerDecoder(io.BytesIO(STORED.read_bytes()))
    assert decoder.layer == Layer("grey", 50, 40, 25, first_frame=3, object_id=2)
    parts = [part for vop in decoder for part in (*vop.planes, vop.mask, vop.alpha)]
    assert zlib.crc32(np.concatenate(parts, axis=None)) == 0xB5BF47D2


def test_an_alpha_quantiser_out_of_range_is_refused():
    layer = Layer("grey", 16, 16, 25, alpha_follows_dquant=True)
    coding = Coding(True, True, False, False, quantiser=1, alpha_quantiser=63)
    assert (decode(intra_stream(layer, coding, FLAT_MACROBLOCK + "1"))[0].alpha == 255).all()
    with pytest.raises(InputError, match="impossible"):
        decode(intra_stream(layer, coding._replace(alpha_quantiser=0), FLAT_MACROBLOCK + "1"))
    with_dquant = "001" + "0001" + "0" + "0011" + "11" + 4 * "011" + 2 * "11"  # which triples both quantisers
    assert decode(intra_stream(layer, coding._replace(alpha_quantiser=21), with_dquant + "1"))[0].alpha.all()
    with pytest.raises(InputError, match="damaged in VOP 0"):
        decode(intra_stream(layer, coding, with_dquant + "1"))


def test_a_boolean_mask_is_not_taken_for_an_opacity_of_one():
    with pytest.raises(ValueError, match="uint8"):
        LayerEncoder(io.BytesIO(), Layer("grey", 16, 16, 25)).add(0, FLAT, np.ones((16, 16), bool))
