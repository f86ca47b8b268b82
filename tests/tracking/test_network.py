import math

import cv2
import numpy as np
import pytest
from safetensors.numpy import load_file

from tests.scenes import Scene
from vopkit.pipeline.model import find_model
from vopkit.tracking.network import PATCH, TAPS, WIDTH, Network

ROWS, COLUMNS = 6, 9


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def forward(weights, rgb, chosen):
    """The transformer as its paper gives it, with nothing folded or fused."""

    def linear(x, name):
        return x @ weights[f"{name}.weight"].reshape(-1, x.shape[1]).T + weights[f"{name}.bias"]

    def norm(x, name):
        x = (x - x.mean(axis=1, keepdims=True)) / np.sqrt(x.var(axis=1, keepdims=True) + 1e-6)
        return x * weights[f"{name}.weight"] + weights[f"{name}.bias"]

    def attend(x, name):
        query, key, value = (np.split(linear(x, f"{name}.{part}"), 6, axis=1) for part in ("query", "key", "value"))
        shares = [np.exp(q @ k.T / 8) for q, k in zip(query, key, strict=True)]
        return np.hstack([s / s.sum(axis=1, keepdims=True) @ v for s, v in zip(shares, value, strict=True)])

    pixels = (rgb / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
    patches = pixels.reshape(ROWS, PATCH, COLUMNS, PATCH, 3).transpose(0, 2, 4, 1, 3)[chosen]
    table = weights["embeddings.position_embeddings"][0]
    maps = [cv2.resize(m.reshape(37, 37), (COLUMNS, ROWS), interpolation=cv2.INTER_CUBIC) for m in table[1:].T.copy()]
    x = linear(patches.reshape(len(patches), -1), "embeddings.patch_embeddings.projection") + np.dstack(maps)[chosen]
    x = np.vstack([weights["embeddings.cls_token"][0] + table[0], x])
    kept = []
    for number in range(TAPS[-1]):
        layer = f"encoder.layer.{number}"
        attended = attend(norm(x, f"{layer}.norm1"), f"{layer}.attention.attention")
        x = x + linear(attended, f"{layer}.attention.output.dense") * weights[f"{layer}.layer_scale1.lambda1"]
        hidden = linear(norm(x, f"{layer}.norm2"), f"{layer}.mlp.fc1")
        hidden = hidden * (1 + np.vectorize(math.erf)(hidden / math.sqrt(2))) / 2
        x = x + linear(hidden, f"{layer}.mlp.fc2") * weights[f"{layer}.layer_scale2.lambda1"]
        if number + 1 in TAPS:
            kept.append(unit(norm(x, "layernorm")))
    return unit(np.hstack(kept))[1:]


@pytest.fixture(scope="module")
def case():
    weights = load_file(find_model())
    rgb = cv2.resize(Scene().render(10)[0], (COLUMNS * PATCH, ROWS * PATCH), interpolation=cv2.INTER_AREA)
    chosen = np.random.default_rng(0).random((ROWS, COLUMNS)) < 0.85
    return weights, rgb, chosen, forward(weights, rgb, chosen)


def test_the_float_graph_equals_a_plain_forward_pass(case):
    weights, rgb, chosen, expected = case
    features = Network(weights, 1, quantised=False).describe(rgb, chosen)
    assert features.shape == (chosen.sum(), WIDTH * len(TAPS))
    np.testing.assert_allclose(features, expected, atol=1e-4)


def test_the_quantised_graph_stays_close(case):
    weights, rgb, chosen, expected = case
    cosines = (Network(weights, 1).describe(rgb, chosen) * expected).sum(axis=1)
    assert cosines.mean() > 0.99
    assert cosines.min() > 0.97
