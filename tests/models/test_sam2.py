"""Our graphs against the values that record_sam2.py took from the published model."""

import json
import os
import subprocess
import sys

import cv2
import numpy as np
import pytest
from safetensors.numpy import load_file

from tests.models.record_sam2 import BOX, CLICK, RECORDED, SIDE, picture, sampled
from tests.scenes import overlap
from vopkit.models.registry import SAM2, find_model
from vopkit.models.sam2.decoder import UNSEEN, Role
from vopkit.models.sam2.memory import PROMPTED
from vopkit.models.sam2.network import Sam2
from vopkit.models.sam2.tiles import Tiles

EXPECTED = json.loads(RECORDED.read_text())
RGB, MASK = picture(0)


@pytest.fixture(scope="module")
def weights():
    return load_file(find_model(SAM2))


@pytest.fixture(scope="module")
def exact(weights):
    return Sam2(weights, 1, quantised=False)


@pytest.fixture(scope="module")
def quantised(weights):
    return Sam2(weights, 1)


@pytest.fixture(scope="module")
def encoding(exact):
    return exact.encode_image(RGB)


def as_grid(tiles, tokens, stride):
    return tiles.to_grid(tokens.reshape(-1, tokens.shape[-1]).T, stride, np.nan)


def assert_answer(decoded, masks, expected, tolerance):
    assert sampled(decoded.logits[masks]) == pytest.approx(expected["logits"], abs=tolerance)
    assert decoded.predicted_iou[masks] == pytest.approx(expected["iou"], abs=tolerance / 10)
    assert decoded.object_score == pytest.approx(expected["score"], abs=tolerance)


def track(network, pictures, mask, tiles=None):
    """The answers for the pictures after the first, each remembered as the published model does."""
    first = network.encode_image(pictures[0], tiles)
    prompted, memories, pointers = network.encode_memory(first, mask), [], [network.pointer_to(first, mask)]
    for rgb in pictures[1:]:
        encoding = network.encode_image(rgb, tiles)
        aged = [(PROMPTED, prompted), *enumerate(memories, 1)]
        decoded = network.decode(encoding, network.attend_to_memory(encoding, aged, list(enumerate(pointers, 1))))
        best = 1 + decoded.predicted_iou[1:].argmax()
        logits = cv2.resize(decoded.logits[best], mask.shape[::-1])
        memories.insert(0, network.encode_memory(encoding, 1 / (1 + np.exp(-logits))))
        pointers.insert(0, decoded.pointers[best])
        yield decoded, logits > 0


def test_the_image_encoder(encoding, weights):
    embedding = encoding.embedding + weights["no_memory_embedding"]
    for name, tokens, stride in [
        ("finest", encoding.finest, 4),
        ("fine", encoding.fine, 8),
        ("embedding", embedding, 16),
    ]:
        assert sampled(as_grid(encoding.tiles, tokens, stride)) == pytest.approx(EXPECTED[name], abs=1e-3)


def test_the_decoder_with_a_box(exact, encoding):
    corners = [(BOX[0] + 0.5, BOX[1] + 0.5, Role.TOP_LEFT), (BOX[2] + 0.5, BOX[3] + 0.5, Role.BOTTOM_RIGHT)]
    assert_answer(exact.decode(encoding, points=corners), np.s_[:1], EXPECTED["box"], 0.01)


def test_the_decoder_with_a_click(exact, encoding):
    click = [(CLICK[0] + 0.5, CLICK[1] + 0.5, Role.INCLUDE)]
    assert_answer(exact.decode(encoding, points=click), np.s_[1:], EXPECTED["click"], 0.01)


def test_the_memory_encoder(exact, encoding):
    features = exact.encode_memory(encoding, MASK).features
    assert sampled(as_grid(encoding.tiles, features, 16)) == pytest.approx(EXPECTED["memory"], abs=1e-3)


def test_memory_attention_over_two_frames(exact):
    answers = track(exact, [picture(shift)[0] for shift in (0, 12, 24)], MASK)
    for frame, (decoded, _) in enumerate(answers, 1):
        # The published model rounds its memories to 16 bits.
        assert_answer(decoded, np.s_[1:], EXPECTED[f"frame {frame}"], 0.1)


@pytest.mark.parametrize("size", [(SIDE, SIDE), (320, 192), (160, 288)])
def test_the_quantised_network_follows_an_object_at_any_size(quantised, size):
    (first, mask), (second, true) = ([cv2.resize(a.view(np.uint8), size) for a in picture(n)] for n in (0, 24))
    [(_, found)] = track(quantised, [first, second], mask)
    assert overlap(found, true > 0) > 0.96


def test_tiles_far_from_the_object_can_be_left_out(quantised):
    near = cv2.dilate(MASK.reshape(14, 32, 14, 32).any(axis=(1, 3)).view(np.uint8), np.ones((3, 3))) > 0
    second, true = picture(12)
    [(decoded, found)] = track(quantised, [RGB, second], MASK, Tiles(near))
    assert overlap(found, true) > 0.96
    assert np.array_equal(decoded.logits[0, ::8, ::8] == UNSEEN, ~near)


def test_telemetry_is_off_before_onnx_runtime_is_imported():
    watch = (
        "import os, sys;"
        "sys.addaudithook(lambda event, args: event == 'import' and args[0] == 'onnxruntime'"
        " and print(os.environ.get('ORT_DISABLE_TELEMETRY')));"
        "import vopkit.models.sam2.network"
    )
    environment = os.environ | {"ORT_DISABLE_TELEMETRY": "0"}
    assert subprocess.check_output([sys.executable, "-c", watch], env=environment, text=True) == "1\n"
