"""Split a flow field into layers that each have one affine motion (Lee and Chung, sections 2.2 to 2.5)."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.kernels import compiled

REGION = 21  # the side, in samples, of the square regions that each get an affine model
LEFT_OVER = -1  # the label of a sample that no layer explains
_ROUNDS = 2
_LEAST_SHARE = 0.4  # the share of a region's samples that must be unexplained for it to get a model
_MEMBER_REACH = 2.0  # tolerances by which a sample may differ from its layer's motion
_REGULARISATION = np.diag([1.0, 1.0, 0.0])


class NormalEquations(NamedTuple):
    """The least-squares equations of some regions' affine motions. Those of a union are their sums."""

    grams: np.ndarray  # (n, 3, 3), of x, y and 1
    moments: np.ndarray  # (n, 3, 2), of those with the flow

    @property
    def models(self) -> np.ndarray:
        """The (n, 3, 2) affine maps from x, y and 1 to the flow."""
        return np.linalg.solve(self.grams + _REGULARISATION, self.moments)


class Layers(NamedTuple):
    models: np.ndarray
    labels: np.ndarray  # each sample's layer, or LEFT_OVER


Clustering = Callable[[NormalEquations, float], np.ndarray]


def mfcla(regions: NormalEquations, tolerance: float) -> np.ndarray:
    """Modified fuzzy competitive learning: the models of as many clusters as the regions turn out to need.

    The least membership is 1 / `tolerance`. Two things differ from the paper. A distance is that between two models'
    flows on the region, since a small region's slopes say little about the far side of the frame. And memberships go
    by the inverse square, or a large background would pull every small cluster towards itself.
    """
    clusters = NormalEquations(np.zeros_like(regions.grams), np.zeros_like(regions.moments))
    count = 0
    for gram, moments, model in zip(*regions, regions.models, strict=True):
        known = NormalEquations(clusters.grams[:count], clusters.moments[:count])
        distances = _model_distances(known.models, model, gram)
        if count and distances.min() <= tolerance:
            closeness = np.maximum(distances, 1e-3) ** -2 * (distances <= _MEMBER_REACH * tolerance)
            memberships = (closeness / closeness.sum())[:, None, None]
            known.grams[:] += memberships * gram
            known.moments[:] += memberships * moments
        else:
            clusters.grams[count], clusters.moments[count] = gram, moments
            count += 1
    return _distinct(NormalEquations(clusters.grams[:count], clusters.moments[:count]), tolerance)


def find_layers(flow: np.ndarray, tolerance: float, cluster: Clustering = mfcla) -> Layers:
    """Segment a flow field into layers. `tolerance` is how far, in samples, the flows of one layer may differ."""
    models, labels = np.zeros((0, 3, 2)), np.full(flow.shape[:2], LEFT_OVER, np.int32)
    for _ in range(_ROUNDS):
        regions = _coherent_regions(flow, labels == LEFT_OVER, tolerance)
        if not len(regions.grams):
            break
        models = np.concatenate([models, cluster(regions, tolerance)])
        labels, errors = nearest_models(flow, models)
        labels[errors > _MEMBER_REACH * tolerance] = LEFT_OVER
    return Layers(models, labels)


@compiled(fastmath=True)
def nearest_models(flow: np.ndarray, models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return for each sample the model that explains its flow best, and that model's error."""
    labels, errors = np.zeros(flow.shape[:2], np.int32), np.full(flow.shape[:2], 1e9, np.float32)
    for label, model in enumerate(models):
        for y in range(flow.shape[0]):
            left_u, left_v = model[1, 0] * y + model[2, 0], model[1, 1] * y + model[2, 1]
            for x in range(flow.shape[1]):
                error = (flow[y, x, 0] - model[0, 0] * x - left_u) ** 2 + (
                    flow[y, x, 1] - model[0, 1] * x - left_v
                ) ** 2
                if error < errors[y, x]:
                    labels[y, x], errors[y, x] = label, error
    return labels, np.sqrt(errors)


def _coherent_regions(flow: np.ndarray, wanted: np.ndarray, tolerance: float) -> NormalEquations:
    """Select the regions whose wanted samples fit one model. One across an outline would give a false motion."""
    wanted = cv2.morphologyEx(wanted.view(np.uint8), cv2.MORPH_OPEN, np.ones((5, 5), np.uint8))
    sums = _sum_regions(flow, wanted)
    sums = sums[sums[:, 2, 2] >= _LEAST_SHARE * REGION**2]
    regions = NormalEquations(sums[:, :3, :3], sums[:, :3, 3:])
    misfit = sums[:, 3, 3] + sums[:, 4, 4] - (regions.models * regions.moments).sum(axis=(1, 2))
    coherent = misfit <= (tolerance / 2) ** 2 * sums[:, 2, 2]
    return NormalEquations(regions.grams[coherent], regions.moments[coherent])


@compiled()
def _sum_regions(flow: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Sum the products of x, y, 1 and the flow's two components over each region."""
    columns = -(-flow.shape[1] // REGION)
    sums, terms = np.zeros((-(-flow.shape[0] // REGION) * columns, 5, 5)), np.ones(5)
    for y in range(flow.shape[0]):
        for x in range(flow.shape[1]):
            if wanted[y, x]:
                region = y // REGION * columns + x // REGION
                terms[0], terms[1], terms[3], terms[4] = x, y, flow[y, x, 0], flow[y, x, 1]
                for i in range(5):
                    for j in range(5):
                        sums[region, i, j] += terms[i] * terms[j]
    return sums


def _model_distances(models: np.ndarray, model: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Return the root mean square difference between the models' flows, over the samples that `gram` sums."""
    differences = models - model
    return np.sqrt(np.maximum((differences * (gram @ differences)).sum(axis=(1, 2)), 0) / gram[2, 2])


def _distinct(clusters: NormalEquations, tolerance: float) -> np.ndarray:
    """Drop each cluster that a larger one explains: it was opened before that one's slopes had settled."""
    models = clusters.models
    kept: list[int] = []
    for cluster in np.argsort(-clusters.grams[:, 2, 2], kind="stable"):
        if not (_model_distances(models[kept], models[cluster], clusters.grams[cluster]) <= tolerance).any():
            kept.append(cluster)
    return models[kept]
