"""Score the cells for a box or for clicks, by random walks that step between cells of similar colour.

In a box, the object is the cells from which a walk takes long to get out. A first click selects the cells that walks
from it visit most. A later click changes the mask in the area that a short walk connects with it.
"""

from collections.abc import Sequence
from functools import lru_cache

import cv2
import numpy as np

from vopkit.tracking.picture import View
from vopkit.tracking.prompts import thinned
from vopkit.tracking.prompts.by_colour.cells import Cells, draw_mask
from vopkit.tracking.protocol import Point, Prompt

_INSIDE_FROM = 0.3  # the share of a cell that the box must cover for the cell to be inside
_LEAST_SURROUNDINGS = 0.08  # if a smaller share of the cells is outside the box, the rim counts as background
_BOX_STEP_SPREAD = 0.33  # the loss of affinity that makes a step e times less probable
_SURVIVAL = 0.99  # the probability that a walk goes on, which bounds the escape time of a closed group of cells
_NOVELTY_SHARE = 0.3  # the weight of a cell's dissimilarity to the outside, beside its escape time
_THRESHOLD = -0.3
_GRABCUT_SHARE, _GRABCUT_SAMPLES, _GRABCUT_ROUNDS = 0.4, 40_000, 3
_SIDE_BONUS = 0.45
_NEAREST = 3

_CLICK_STEP_SPREAD = 0.06  # as for a box, but walks from a click keep to more similar colours
_LEAK = 0.01  # the rate at which a walk ends in any cell
_RIM_LEAK = 0.2  # the rate at which it ends at the rim, or at a point to exclude
_LARGEST_OBJECT = 0.6  # the largest share of the cells that a click may select
_SIZE_PENALTY = 0.1
_CLICK_SPREAD = 0.2  # the loss of affinity that makes a click's influence e times weaker
_SHORTEST_REACH, _LONGEST_REACH = 1.5, 8.0  # in cells
_CLICK_STRENGTH = 3.0
_CLICK_STEPS = 8
_DEEP = 2.0  # a click this many cells beyond the outline has the longest reach
_LEAST_INFLUENCE = 0.1
_BRUSH = 0.3  # in cells: the radius that a click changes whatever the picture shows


def score_box(cells: Cells, box: np.ndarray) -> np.ndarray:
    """Score each cell from about -1 to 1 for being the object in `box`, a boolean mask of the whole frame."""
    coverage = cells.coverage(box)
    inside = coverage >= min(_INSIDE_FROM, coverage.max())
    if inside.mean() > 1 - _LEAST_SURROUNDINGS:
        inside &= ~cells.rim()
    novelty = 1 - np.sort(cells.affinity[inside][:, ~inside], axis=1)[:, -_NEAREST:].mean(axis=1)
    score = np.full(inside.shape, -1, np.float32)
    score[inside] = _NOVELTY_SHARE * _otsu_scaled(novelty) + (1 - _NOVELTY_SHARE) * _otsu_scaled(
        _escape_time(cells, inside)
    )
    # Heads and feet lie at the box's sides, where they resemble their neighbours outside.
    depth = cv2.distanceTransform(cells.as_image(inside).view(np.uint8), cv2.DIST_L2, 3).ravel()[inside]
    score[inside] += _SIDE_BONUS * np.exp((1 - depth) / 2) - _THRESHOLD
    score = cells.smoother @ np.clip(2 * score, -1, 1)
    return score + _GRABCUT_SHARE * (_grabcut_vote(cells, inside) - score)


def _grabcut_vote(cells: Cells, inside: np.ndarray) -> np.ndarray:
    """Score each cell from -1 to 1 by GrabCut (Rother, Kolmogorov and Blake 2004), as a second opinion."""
    view = View.of(cells.window, _GRABCUT_SAMPLES)
    box = cv2.resize(cells.as_image(inside).view(np.uint8), view.size, interpolation=cv2.INTER_NEAREST_EXACT)
    if box.all() or not box.any():
        return np.zeros(inside.shape, np.float32)
    found = _grabcut(cells.picture.sample_rgb(view).tobytes(), box.tobytes(), len(box))
    return 2 * cv2.resize(found, cells.grid.size, interpolation=cv2.INTER_AREA).ravel() - 1


@lru_cache(maxsize=4)
def _grabcut(rgb: bytes, box: bytes, rows: int) -> np.ndarray:
    labels = np.frombuffer(box, np.uint8).reshape(rows, -1) * np.uint8(cv2.GC_PR_FGD)
    image, models = np.frombuffer(rgb, np.uint8).reshape(rows, -1, 3), np.zeros((2, 1, 65))
    cv2.setRNGSeed(0)  # GrabCut's k-means draws from this thread's generator
    cv2.grabCut(image, labels, (0, 0, 0, 0), models[0], models[1], _GRABCUT_ROUNDS, cv2.GC_INIT_WITH_MASK)
    return (labels == cv2.GC_PR_FGD).astype(np.float32)


def _escape_time(cells: Cells, inside: np.ndarray) -> np.ndarray:
    """Return how long a random walk between similar cells stays inside, from each cell there."""
    affinity = cells.affinity[inside].astype(np.float64)
    affinity[np.arange(len(affinity)), np.flatnonzero(inside)] = -np.inf
    weights = np.exp((affinity - 1) / _BOX_STEP_SPREAD)
    moves = weights[:, inside] / weights.sum(axis=1, keepdims=True)
    return np.linalg.solve(np.eye(len(moves)) - _SURVIVAL * moves, np.ones(len(moves)))


def _otsu_scaled(values: np.ndarray) -> np.ndarray:
    """Rescale so that Otsu's threshold is 0 and the means of its two classes are 2 apart."""
    if np.ptp(values) < 1e-5:
        return np.ones_like(values)
    ordered, below = np.sort(values), np.arange(1, values.size)
    sums = np.cumsum(ordered)
    gaps = (sums[-1] - sums[:-1]) / below[::-1] - sums[:-1] / below
    cut = np.argmax(below * below[::-1] * gaps**2)
    return (values - ordered[cut : cut + 2].mean()) * 2 / gaps[cut]


def group_around(cells: Cells, prompt: Prompt) -> np.ndarray:
    """The cells of the object under the points, as a (rows, columns) boolean array.

    Cells are ranked by a random walk from the points, and the ranking ends at its best normalised cut.
    """
    weights = _links(cells)
    degrees, rim = weights.sum(axis=1), cells.rim()
    included = [cells.cell_at(point) for point in prompt.include]
    leaks, sources = _LEAK + _RIM_LEAK * rim, np.zeros(len(weights))
    leaks[[cells.cell_at(point) for point in prompt.exclude]] = _RIM_LEAK
    sources[included] = 1
    visits = np.linalg.solve(np.diag(degrees * (1 + leaks)) - weights, sources)
    visits[included] = np.inf

    ranked = np.argsort(-visits, kind="stable")[: round(_LARGEST_OBJECT * len(visits))]
    volumes, sizes = np.cumsum(degrees[ranked], dtype=float), np.arange(1, len(ranked) + 1)
    cuts = volumes - 2 * np.cumsum(np.tril(weights[ranked][:, ranked]).sum(axis=1), dtype=float)
    costs = cuts / volumes + cuts / (degrees.sum(dtype=float) - volumes)
    costs *= sizes**_SIZE_PENALTY * (1 + np.cumsum(rim[ranked]) / np.sqrt(sizes))
    group = np.zeros(len(visits), bool)
    group[ranked[: np.argmin(costs) + 1]] = group[included] = True
    _, components = cv2.connectedComponents(cells.as_image(group).view(np.uint8))
    return np.isin(components, components.ravel()[included])


def correct_mask(cells: Cells, mask: np.ndarray, prompt: Prompt, score: np.ndarray | None = None) -> np.ndarray:
    """Change `mask` around the points that it gets wrong. `score` is the cells' score that it was drawn from."""
    missed, extra = wrong_points(mask, prompt)
    if not (missed or extra):
        return mask
    labels = 2 * cells.coverage(mask) - 1
    if score is None:
        score = cells.smoother @ labels
    towards, away = _influence(cells, missed, labels < 0), _influence(cells, extra, labels > 0)
    towards *= towards >= _influence(cells, prompt.exclude, labels > 0)
    away *= away >= _influence(cells, prompt.include, labels < 0)
    redrawn = draw_mask(cells, np.clip(np.clip(score, -1, 1) + _CLICK_STRENGTH * (towards - away), -1.5, 1.5))

    corrected, inside, cell_side = mask.copy(), cells.window.slices, min(cells.grid.steps)
    for points, influence, state in ((missed, towards, True), (extra, away, False)):
        if not points:
            continue
        near = cv2.resize(cells.as_image(influence), (cells.window.width, cells.window.height)) > _LEAST_INFLUENCE
        change = (near & (redrawn[inside] == state)).view(np.uint8)
        pixels = [(int(x) - cells.window.left, int(y) - cells.window.top) for x, y in points]
        for pixel in pixels:
            cv2.circle(change, pixel, round(_BRUSH * cell_side), 1, cv2.FILLED)
        corrected[inside][components_at((change > 0) & (mask[inside] != state), pixels)] = state
    return corrected


def wrong_points(mask: np.ndarray, prompt: Prompt) -> tuple[list[Point], list[Point]]:
    """The points to include that the mask lacks, and those to exclude that it holds."""
    missed = [(x, y) for x, y in prompt.include if not mask[int(y), int(x)]]
    return missed, [(x, y) for x, y in prompt.exclude if mask[int(y), int(x)]]


def components_at(mask: np.ndarray, points: Sequence[Point]) -> np.ndarray:
    """The connected components of a boolean mask that hold one of the points."""
    count, components = cv2.connectedComponents(mask.view(np.uint8))
    kept = np.zeros(count, bool)
    kept[[components[int(y), int(x)] for x, y in points]] = True
    return kept[np.asarray(components, np.int32)] & mask


def _influence(cells: Cells, points: Sequence[Point], side: np.ndarray) -> np.ndarray:
    """Rate each cell from 0 to 1 by how near it is to one of the points, and how similar or well connected.

    `side` marks the cells that the points would change. A point deep among them means a large error, and reaches far.
    """
    influence = np.zeros(len(side), np.float32)
    clicked = list(thinned(list(dict.fromkeys(cells.cell_at(point) for point in points if cells.shows(point)))))
    if not clicked:
        return influence
    weights = _links(cells)
    moves = weights / weights.sum(axis=1, keepdims=True)
    arrivals = moves[:, clicked]
    for _ in range(_CLICK_STEPS):
        arrivals = moves @ arrivals
    for cell, linked in zip(clicked, (arrivals / arrivals.max(axis=0)).T, strict=True):
        distances = cells.distances(cell)
        depth = np.clip((distances[~side].min(initial=np.inf) - 1) / _DEEP, 0, 1)
        alike = np.maximum(np.exp((cells.affinity[cell] - 1) / _CLICK_SPREAD), depth * linked)
        reach = _SHORTEST_REACH + depth * (_LONGEST_REACH - _SHORTEST_REACH)
        np.maximum(influence, alike * np.exp(-((distances / reach) ** 2) / 2), out=influence)
    return influence


def _links(cells: Cells) -> np.ndarray:
    """The weights of a random walk's steps between cells."""
    weights = np.exp((cells.affinity - 1) / _CLICK_STEP_SPREAD)
    np.fill_diagonal(weights, 1e-6)
    return weights
