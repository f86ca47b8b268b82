import io

import av
import numpy as np
import pytest

from tests.codecs.mpeg4.streams import decode, drifting
from vopkit.codecs.mpeg4 import Layer, LayerEncoder
from vopkit.codecs.mpeg4.levels import Demands


def measured(kind, width, height, rate, bits):
    """The level's code and any excess, for whole frames that take `bits` each."""
    demands = Demands(Layer(kind, width, height, rate))
    for tick, size in enumerate(bits):
        demands.add(tick, -(-width // 16) * -(-height // 16), size)
    return demands.level().code, demands.excess(demands.level())


@pytest.mark.parametrize(
    ("kind", "width", "height", "rate", "megabits", "code"),
    [
        ("rectangular", 352, 288, 30, 0.38, 0x03),
        ("rectangular", 352, 288, 30, 0.39, 0x04),
        ("rectangular", 352, 288, 50, 0.3, 0x04),
        ("rectangular", 720, 576, 25, 8, 0x05),
        ("rectangular", 720, 576, 25, 13, 0x33),
        ("rectangular", 720, 576, 25, 16, 0x34),
        ("rectangular", 1280, 720, 30, 10, 0x06),
        ("rectangular", 1280, 720, 50, 10, 0x34),
        ("rectangular", 1440, 1080, 25, 1, 0x34),
        ("object", 352, 288, 25, 2, 0x22),
        ("shape", 352, 288, 25, 3, 0x33),
        ("grey", 16, 16, 25, 0.1, 0x32),
        ("grey", 1920, 1080, 60, 38, 0x34),
    ],
)
@pytest.mark.parametrize("frames", [3, 130])
def test_the_lowest_level_that_holds_the_stream_is_chosen(kind, width, height, rate, megabits, code, frames):
    assert measured(kind, width, height, rate, [int(megabits * 1e6 / rate)] * frames) == (code, None)


@pytest.mark.parametrize(
    ("size", "rate", "bits", "cause"),
    [
        ((3840, 2160), 25, [1000], "32,400 macroblocks"),
        ((1920, 1080), 100, [1000] * 5, "816,000 macroblocks a second"),
        ((720, 576), 25, [1000] * 99 + [1_600_000] * 25 + [1000] * 99, "40.0 Mbit/s"),
        ((720, 576), 25, [1000] * 99 + [1_600_000] * 25, "40.0 Mbit/s"),
        ((720, 576), 25, [1000] * 99 + [13_000_000] + [1000] * 99, "buffer"),
    ],
)
def test_what_no_level_holds_is_named(size, rate, bits, cause):
    code, excess = measured("rectangular", *size, rate, bits)
    assert code == 0x34 and cause in excess


def finely_coded(stream):
    encoder = LayerEncoder(stream, Layer("rectangular", 352, 288, 25), 1)
    for tick in range(3):
        encoder.add(tick, *drifting(tick, 352, 288, 1, blur=0.3)[0])
    return encoder.close()


def test_the_header_is_corrected_for_the_bit_rate_and_ffmpeg_still_plays_it():
    stream = io.BytesIO()
    stream.write(b"before")
    assert finely_coded(stream) is None
    assert stream.tell() == len(stream.getvalue())
    data = stream.getvalue().removeprefix(b"before")
    assert 15e6 < 8 * len(data) * 25 / 3 < 38.4e6 and data[4] == 0x34
    with av.open(io.BytesIO(data), format="m4v") as container:
        played = [frame.to_ndarray()[:288] for frame in container.decode(video=0)]
    assert np.abs(np.array(played, int) - [vop.planes[0] for vop in decode(data)]).max() <= 2


def test_a_header_that_cannot_be_corrected_gives_a_warning():
    class Pipe(io.BytesIO):
        def seekable(self):
            return False

    assert "(Simple profile, level 3): its bit rate reaches" in finely_coded(Pipe())
