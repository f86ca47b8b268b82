"""What clicks mean: a whole object where there is none yet, or else a change to the mask around them."""

from collections.abc import Sequence

import cv2
import numpy as np

from vopkit.tracking.prompts.by_colour.cells import Cells
from vopkit.tracking.prompts.by_colour.outline import draw_mask
from vopkit.tracking.protocol import Point, Prompt

_STEP_SPREAD = 0.06  # of affinity
_LEAK, _RIM_LEAK = 0.01, 0.2  # how readily a walk ends, anywhere, and at the rim or a point to exclude
_LARGEST_OBJECT = 0.6  # of the cells
_SIZE_PENALTY = 0.1
_CLICK_SPREAD = 0.2  # of affinity
_SHORTEST_REACH, _LONGEST_REACH = 1.5, 8.0  # in cells
_CLICK_STRENGTH = 3.0
_CLICK_STEPS = 8
_DEEP = 2.0  # in cells
_LEAST_INFLUENCE = 0.1
_BRUSH = 0.3  # in cells: the radius that a click changes whatever the picture shows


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
    """Change `mask` around the points that it gets wrong. `score` is the cells' that it was drawn from."""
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
    """From 0 to 1 for each cell: how near it is to one of the points, and how similar or well linked.

    `side` marks the cells that the points would change. A point deep among them means a large error, and reaches far.
    """
    influence = np.zeros(len(side), np.float32)
    clicked = [cells.cell_at(point) for point in points if cells.shows(point)]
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
    weights = np.exp((cells.affinity - 1) / _STEP_SPREAD)
    np.fill_diagonal(weights, 1e-6)
    return weights
