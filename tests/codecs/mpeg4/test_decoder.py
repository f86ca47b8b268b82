"""Junk must stay within the arrays. `make test` checks that, with NUMBA_BOUNDSCHECK=1."""

import contextlib
import io
import zlib
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest

from tests.codecs.mpeg4.streams import decode, drifting, encode, psnr, softened
from vopkit.codecs.mpeg4 import Layer, LayerDecoder, headers, is_mpeg4
from vopkit.codecs.mpeg4.picture import Coding
from vopkit.errors import InputError, LimitError

VOP = headers.start_code(headers.VOP)
STORED = Path(__file__).parents[2] / "data" / "object-v1.m4v"

# A triangle, the same three samples to the right, and an empty VOP; without user data.
TRIANGLE = bytes.fromhex(
    "000001B022 000001B509 00000100 00000120018540066B 000001B61060108042006801 33FFBC6FB3"
    "000001B650E010804200880131E1 000001B6514F 000001B1"
)


@pytest.fixture(scope="module", params=["object", "grey", "shape", "rectangular"])
def stream(request):
    pictures = drifting(0, 50, 40, 4)
    return encode(Layer(request.param, 50, 40, 25), softened(pictures) if request.param == "grey" else pictures, 24)[0]


def ffmpeg_stream(**options):
    """A rectangular layer from FFmpeg, and the luma that FFmpeg decodes from it."""
    encoder, decoder = av.CodecContext.create("mpeg4", "w"), av.CodecContext.create("mpeg4", "r")
    encoder.width, encoder.height, encoder.pix_fmt, encoder.time_base = 96, 64, "yuv420p", Fraction(1, 25)
    encoder.thread_count, encoder.options, packets = 1, options, []
    for number, (planes, _) in enumerate(drifting(1, 96, 64, speed=(3, 1))):
        frame = av.VideoFrame.from_ndarray(np.concatenate(planes, axis=None).reshape(-1, 96), "yuv420p")
        frame.pts = number
        packets += encoder.encode(frame)
    packets += encoder.encode(None)
    return b"".join(map(bytes, packets)), [f.to_ndarray()[:64] for packet in packets for f in decoder.decode(packet)]


def test_a_known_stream_gives_its_triangle():
    y, x = np.indices((16, 24))
    expected = [(x >= left) & (x - left <= y - 4) & (y <= 11) for left in (6, 9, 99)]
    for data in (TRIANGLE, TRIANGLE[10:-4]):  # the outer headers and the end code may be left out
        vops = decode(data, (24, 16))
        assert np.array_equal([vop.mask for vop in vops], expected)
        assert [vop.time for vop in vops] == [0, Fraction(1, 25), Fraction(2, 25)]


def test_a_stored_stream_still_opens():
    decoder = LayerDecoder(io.BytesIO(STORED.read_bytes()))
    assert decoder.layer == Layer("object", 50, 40, 25, Fraction(16, 15), first_frame=3, object_id=2)
    assert (
        zlib.crc32(np.concatenate([part for vop in decoder for part in (*vop.planes, vop.mask)], axis=None))
        == 0x15EC1DBB
    )


def test_a_foreign_shape_needs_a_size():
    with pytest.raises(InputError, match="--size"):
        decode(TRIANGLE)


def test_streams_are_known_by_their_first_bytes(stream):
    assert is_mpeg4(stream[:8])
    assert not any(
        map(is_mpeg4, (b"", b"\0\0\1\xb3\x16\0\xf0\x15", b"\0\0\1\xba\x44\0\4\0", b"\0\0\1\0\0\x0f\xff\xf8"))
    )


def test_a_stream_may_arrive_a_few_bytes_at_a_time(stream):
    class Trickle(io.BytesIO):
        def read(self, size):
            return super().read(3)

    assert [vop.time for vop in LayerDecoder(Trickle(stream))] == [Fraction(number, 25) for number in range(4)]


def test_the_first_vop_may_be_as_long_as_any_other():
    data, _ = encode(Layer("rectangular", 640, 480, 25), drifting(0, 640, 480, 1, blur=0.3), 1)
    assert len(data) > 200_000 and len(decode(data)) == 1


def test_ffmpeg_four_vector_streams_decode_alike():
    data, expected = ffmpeg_stream(flags="+mv4+aic")
    assert psnr([vop.planes[0] for vop in decode(data)], expected) > 55


@pytest.mark.parametrize(
    ("options", "named"),
    [({"bf": "2"}, "version 2"), ({"ps": "100"}, "video packets"), ({"mpeg_quant": "1"}, "matrices")],
)
def test_other_tools_are_refused_by_name(options, named):
    with pytest.raises(InputError, match=named):
        decode(ffmpeg_stream(**options)[0])


def test_b_vops_and_a_missing_start_are_refused(stream):
    head, _, second, *_ = stream.split(VOP)
    with pytest.raises(InputError, match="B-VOPs"):
        decode(head + VOP + b"\x90\x00")
    with pytest.raises(InputError, match="first I-VOP"):
        decode(head + VOP + second)


def test_a_cut_is_noticed(stream):
    # A rectangular layer has no end code, so it may end where any header or VOP does.
    open_ended = LayerDecoder(io.BytesIO(stream)).layer.kind == "rectangular"
    for length in range(stream.index(VOP), len(stream)):
        if not (open_ended and VOP in stream[length - 2 : length + 4]):
            with pytest.raises(InputError):
                decode(stream[:length])
    for length in range(stream.index(VOP)):
        with contextlib.suppress(InputError):
            assert decode(stream[:length]) == []


def test_damage_gives_pictures_or_an_input_error(stream):
    random, refused = np.random.default_rng(0), 0
    for _ in range(200):
        data = np.frombuffer(stream, np.uint8).copy()
        data[random.integers(len(data), size=2)] ^= np.uint8(1 << random.integers(8))
        try:
            decode(data.tobytes())
        except InputError:
            refused += 1
    assert refused > 100


def test_junk_under_any_valid_header_is_refused(stream):
    random, layer = np.random.default_rng(1), LayerDecoder(io.BytesIO(stream)).layer
    shaped, textured, start = layer.kind != "rectangular", layer.kind != "shape", VOP.join(stream.split(VOP)[:2])
    for _ in range(200):
        predicted, lossy, fcode, threshold = (int(random.integers(limit)) for limit in (2, 2, 7, 8))
        coding = Coding(
            shaped, textured, predicted, predicted, lossy, 0, int(random.integers(1, 32)), fcode + 1, threshold
        )
        coding = coding._replace(alpha_quantiser=int(random.integers(1, 64)))
        box = (*2 * random.integers(0, 40, 2), *random.integers(1, 70, 2))
        fields = headers.write_vop_header(layer, headers.VopHeader(0, 1, coding, box), predicted)
        junk = "".join(np.where(random.random(8000) < random.uniform(0.3, 0.95), "1", "0"))
        with pytest.raises(InputError):
            decode(start + VOP + headers.packed(fields + junk + "0" * 40 + "1"))


def test_claimed_sizes_are_checked_before_allocating(monkeypatch):
    layer = Layer("shape", 50, 40, 25)
    head = headers.write_stream_header(layer, 0x22)
    with pytest.raises(LimitError):
        decode(head.replace(b"50x40", b"90000x90000"))
    with pytest.raises(InputError, match="too long"):
        decode(head + VOP + b"\xff" * 1_000_000)
    huge = headers.VopHeader(0, 0, Coding(True, False, False, False), (0, 0, 1024, 1024))
    data = head + VOP + headers.packed(headers.write_vop_header(layer, huge, False))
    monkeypatch.setenv("VOPKIT_MAX_FRAME_WIDTH", "100")
    with pytest.raises(InputError, match="cut short"):
        decode(data)
    with pytest.raises(LimitError):
        decode(data + b"\xff" * 600)


def test_user_data_of_a_later_version_is_refused(stream):
    with pytest.raises(InputError, match="version 2; it needs a newer vopkit"):
        decode(stream.replace(b"vopkit 1", b"vopkit 2"))
