"""The image encoder: Hiera (Ryali et al. 2023), and the feature pyramid on top of it.

Tokens are (tiles, tokens in a tile, channels) throughout. Each stage halves the resolution and doubles the channels.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.models.graph import GraphBuilder, Tensor, Weights, attention
from vopkit.models.sam2.tiles import LOGIT, Tiles

_BACKBONE, _NECK = "vision_encoder.backbone", "vision_encoder.neck.convs"
_STAGES = (range(1), range(1, 3), range(3, 10), range(10, 12))  # their blocks
_FIRST_IN_WINDOWS = 4  # the blocks before attend within each tile
_GLOBAL_BLOCKS = (5, 7, 9)
_HEAD_WIDTH = 96
_POSITION_TABLE = 7  # entries along each side
_RGB_MEAN = np.array([0.485, 0.456, 0.406]) * 255
_RGB_DEVIATION = np.array([0.229, 0.224, 0.225]) * 255


@dataclass(frozen=True, eq=False)
class ImageFeatures:
    """The image encoder's output for one picture. It does not depend on any object."""

    tiles: Tiles
    embedding: np.ndarray  # (tiles, 4, 256)
    fine: np.ndarray  # (tiles, 16, 64), for the decoder's upscaling
    finest: np.ndarray  # (tiles, 64, 32)

    @property
    def tokens(self) -> np.ndarray:
        return self.embedding.reshape(-1, self.embedding.shape[-1])

    def part(self, rows: slice, columns: slice, chosen: np.ndarray) -> "ImageFeatures":
        """Cut out a rectangle of tiles as a picture of its own, keeping those that the boolean `chosen` marks."""
        wanted = np.zeros_like(self.tiles.chosen)
        wanted[rows, columns] = chosen & self.tiles.chosen[rows, columns]
        kept = wanted[self.tiles.chosen]
        return ImageFeatures(Tiles(wanted[rows, columns]), self.embedding[kept], self.fine[kept], self.finest[kept])


class _Windows(NamedTuple):
    tiles: Tensor
    slots: Tensor


class ImageEncoder:
    def __init__(self, weights: Weights, threads: int, *, quantised: bool) -> None:
        graph = GraphBuilder(weights, quantised=quantised)
        windows = _Windows(
            graph.input("windows", None, None, dtype=np.int64), graph.input("slots", None, dtype=np.int64)
        )
        tokens, stages = _embed_patches(graph), []
        for stage, blocks in enumerate(_STAGES):
            for number in blocks:
                tokens = _transformer_block(graph, tokens, number, 64 >> 2 * stage, windows)
            stages.append(tokens)
        self._run = graph.compile(_feature_pyramid(graph, stages), threads)

    def __call__(self, rgb: np.ndarray, tiles: Tiles | None = None) -> ImageFeatures:
        """Encode a (height, width, 3) uint8 picture whose sides are multiples of 32, or only some of its tiles."""
        tiles = tiles or Tiles.all_of(*rgb.shape[:2])
        (rows, columns), (windows, slots) = tiles.shape(LOGIT), tiles.windows()
        features = self._run(
            pixels=np.ascontiguousarray(rgb.transpose(2, 0, 1)[None], np.float32),
            down=_cubic_weights(rows),
            across=_cubic_weights(columns).T.copy(),
            order=tiles.order(LOGIT),
            windows=windows,
            slots=slots,
        )
        return ImageFeatures(tiles, *features)


@lru_cache(maxsize=64)
def _cubic_weights(length: int) -> np.ndarray:
    """Return the (length, 7) matrix that stretches the position table along one axis."""
    identity = np.eye(_POSITION_TABLE, dtype=np.float32)
    return cv2.resize(identity, (_POSITION_TABLE, length), interpolation=cv2.INTER_CUBIC)


def _embed_patches(graph: GraphBuilder) -> Tensor:
    pixels = (graph.input("pixels", 1, 3, None, None) + -_RGB_MEAN[:, None, None]) * (1 / _RGB_DEVIATION[:, None, None])
    patches = graph.convolution(pixels, f"{_BACKBONE}.patch_embed.projection", stride=LOGIT, padding=3)
    table, in_tile = graph.weights[f"{_BACKBONE}.pos_embed"], graph.weights[f"{_BACKBONE}.pos_embed_window"]
    patches += graph.input("down", None, _POSITION_TABLE) @ (table @ graph.input("across", _POSITION_TABLE, None))
    width = table.shape[1]
    tokens = patches.reshape(width, -1).transpose(1, 0).take(graph.input("order", None, 64, dtype=np.int64))
    return tokens + in_tile.reshape(width, -1).T[Tiles.all_of(32, 32).order(LOGIT)]


def _transformer_block(graph: GraphBuilder, tokens: Tensor, number: int, per_tile: int, windows: _Windows) -> Tensor:
    """A transformer block that gives `per_tile` tokens a tile. A stage's first one pools its queries to get there."""
    layer = f"{_BACKBONE}.blocks.{number}"
    matrices, biases = (np.split(values, 3) for values in graph.parameters(f"{layer}.attn.qkv"))
    width, pools = len(biases[0]), f"{layer}.proj.weight" in graph.weights
    normed = graph.norm(tokens, f"{layer}.layer_norm1", 1e-6)
    if pools:
        tokens = _max_pool(graph.linear(normed, f"{layer}.proj"), width)
    in_windows = number >= _FIRST_IN_WINDOWS and number not in _GLOBAL_BLOCKS

    def heads(part: int, gain: float = 1.0, *, pooled: bool = False) -> Tensor:
        """The queries, keys or values as (groups that attend within themselves, heads, tokens, channels)."""
        projected = graph.affine(normed, matrices[part].T * gain, biases[part] * gain)
        if pooled:
            projected = _max_pool(projected, width)
        if in_windows:
            count = 4 * per_tile if pools and not pooled else per_tile
            padding = np.tile(biases[part] * gain, (1, count, 1))  # what tokens of zeros project to
            projected = projected.append(padding).take(windows.tiles)
        groups = 1 if number in _GLOBAL_BLOCKS else 0
        return projected.reshape(groups, -1, width // _HEAD_WIDTH, _HEAD_WIDTH).transpose(0, 2, 1, 3)

    mixed = attention(heads(0, _HEAD_WIDTH**-0.5, pooled=pools), heads(1), heads(2))
    mixed = mixed.transpose(0, 2, 1, 3).reshape(-1, per_tile, width)
    tokens += graph.linear(mixed.take(windows.slots) if in_windows else mixed, f"{layer}.attn.proj")

    hidden = graph.linear(graph.norm(tokens, f"{layer}.layer_norm2", 1e-6), f"{layer}.mlp.proj_in").gelu()
    return tokens + graph.linear(hidden, f"{layer}.mlp.proj_out")


def _max_pool(tokens: Tensor, width: int) -> Tensor:
    return tokens.reshape(0, -1, 4, width).apply("ReduceMax", axes=[2], keepdims=0)


def _feature_pyramid(graph: GraphBuilder, stages: list[Tensor]) -> list[Tensor]:
    """Build the embedding from the last two stages, and the decoder's skip connections from the first two."""

    def skip_connection(stage: int) -> Tensor:
        (neck, neck_bias), (own, bias) = map(graph.parameters, (f"{_NECK}.{3 - stage}", f"mask_decoder.conv_s{stage}"))
        neck, own = neck[..., 0, 0], own[..., 0, 0]
        return graph.affine(stages[stage], (own @ neck).T, own @ neck_bias + bias, exact=True)

    embedding = graph.linear(stages[2], f"{_NECK}.1", exact=True) + graph.linear(stages[3], f"{_NECK}.0", exact=True)
    return [embedding, skip_connection(1), skip_connection(0)]
