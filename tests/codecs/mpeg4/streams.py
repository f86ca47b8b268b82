"""Small pictures, and the way into a stream and back."""

import io

import cv2
import numpy as np

from vopkit.codecs.mpeg4 import LayerDecoder, LayerEncoder, headers


def decode(data, size=None):
    return list(LayerDecoder(io.BytesIO(data), size))


def encode(layer, pictures, quantiser=4, **options):
    """The stream and the encoder's reconstructions. A picture is its planes, its mask, and perhaps vectors."""
    stream, reconstructions = io.BytesIO(), []
    encoder = LayerEncoder(stream, layer, quantiser)
    for number, picture in enumerate(pictures):
        encoder.add(number, *picture, frame=number, **options)
        reconstructions.append(encoder.reconstruction())
    encoder.close()
    return stream.getvalue(), reconstructions


def assert_round_trip(layer, pictures, quantiser=4):
    data, reconstructions = encode(layer, pictures, quantiser)
    vops = decode(data)
    for vop, picture, (planes, alpha) in zip(vops, pictures, reconstructions, strict=True):
        assert layer.kind == "rectangular" or np.array_equal(vop.mask, picture[1] > 0)
        assert layer.kind != "grey" or np.array_equal(vop.alpha, alpha)
        assert layer.kind == "shape" or all(map(np.array_equal, vop.planes, planes))
    return vops


def drifting(seed, width, height, count=6, speed=(4, -2), blur=1.5):
    """A texture and a ragged mask that move together over the frame's edges, by even numbers of pixels."""
    random = np.random.default_rng(seed)
    size = (height + 200, width + 200)
    *textures, relief = (cv2.GaussianBlur(random.normal(size=size), (0, 0), s) for s in (blur, 3, 3, 9))
    textures = [np.clip(128 + 40 * texture / texture.std(), 0, 255).astype(np.uint8) for texture in textures]
    shape = (relief > 0) ^ (random.random(size) < 0.002)
    pictures = []
    for number in range(count):
        x, y = 100 + number * speed[0], 100 + number * speed[1]
        luma, cb, cr, mask = (plane[y : y + height, x : x + width] for plane in (*textures, shape))
        pictures.append(((luma, cb[::2, ::2], cr[::2, ::2]), mask))
    return pictures


def softened(pictures, blur=1.5):
    """The pictures, with their masks blurred into alpha."""
    return [(planes, cv2.GaussianBlur(mask * np.uint8(255), (0, 0), blur)) for planes, mask in pictures]


def vop_headers(data, layer):
    units = data.split(headers.start_code(headers.VOP))[1:]
    return [headers.read_vop_header(headers.Fields(unit), layer) for unit in units]


def psnr(decoded, original):
    return 10 * np.log10(255**2 / max(np.mean((np.asarray(decoded, float) - original) ** 2), 1e-9))
