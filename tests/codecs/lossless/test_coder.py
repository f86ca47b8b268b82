"""The lossless codec: exact on any label map, smaller for prediction, and safe on junk."""

import csv
import hashlib
import io
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.codecs.shapes import blobs, decode, encode, presenter
from vopkit.codecs import arithmetic
from vopkit.codecs.lossless import LosslessEncoder, decode_group
from vopkit.codecs.lossless.canvas import ADAPTIVE_BITS, INTRA_BIT, SHIFT_BITS
from vopkit.codecs.lossless.motion import estimate_shift
from vopkit.codecs.vks import ShapeReader
from vopkit.errors import InputError

SHAPE = (40, 56)
ROWS, COLUMNS = np.indices(SHAPE)


def round_trip(label_maps, **options):
    label_maps = np.asarray(label_maps, np.uint8)
    data = encode(label_maps, codec="lossless", **options)
    np.testing.assert_array_equal(decode(data), label_maps)
    return len(data)


def payload_of(label_maps):
    encoder = LosslessEncoder(SHAPE[1], SHAPE[0], 0, False)
    for labels in label_maps:
        encoder.add(labels)
    return encoder.finish()


def read(payload, frames):
    return list(decode_group(payload, SHAPE[1], SHAPE[0], frames, 0))


def drifting(frames=4):
    labels = blobs(np.random.default_rng(0), smoothness=3)
    return [np.roll(labels, (frame, -2 * frame), (0, 1)) for frame in range(frames)]


# With the most bits that a pixel may take.
HARD_PLANES = {
    "noise": (lambda rng: rng.integers(0, 2, SHAPE), 1.2),
    "noise of 255 objects": (lambda rng: rng.integers(0, 256, SHAPE), 8.6),
    "255 objects in tiles": (lambda rng: (ROWS // 2 * 14 + COLUMNS // 4) % 255 + 1, 3),
    "checkerboard": (lambda rng: (ROWS + COLUMNS + rng.integers(2)) % 2, 0.2),
    "checkerboard of two objects": (lambda rng: (ROWS + COLUMNS) % 2 + 254, 0.2),
    "stripes": (lambda rng: ROWS % 2, 0.2),
    "single pixels": (lambda rng: rng.random(SHAPE) < 0.01, 0.2),
    "pinholes": (lambda rng: rng.random(SHAPE) > 0.01, 0.2),
    "full": (lambda rng: np.full(SHAPE, 255), 0.06),
    "empty": (lambda rng: np.zeros(SHAPE), 0.06),
}


@pytest.mark.parametrize("intra", [False, True])
@pytest.mark.parametrize("name", HARD_PLANES)
def test_hard_label_maps_come_back_exactly_and_in_proportion(name, intra):
    make, most_bits = HARD_PLANES[name]
    rng = np.random.default_rng(1)
    label_maps = [make(rng) for _ in range(4)]
    assert 8 * round_trip(label_maps, intra=intra) < most_bits * np.size(label_maps)


def test_any_sequence_at_any_size_comes_back_exactly():
    rng = np.random.default_rng(2)
    for shape in [(1, 1), (1, 70), (70, 1), (2, 2), *(tuple(rng.integers(1, 70, 2)) for _ in range(25))]:
        label_maps = [blobs(rng, shape, rng.integers(1, 9), rng.uniform(0.3, 5)) for _ in range(3)]
        moved = np.roll(label_maps[-1], rng.integers(-34, 35, 2), (0, 1))
        round_trip([*label_maps, moved, np.zeros(shape), np.full(shape, 7), label_maps[0]])


def test_prediction_saves_and_intra_does_without():
    label_maps = presenter(frames=12)
    assert round_trip(label_maps) < 0.85 * round_trip(label_maps, intra=True)


def test_a_shape_that_only_moves_costs_little():
    labels = np.pad(blobs(np.random.default_rng(3), objects=1), 60)
    label_maps = [np.roll(labels, (-11 * frame, 13 * frame), (0, 1)) for frame in range(5)]
    assert estimate_shift(label_maps[1], label_maps[0]) == (-13, 11)
    assert round_trip(label_maps) < 0.6 * round_trip(label_maps, intra=True)


def test_any_frame_can_be_read_and_changing_it_harms_no_other():
    label_maps = drifting()
    reader = ShapeReader(io.BytesIO(encode(label_maps, codec="lossless")))
    np.testing.assert_array_equal(reader.label_map(2), label_maps[2])
    for decoded, labels in zip(reader, label_maps, strict=True):
        np.testing.assert_array_equal(decoded, labels)
        decoded[:] = 9


def test_the_stored_version_1_file_still_decodes():
    label_maps = decode((Path(__file__).parents[2] / "data" / "lossless-v1.vks").read_bytes())
    digest = hashlib.sha256(np.stack(label_maps).tobytes()).hexdigest()
    assert digest == "164c8042c0a1b40506da08dc10b4170834f9386b66bfecc5c8a9e5686c504155"


def test_a_payload_that_is_cut_or_too_long_is_refused():
    payload = payload_of(drifting())
    for wrong in (*(payload[:size] for size in range(0, len(payload), 3)), payload + bytes(2)):
        with pytest.raises(InputError, match="pixels do not decode"):
            read(wrong, 4)


def test_a_shift_past_the_limit_is_refused():
    coder, data, contexts = arithmetic.new_writer(), np.zeros(64, np.uint8), arithmetic.new_contexts(ADAPTIVE_BITS)
    arithmetic.code_adaptive(coder, data, 0, contexts, INTRA_BIT)
    arithmetic.code_signed(coder, data, 10**9, contexts, SHIFT_BITS)
    with pytest.raises(InputError, match="pixels do not decode"):
        read(arithmetic.finish(coder, data), 1)


def test_junk_is_refused():
    rng = np.random.default_rng(4)
    payload = payload_of(drifting())
    for trial in range(150):
        changed = bytearray(payload)
        changed[rng.integers(len(payload) - 2)] ^= 1 << trial % 8
        with pytest.raises(InputError, match="pixels do not decode"):
            read(bytes(changed) if trial % 2 else rng.bytes(5 * trial), 4)


@pytest.mark.parametrize("clip", ["dog-agility", "boat"])
def test_real_masks_take_fewer_bytes_than_both_peers(footage, clip):
    with (footage / "clips" / "peers.csv").open() as table:
        peers = next(row for row in csv.DictReader(table) if row["clip"] == clip)
    label_maps = [np.array(Image.open(path)) for path in sorted((footage / "clips/moving" / clip / "masks").iterdir())]
    assert round_trip(label_maps) < min(0.68 * int(peers["mpeg4_reference_shape_bytes"]), int(peers["ecc_bytes"]))
