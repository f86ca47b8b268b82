"""DINOv2's small vision transformer (Oquab et al. 2023), which describes what an object looks like."""

import cv2
import numpy as np

from vopkit.models.graph import GraphBuilder, Tensor, Weights, attention

SIDE = 168  # pixels along the square picture that it reads
PATCH = 14  # pixels along a token
_WIDTH, _HEADS, _LAYERS = 384, 6, 12
_RGB_MEAN = np.array([0.485, 0.456, 0.406]) * 255
_RGB_DEVIATION = np.array([0.229, 0.224, 0.225]) * 255


class Dinov2:
    """The network. It is thread-safe, and must be made after a fork, not before."""

    def __init__(self, weights: Weights, threads: int, *, quantised: bool = True) -> None:
        graph = GraphBuilder(weights, quantised=quantised)
        tokens = _embed_patches(graph)
        for number in range(_LAYERS):
            tokens = _transformer_block(graph, tokens, f"encoder.layer.{number}")
        self._run = graph.compile([graph.norm(tokens, "layernorm", 1e-6)], threads)

    def __call__(self, rgb: np.ndarray) -> np.ndarray:
        """Return the (patches, 384) features of a (SIDE, SIDE, 3) picture, row by row."""
        pixels = (rgb - _RGB_MEAN) / _RGB_DEVIATION
        return self._run(pixels=np.ascontiguousarray(pixels.transpose(2, 0, 1)[None], np.float32))[0][1:]


def _embed_patches(graph: GraphBuilder) -> Tensor:
    pixels = graph.input("pixels", 1, 3, SIDE, SIDE)
    patches = graph.convolution(pixels, "embeddings.patch_embeddings.projection", stride=PATCH)
    table = graph.weights["embeddings.position_embeddings"][0]
    side = round((len(table) - 1) ** 0.5)
    shrink = cv2.resize(np.eye(side, dtype=np.float32), (side, SIDE // PATCH), interpolation=cv2.INTER_CUBIC)
    positions = np.einsum("ay,bx,yxc->abc", shrink, shrink, table[1:].reshape(side, side, _WIDTH), optimize=True)
    tokens = patches.reshape(_WIDTH, -1).transpose(1, 0) + positions.reshape(-1, _WIDTH)
    return graph.apply("Concat", graph.weights["embeddings.cls_token"][0] + table[:1], tokens, axis=0)


def _transformer_block(graph: GraphBuilder, tokens: Tensor, layer: str) -> Tensor:
    normed, gains = (
        graph.norm(tokens, f"{layer}.norm1", 1e-6),
        [graph.weights[f"{layer}.layer_scale{n}.lambda1"] for n in (1, 2)],
    )

    def heads(part: str, gain: float = 1.0) -> Tensor:
        projected = graph.linear(normed, f"{layer}.attention.attention.{part}", gain)
        return projected.reshape(-1, _HEADS, _WIDTH // _HEADS).transpose(1, 0, 2)

    mixed = attention(heads("query", (_WIDTH // _HEADS) ** -0.5), heads("key"), heads("value"))
    tokens += graph.linear(mixed.transpose(1, 0, 2).reshape(-1, _WIDTH), f"{layer}.attention.output.dense", gains[0])
    hidden = graph.linear(graph.norm(tokens, f"{layer}.norm2", 1e-6), f"{layer}.mlp.fc1").gelu()
    return tokens + graph.linear(hidden, f"{layer}.mlp.fc2", gains[1])
