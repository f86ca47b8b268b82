"""The quick way to read a plain mask gives what the interpreter gives, and declines all else."""

import base64
import io

import numpy as np
import pytest
from PIL import Image

from vopkit.errors import InputError
from vopkit.media.masks.label_maps import encode_bilevel, encode_label_map
from vopkit.media.masks.reading import read_mask
from vopkit.pipeline.spec.masks import image_in, read_plain_mask

SIZE = (21, 16)


def noise(share, seed=0):
    return np.random.default_rng(seed).random(SIZE[::-1]) < share


def saved(image, kind="PNG", **options):
    image.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.98, 1])
def test_plain_masks_are_read_as_the_interpreter_reads_them(share):
    mask = noise(share)
    images = [saved(Image.fromarray(mask).convert(mode)) for mode in ("1", "L", "LA", "RGB", "RGBA")]
    for image in [*images, encode_bilevel(mask), encode_label_map(mask.view(np.uint8))]:
        assert np.array_equal(read_plain_mask(image, SIZE), mask)
        assert np.array_equal(read_mask(image, SIZE), mask)


def test_a_mask_that_needs_interpreting_is_declined():
    plain, turned = Image.fromarray(noise(0.5)).convert("L"), Image.Exif()
    turned[0x0112] = 3
    others = [
        saved(plain, exif=turned),
        saved(plain, transparency=255),
        saved(plain, icc_profile=np.random.default_rng(0).bytes(20_000)),
        saved(plain.point(lambda level: level // 2)),
        saved(plain.convert("P")),
        saved(plain.resize(SIZE[::-1])),
        saved(plain, "BMP"),
    ]
    assert [read_plain_mask(image, SIZE) for image in others] == [None] * len(others)


@pytest.mark.parametrize("encode", [encode_bilevel, encode_label_map])
def test_a_cut_or_garbled_mask_is_declined_or_read_as_the_interpreter_reads_it(encode):
    image, chance = encode(noise(0.5)), np.random.default_rng(0)
    assert all(read_plain_mask(image[:length], SIZE) is None for length in range(len(image) - 4))
    for _ in range(300):
        garbled = bytearray(image)
        garbled[chance.integers(len(image))] = chance.integers(256)
        if (labels := read_plain_mask(bytes(garbled), SIZE)) is not None:
            assert np.array_equal(labels, read_mask(bytes(garbled), SIZE))


def test_long_base64_is_read_however_it_is_wrapped_and_padding_only_ends_it():
    image = np.random.default_rng(0).bytes(2_000_000)
    for text in (base64.b64encode(image).decode(), "data:image/png;base64," + base64.encodebytes(image).decode()):
        assert image_in(text) == image
    for text in ("A" * (2**20 - 1) + "=AAAA", "A" * (2**20 + 1), "image/png,AAAA"):
        with pytest.raises(InputError, match="not a base64 image"):
            image_in(text)
