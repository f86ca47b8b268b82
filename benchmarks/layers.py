"""MFCLA beside K-means with ten clusters, on made scenes of two to five affine motions."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np
from scipy.cluster.vq import kmeans2

from vopkit.tracking.discovery.layers import NormalEquations, find_layers, mfcla
from vopkit.tracking.motion.lucas_kanade import lucas_kanade

SIZE = 360, 240  # the paper's
TOLERANCE = 0.25
_CENTRES = (90, 62), (270, 178), (270, 62), (90, 178)
_LEAST_LAYER, _LEAST_PIECE = 0.01, 0.05  # of the frame, and of a body


class Result(NamedTuple):
    layers: int
    pieces: float  # the layers that a body is split among, on average
    accuracy: float  # the share of pixels in the layer that holds most of their body, and of no other


def made_scene(motions: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two grey frames, and each pixel's body in the first. Every body turns, grows and moves in its own way."""
    random = np.random.default_rng([motions, seed])
    frames, bodies = np.zeros((2, *SIZE[::-1]), np.float32), np.zeros(SIZE[::-1], np.uint8)
    heading = random.uniform(0, 2 * np.pi)
    for body in range(motions):
        noise = cv2.GaussianBlur(random.normal(size=bodies.shape).astype(np.float32), (0, 0), 2)
        skin, shape = 128 + 300 * noise, np.ones_like(bodies)
        centre, angle = _CENTRES[body - 1] if body else (180, 120), heading + 2 * np.pi * body / motions
        if body:
            axes = random.integers(48, 70), random.integers(40, 50)
            shape = cv2.ellipse(np.zeros_like(bodies), centre, axes, 0, 0, 360, 1, -1)
        motion = cv2.getRotationMatrix2D(
            centre, *(random.uniform(-1, 1, 2) * (0.6, 0.01) / (1 if body else 3) + (0, 1))
        )
        motion[:, 2] += random.uniform(2, 3) * np.array([np.cos(angle), np.sin(angle)])
        moved, its_shape = (cv2.warpAffine(a, motion, SIZE, borderMode=cv2.BORDER_REPLICATE) for a in (skin, shape))
        frames[0][shape > 0], frames[1][its_shape > 0], bodies[shape > 0] = skin[shape > 0], moved[its_shape > 0], body
    frames += random.normal(0, 2, frames.shape)
    return frames[0], frames[1], bodies


def k_means(regions: NormalEquations, _tolerance: float) -> np.ndarray:
    """The paper's baseline. The models are taken about the frame's middle, and their slopes over a region's reach."""
    to_middle = np.array([[50, 0, 0], [0, 50, 0], [SIZE[0] / 2, SIZE[1] / 2, 1]])
    points = (to_middle @ regions.models).reshape(-1, 6)
    _, labels = kmeans2(points, min(10, len(points)), minit="++", seed=0)
    return NormalEquations(
        *(np.stack([part[labels == k].sum(axis=0) for k in np.unique(labels)]) for part in regions)
    ).models


def measure(motions: int, seed: int, cluster: Callable[[NormalEquations, float], np.ndarray]) -> Result:
    first, second, bodies = made_scene(motions, seed)
    flow = lucas_kanade(first, second, np.zeros((*first.shape, 2), np.float32))
    models, labels = find_layers(flow, TOLERANCE, cluster)
    table = np.stack(
        [np.bincount(labels[(bodies == b) & (labels >= 0)], minlength=len(models)) for b in range(motions)]
    )
    pieces = (table > _LEAST_PIECE * table.sum(axis=1, keepdims=True)).sum(axis=1).mean()
    matched = (table == table.max(axis=1, keepdims=True)) & (table == table.max(axis=0))
    return Result(
        int((table.sum(axis=0) > _LEAST_LAYER * bodies.size).sum()), pieces, table[matched].sum() / bodies.size
    )


def main() -> None:
    for motions in range(2, 6):
        for cluster in (mfcla, k_means):
            layers, pieces, accuracy = np.array([measure(motions, seed, cluster) for seed in range(25)]).T
            print(
                f"{motions} motions, {cluster.__name__:7}: their number in {np.sum(layers == motions):2} of 25 scenes; "
                f"{layers.mean():.1f} layers, {pieces.mean():.2f} pieces a body, {accuracy.mean():.0%} of pixels right"
            )


if __name__ == "__main__":
    main()
