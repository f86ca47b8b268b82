"""The contour codec: its filter, its lattice, the error bound, what prediction saves, and damaged payloads."""

import hashlib
import io
from pathlib import Path

import numpy as np
import pytest

from tests.codecs.shapes import CLIPS, blobs, decode, encode, is_within_bound, presenter
from vopkit.codecs.contour import ContourEncoder, decode_group, majority_filter
from vopkit.codecs.contour.lattice import successors, trace_lattice
from vopkit.codecs.vks import ShapeReader
from vopkit.errors import InputError


def payload_of(label_maps, max_error=1.5, intra=False):
    encoder = ContourEncoder(label_maps[0].shape[1], label_maps[0].shape[0], max_error, intra)
    for labels in label_maps:
        encoder.add(labels)
    return encoder.finish()


def right_angles(labels):
    contours = trace_lattice(labels)
    following, headings = successors(contours), contours.points[:, 2]
    return np.count_nonzero((headings[following[following]] - headings) % 4 == 2)


def test_the_filter_removes_bumps_notches_specks_and_lines_but_not_corners():
    square = np.zeros((20, 30), np.uint8)
    square[4:14, 4:14] = 7
    rough = square.copy()
    rough[3, 8] = rough[17, 2] = rough[9, 14:30] = 7
    rough[13, 6] = rough[8, 8] = 0
    np.testing.assert_array_equal(majority_filter(rough), square)
    assert rough[17, 2] == 7


@pytest.mark.parametrize("seed", range(8))
def test_a_filtered_contour_has_no_right_angles(seed):
    labels = blobs(np.random.default_rng(seed), objects=1, smoothness=0.3 + seed / 8)
    assert right_angles(labels) > 0
    assert right_angles(majority_filter(labels)) == 0


@pytest.mark.parametrize("max_error", [0, 0.4, 1, 1.5, 3, 6, 1000])
@pytest.mark.parametrize("name", CLIPS)
def test_label_maps_come_back_within_the_bound(name, max_error):
    decoded = decode(encode(CLIPS[name], codec="contour", max_error=max_error))
    for original, labels in zip(CLIPS[name], decoded, strict=True):
        assert is_within_bound(original, labels, max_error) if max_error else np.array_equal(original, labels)


@pytest.mark.parametrize("seed", range(12))
def test_rough_moving_objects_stay_within_the_bound(seed):
    rng = np.random.default_rng(seed)
    still, max_error = blobs(rng, objects=1 + seed % 3, smoothness=3), (1, 1.5, 3, 6)[seed % 4]
    label_maps = [np.roll(still, frame, axis=1) * (rng.random(still.shape) > 0.04) for frame in range(6)]
    decoded = decode(encode(label_maps, codec="contour", max_error=max_error))
    assert all(is_within_bound(*pair, max_error) for pair in zip(label_maps, decoded, strict=True))


def test_prediction_and_a_wider_band_each_save_bytes():
    label_maps = presenter()
    intra, exact, narrow, wide = (len(payload_of(label_maps, *way)) for way in ((1.5, True), (0,), (1,), (3,)))
    assert intra > exact > narrow > wide
    assert narrow < intra / 2


def test_intra_frames_owe_nothing_to_those_before():
    label_maps = presenter(frames=6)
    decoded = decode(encode(label_maps, codec="contour", max_error=3, intra=True))
    np.testing.assert_array_equal(decoded, [majority_filter(labels) for labels in label_maps])


@pytest.mark.parametrize("second_step", [3, -4], ids=["global", "local"])
def test_parts_that_only_move_cost_a_fraction_of_their_first_frame(second_step):
    part = np.pad(blobs(np.random.default_rng(1), objects=1, smoothness=5), 24)
    label_maps = [np.hstack([np.roll(part, 3 * n, 0), np.roll(part[::-1], second_step * n, 0)]) for n in range(6)]
    first = len(payload_of(label_maps[:1], 0))
    assert (len(payload_of(label_maps, 0)) - first) / 5 < first / 3


def test_a_frame_far_busier_than_the_last_decodes_and_can_be_skipped():
    noise = np.random.default_rng(0).integers(0, 256, (150, 160), np.uint8)
    label_maps = [np.zeros_like(noise), noise, noise[::-1].copy(), np.ones_like(noise)]
    payload = payload_of(label_maps, 0)
    np.testing.assert_array_equal(list(decode_group(payload, 160, 150, 4, 2)), label_maps[2:])
    assert len(payload) < 4 * 2 * noise.size


def test_the_stored_version_1_file_still_decodes():
    reader = ShapeReader(io.BytesIO((Path(__file__).parents[2] / "data" / "contour-v1.vks").read_bytes()))
    assert (reader.codec, reader.width, reader.height, reader.frame_count) == ("contour", 176, 144, 8)
    digest = hashlib.sha256(np.stack(list(reader)).tobytes()).hexdigest()
    assert digest == "468ed953f068187bf931829dfe4259f37c008191fe663ba77436e4cb3f8928a7"


def test_a_payload_that_is_cut_short_or_runs_on_is_refused():
    payload = payload_of(CLIPS["several objects"])
    for changed in [payload[:size] for size in range(len(payload) - 1)] + [payload + b"\0\0"]:
        with pytest.raises(InputError, match="contours do not decode"):
            list(decode_group(changed, 56, 40, 4, 3))


def test_junk_is_refused():
    rng = np.random.default_rng(0)
    payload = payload_of(CLIPS["several objects"])
    for trial in range(900):
        at = rng.integers(len(payload) - 4)
        flipped = payload[:at] + bytes([payload[at] ^ 1 << trial % 8]) + payload[at + 1 :]
        junk = (flipped, payload[:at] + bytes([trial % 2 * 255]) * 2000, rng.bytes(trial))[trial % 3]
        with pytest.raises(InputError, match="contours do not decode"):
            list(decode_group(junk, 56, 40, 4, 0))


def test_a_payload_for_a_larger_frame_is_refused():
    with pytest.raises(InputError, match="contours do not decode"):
        list(decode_group(payload_of(CLIPS["several objects"]), 55, 40, 4, 0))
