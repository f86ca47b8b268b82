"""The memory encoder, which makes a memory of a frame and its mask, and memory attention, which reads memories."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vopkit.models.graph import GraphBuilder, Tensor, Weights, attention
from vopkit.models.sam2.image_encoder import ImageFeatures
from vopkit.models.sam2.positions import ROTARY_PAIRS, rotary_angles, sine_positions, sine_times
from vopkit.models.sam2.tiles import TOKEN

WIDTH, MEMORY_WIDTH = 256, 64
PROMPTED = 7  # the age that marks the memory of a prompted frame; the others run from 1, the latest, to 6
OLDEST_POINTER = 15
_LAYERS, _FUSER_BLOCKS, _DOWNSAMPLER_BLOCKS = 4, 2, 4
_POSITION_GAIN = np.float32(0.1)


class Memory(NamedTuple):
    """A frame's spatial memory of one object. Any selection of its tokens is a memory too."""

    features: np.ndarray  # (tokens, 64)
    encoded_positions: np.ndarray  # (tokens, 64)
    positions: np.ndarray  # (tokens, 2): x and y in tokens, on the grid of the picture that is to read it

    def select(self, tokens: np.ndarray) -> "Memory":
        return Memory(*(values[tokens] for values in self))


class MemoryEncoder:
    def __init__(self, weights: Weights, threads: int, *, quantised: bool) -> None:
        graph, layer = GraphBuilder(weights, quantised=quantised), "memory_encoder"
        mask = graph.input("mask", 1, 1, None, None) * np.array(20.0) + np.array(-10.0)
        for number in range(_DOWNSAMPLER_BLOCKS):
            block = f"{layer}.mask_downsampler.layers.{number}"
            mask = graph.convolution(mask, f"{block}.conv", stride=2, padding=1)
            mask = _channel_norm(graph, mask, f"{block}.layer_norm").gelu()
        tokens = graph.linear(graph.input("embedding", 1, None, None, WIDTH), f"{layer}.feature_projection")
        tokens += graph.linear(mask.transpose(0, 2, 3, 1), f"{layer}.mask_downsampler.final_conv")
        for number in range(_FUSER_BLOCKS):
            tokens += _convnext(graph, tokens, f"{layer}.memory_fuser.layers.{number}")
        self._run = graph.compile([graph.linear(tokens, f"{layer}.projection", exact=True)], threads)

    def __call__(self, encoding: ImageFeatures, mask: np.ndarray) -> Memory:
        """Encode a picture's features with a mask, which has the picture's size and runs from 0 to 1."""
        tiles = encoding.tiles
        order = tiles.order(TOKEN).ravel()
        embedding = np.zeros((1, *tiles.shape(TOKEN), WIDTH), np.float32)
        embedding.reshape(-1, WIDTH)[order] = encoding.tokens
        (features,) = self._run(embedding=embedding, mask=mask.astype(np.float32)[None, None])
        return Memory(
            features.reshape(-1, MEMORY_WIDTH)[order], sine_positions(tiles, MEMORY_WIDTH), tiles.token_positions
        )


def _channel_norm(graph: GraphBuilder, image: Tensor, layer: str) -> Tensor:
    """Apply layer normalisation to a channels-first image. With few channels this beats transposing it."""
    gain, bias = graph.parameters(layer)
    centred = image.apply("Sub", image.apply("ReduceMean", axes=[1]))
    deviation = ((centred * centred).apply("ReduceMean", axes=[1]) + np.array(1e-6)).apply("Sqrt")
    return centred.apply("Div", deviation) * gain[:, None, None] + bias[:, None, None]


def _convnext(graph: GraphBuilder, tokens: Tensor, layer: str) -> Tensor:
    mixed = graph.convolution(tokens.transpose(0, 3, 1, 2), f"{layer}.depthwise_conv", padding=3, groups=WIDTH)
    normed = graph.norm(mixed.transpose(0, 2, 3, 1), f"{layer}.layer_norm", 1e-6)
    hidden = graph.linear(normed, f"{layer}.pointwise_conv1").gelu()
    return graph.linear(hidden, f"{layer}.pointwise_conv2", graph.weights[f"{layer}.scale"])


class _Rotation(NamedTuple):
    """Rotary position embedding (Su et al. 2021) for one list of tokens."""

    numbers: Tensor
    cosines: Tensor
    sines: Tensor

    @classmethod
    def input(cls, graph: GraphBuilder, name: str) -> "_Rotation":
        numbers = graph.input(f"{name}_numbers", 1, None, dtype=np.int64)
        return cls(numbers, *(graph.input(f"{name}_{wave}", None, ROTARY_PAIRS) for wave in ("cosines", "sines")))

    @staticmethod
    def feed(name: str, positions: np.ndarray) -> dict[str, np.ndarray]:
        angles, numbers = rotary_angles(positions), np.arange(len(positions))[None]
        return {f"{name}_numbers": numbers, f"{name}_cosines": np.cos(angles), f"{name}_sines": np.sin(angles)}

    def __call__(self, tokens: Tensor) -> Tensor:
        return tokens.apply("com.microsoft.RotaryEmbedding", *self, interleaved=1)


class MemoryAttention:
    def __init__(self, weights: Weights, threads: int, *, quantised: bool) -> None:
        graph = GraphBuilder(weights, quantised=quantised)
        tokens = graph.input("tokens", 1, None, WIDTH)
        keys, values = (graph.input(name, 1, None, MEMORY_WIDTH) for name in ("keys", "values"))
        own, remembered = _Rotation.input(graph, "own"), _Rotation.input(graph, "remembered")
        for number in range(_LAYERS):
            layer = f"memory_attention.layers.{number}"
            tokens += _self_attention(graph, graph.norm(tokens, f"{layer}.layer_norm1"), f"{layer}.self_attn", own)
            normed, cross = graph.norm(tokens, f"{layer}.layer_norm2"), f"{layer}.cross_attn_image"
            queries = own(graph.linear(normed, f"{cross}.q_proj", WIDTH**-0.5))
            read = attention(queries, remembered(graph.linear(keys, f"{cross}.k_proj")), values)
            tokens += _project_values(graph, read, cross)
            hidden = graph.linear(graph.norm(tokens, f"{layer}.layer_norm3"), f"{layer}.linear1").relu()
            tokens += graph.linear(hidden, f"{layer}.linear2")
        self._run = graph.compile([graph.norm(tokens, "memory_attention.layer_norm")], threads)
        self._ages = weights["memory_temporal_positional_encoding"].reshape(PROMPTED, MEMORY_WIDTH)
        self._pointer_ages = graph.parameters("temporal_positional_encoding_projection_layer")

    def __call__(
        self,
        encoding: ImageFeatures,
        memories: Sequence[tuple[int, Memory]],
        pointers: Sequence[tuple[int, np.ndarray]],
    ) -> np.ndarray:
        """Condition the picture's tokens on one object's memories and pointers, each given with its age."""
        matrix, bias = self._pointer_ages
        pieces = WIDTH // MEMORY_WIDTH  # a pointer is read as several tokens, which have no position
        times = sine_times(np.array([age for age, _ in pointers]) / OLDEST_POINTER, WIDTH) @ matrix.T + bias
        values = np.vstack([m.features for _, m in memories] + [p.reshape(pieces, -1) for _, p in pointers])
        stamps = np.vstack(
            [m.encoded_positions + self._ages[age - 1] for age, m in memories] + [times.repeat(pieces, 0)]
        )
        positions = np.vstack([m.positions for _, m in memories] + [np.zeros((pieces * len(pointers), 2))])
        (tokens,) = self._run(
            tokens=(encoding.tokens + _POSITION_GAIN * sine_positions(encoding.tiles, WIDTH))[None],
            keys=(values + stamps)[None],
            values=values[None],
            **_Rotation.feed("own", encoding.tiles.token_positions),
            **_Rotation.feed("remembered", positions),
        )
        return tokens[0]


def _self_attention(graph: GraphBuilder, tokens: Tensor, layer: str, rotation: _Rotation) -> Tensor:
    queries = rotation(graph.linear(tokens, f"{layer}.q_proj", WIDTH**-0.5))
    return _project_values(graph, attention(queries, rotation(graph.linear(tokens, f"{layer}.k_proj")), tokens), layer)


def _project_values(graph: GraphBuilder, mixed: Tensor, layer: str) -> Tensor:
    """Apply the value and output projections as one, which is valid for one head whose weights sum to one."""
    (values, value_bias), (output, bias) = graph.parameters(f"{layer}.v_proj"), graph.parameters(f"{layer}.o_proj")
    return graph.affine(mixed, (output @ values).T, output @ value_bias + bias)
