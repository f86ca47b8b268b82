"""The prompt encoder, and the mask decoder: a two-way transformer between a few query tokens and the picture's."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from vopkit.models.graph import GraphBuilder, Tensor, Weights, attention
from vopkit.models.sam2.image_encoder import ImageFeatures
from vopkit.models.sam2.memory import WIDTH
from vopkit.models.sam2.positions import fourier_positions
from vopkit.models.sam2.tiles import LOGIT, TILE, TOKEN

UNSEEN = -32.0  # the logit where no tile was read
_DECODER, _PROMPTS = "mask_decoder", "prompt_encoder"
_LAYERS, _HEADS, _MASKS = 2, 8, 4
_OBJECT_TOKEN, _IOU_TOKEN, _FIRST_MASK_TOKEN = 0, 1, 2


class Role(IntEnum):
    """What a point of a prompt means."""

    EXCLUDE = 0
    INCLUDE = 1
    TOP_LEFT = 2
    BOTTOM_RIGHT = 3


class Decoded(NamedTuple):
    """The decoder's four masks. The first is for an unambiguous prompt; the others are candidates for any other."""

    logits: np.ndarray  # (4, height / 4, width / 4), positive on the object
    predicted_iou: np.ndarray  # (4,)
    pointers: np.ndarray  # (4, 256): each mask's object pointer
    object_score: float  # positive if the object is in the picture


class MaskDecoder:
    def __init__(self, weights: Weights, threads: int) -> None:
        graph = GraphBuilder(weights, quantised=False)
        queries, tokens = _two_way_transformer(
            graph,
            graph.input("queries", None, WIDTH),
            graph.input("tokens", None, WIDTH),
            graph.input("positions", None, WIDTH),
        )
        mask_tokens = queries.take(_FIRST_MASK_TOKEN + np.arange(_MASKS))
        classifiers = [
            _mlp(graph, mask_tokens.take(np.array([n])), f"{_DECODER}.output_hypernetworks_mlps.{n}")
            for n in range(_MASKS)
        ]
        outputs = [
            graph.apply("Concat", *classifiers, axis=0) @ _upscale(graph, tokens).transpose(1, 0),
            _mlp(graph, queries.take(_IOU_TOKEN), f"{_DECODER}.iou_prediction_head").apply("Sigmoid"),
            _mlp(graph, mask_tokens, "object_pointer_proj"),
            _mlp(graph, queries.take(_OBJECT_TOKEN), f"{_DECODER}.pred_obj_score_head"),
        ]
        self._run = graph.compile(outputs, threads)

        graph = GraphBuilder(weights, quantised=False)
        self._embed_mask = graph.compile([_embed_mask(graph)], 1)
        names = ("obj_score_token", "iou_token", "mask_tokens")
        self._output_tokens = np.vstack([weights[f"{_DECODER}.{name}.weight"] for name in names])
        self._directions = weights["shared_image_embedding.positional_embedding"]
        self._roles, self._no_point, self._no_mask = (
            weights[f"{_PROMPTS}.{name}_embed.weight"] for name in ("point", "not_a_point", "no_mask")
        )
        self._no_memory = weights["no_memory_embedding"][0]

    def __call__(
        self,
        encoding: ImageFeatures,
        conditioned: np.ndarray | None = None,
        points: Sequence[tuple[float, float, Role]] = (),
        mask: np.ndarray | None = None,
        *,
        canvas: int = 0,
    ) -> Decoded:
        """Segment what memory attention has `conditioned` the tokens on, or what a prompt shows, or both.

        `points` are x and y in the picture's pixels, whose first spans 0 to 1; a box's corners come first. `mask` is
        an earlier result's logits. The decoder was trained on 32 tiles a side, and does better with a smaller picture
        if that is taken to lie in the middle of a `canvas` of so many tiles.
        """
        tiles = encoding.tiles
        size = np.array(tiles.shape(1)[::-1])
        margin = np.maximum(canvas * TILE - size, 0) / 2

        def place(pixels: np.ndarray) -> np.ndarray:
            return fourier_positions((pixels + margin) / (size + 2 * margin), self._directions)

        tokens = encoding.tokens + self._no_memory if conditioned is None else conditioned
        if mask is None:
            tokens = tokens + self._no_mask
        else:
            tokens = tokens + self._embed_mask(mask=mask[None, None])[0][tiles.order(TOKEN).ravel()]
        table = np.reshape(points, (-1, 3))
        prompt = place(table[:, :2]) + self._roles[table[:, 2].astype(int)] if points else self._no_point
        logits, predicted_iou, pointers, object_score = self._run(
            queries=np.vstack([self._output_tokens, prompt, self._no_point]),
            tokens=tokens,
            positions=place((tiles.token_positions + 0.5) * TOKEN),
            fine=encoding.fine,
            finest=encoding.finest,
        )
        return Decoded(tiles.to_grid(logits, LOGIT, UNSEEN), predicted_iou, pointers, float(object_score[0]))


def _embed_mask(graph: GraphBuilder) -> Tensor:
    """Embed a mask prompt as (tokens, 256), row by row."""
    layer, image = f"{_PROMPTS}.mask_embed", graph.input("mask", 1, 1, None, None)
    for number in (1, 2):
        image = graph.convolution(image, f"{layer}.conv{number}", stride=2).transpose(0, 2, 3, 1)
        image = graph.norm(image, f"{layer}.layer_norm{number}", 1e-6).gelu().transpose(0, 3, 1, 2)
    return graph.linear(image.transpose(0, 2, 3, 1), f"{layer}.conv3").reshape(-1, WIDTH)


def _two_way_transformer(
    graph: GraphBuilder, prompts: Tensor, tokens: Tensor, positions: Tensor
) -> tuple[Tensor, Tensor]:
    """Let the queries and the picture's tokens attend to each other. `prompts` also serve as query positions."""
    queries = prompts
    for number in range(_LAYERS):
        layer = f"{_DECODER}.transformer.layers.{number}"
        if number == 0:
            queries = _attend(graph, f"{layer}.self_attn", queries, queries, queries)
        else:
            queries += _attend(graph, f"{layer}.self_attn", queries + prompts, queries + prompts, queries)
        queries, placed = graph.norm(queries, f"{layer}.layer_norm1"), tokens + positions
        queries += _attend(graph, f"{layer}.cross_attn_token_to_image", queries + prompts, placed, tokens)
        queries = graph.norm(queries, f"{layer}.layer_norm2")
        hidden = graph.linear(queries, f"{layer}.mlp.proj_in").relu()
        queries = graph.norm(queries + graph.linear(hidden, f"{layer}.mlp.proj_out"), f"{layer}.layer_norm3")
        tokens += _attend(graph, f"{layer}.cross_attn_image_to_token", placed, queries + prompts, queries)
        tokens = graph.norm(tokens, f"{layer}.layer_norm4")
    layer = f"{_DECODER}.transformer"
    queries += _attend(graph, f"{layer}.final_attn_token_to_image", queries + prompts, tokens + positions, tokens)
    return graph.norm(queries, f"{layer}.layer_norm_final_attn"), tokens


def _attend(graph: GraphBuilder, layer: str, queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
    head_width = len(graph.weights[f"{layer}.q_proj.bias"]) // _HEADS

    def heads(tokens: Tensor, part: str, gain: float = 1.0) -> Tensor:
        projected = graph.linear(tokens, f"{layer}.{part}_proj", gain)
        return projected.reshape(-1, _HEADS, head_width).transpose(1, 0, 2)

    mixed = attention(heads(queries, "q", head_width**-0.5), heads(keys, "k"), heads(values, "v"))
    return graph.linear(mixed.transpose(1, 0, 2).reshape(0, -1), f"{layer}.o_proj")


def _upscale(graph: GraphBuilder, tokens: Tensor) -> Tensor:
    """Upscale the tokens fourfold to (samples, 32), adding the encoder's finer features on the way."""

    def doubled(tokens: Tensor, layer: str, skip_connection: str) -> Tensor:
        kernel, bias = graph.parameters(f"{_DECODER}.{layer}")  # a transposed convolution: four tokens of each
        finer = graph.affine(tokens, kernel.transpose(0, 2, 3, 1).reshape(len(kernel), -1), np.tile(bias, 4))
        return finer.reshape(-1, len(bias)) + graph.input(skip_connection, None, None, len(bias)).reshape(-1, len(bias))

    tokens = graph.norm(doubled(tokens, "upscale_conv1", "fine"), f"{_DECODER}.upscale_layer_norm", 1e-6).gelu()
    return doubled(tokens, "upscale_conv2", "finest").gelu()


def _mlp(graph: GraphBuilder, tokens: Tensor, layer: str) -> Tensor:
    for hidden in ("proj_in", "layers.0"):
        tokens = graph.linear(tokens, f"{layer}.{hidden}").relu()
    return graph.linear(tokens, f"{layer}.proj_out")
