"""What clicks mean: a whole object where there is none yet, or else a change to the mask around them."""

from collections.abc import Sequence

import cv2
import numpy as np

from vopkit.tracking.prompts.by_colour.look import Look
from vopkit.tracking.prompts.by_colour.outline import draw
from vopkit.tracking.tracker import Point, Prompt

_STEP_SPREAD = 0.06  # of likeness
_LEAK, _RIM_LEAK = 0.01, 0.2  # how readily a walk ends, anywhere, and at the rim or a point to exclude
_LARGEST_OBJECT = 0.6  # of the tokens
_SIZE_PENALTY = 0.1
_MEND_SPREAD = 0.2  # of likeness
_SHORTEST_REACH, _LONGEST_REACH = 1.5, 8.0  # in tokens
_MEND_STRENGTH = 3.0
_MEND_STEPS = 8
_DEEP = 2.0  # in tokens
_LEAST_PULL = 0.1
_DAB = 0.3  # in tokens: the radius that a click changes whatever the picture shows


def group_around(look: Look, prompt: Prompt) -> np.ndarray:
    """The tokens of the object under the points, as a (rows, columns) boolean array.

    Tokens are ranked by a random walk from the points, and the ranking ends at its best normalised cut.
    """
    weights = _links(look)
    degrees, rim = weights.sum(axis=1), look.rim()
    included = [look.token_at(point) for point in prompt.include]
    leaks, sources = _LEAK + _RIM_LEAK * rim, np.zeros(len(weights))
    leaks[[look.token_at(point) for point in prompt.exclude]] = _RIM_LEAK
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
    _, pieces = cv2.connectedComponents(look.as_image(group).view(np.uint8))
    return np.isin(pieces, pieces.ravel()[included])


def mend(look: Look, mask: np.ndarray, prompt: Prompt, score: np.ndarray | None = None) -> np.ndarray:
    """Change `mask` around the points that it gets wrong. `score` is the tokens' that it was drawn from."""
    missed, extra = wrong_points(mask, prompt)
    if not (missed or extra):
        return mask
    labels = 2 * look.coverage(mask) - 1
    if score is None:
        score = look.smoother @ labels
    towards, away = _pull(look, missed, labels < 0), _pull(look, extra, labels > 0)
    towards *= towards >= _pull(look, prompt.exclude, labels > 0)
    away *= away >= _pull(look, prompt.include, labels < 0)
    redrawn = draw(look, np.clip(np.clip(score, -1, 1) + _MEND_STRENGTH * (towards - away), -1.5, 1.5))

    mended, inside, token_side = mask.copy(), look.window.slices, min(look.grid.steps)
    for points, pull, state in ((missed, towards, True), (extra, away, False)):
        if not points:
            continue
        near = cv2.resize(look.as_image(pull), (look.window.width, look.window.height)) > _LEAST_PULL
        change = (near & (redrawn[inside] == state)).view(np.uint8)
        pixels = [(int(x) - look.window.left, int(y) - look.window.top) for x, y in points]
        for pixel in pixels:
            cv2.circle(change, pixel, round(_DAB * token_side), 1, cv2.FILLED)
        mended[inside][pieces_at((change > 0) & (mask[inside] != state), pixels)] = state
    return mended


def wrong_points(mask: np.ndarray, prompt: Prompt) -> tuple[list[Point], list[Point]]:
    """The points to include that the mask lacks, and those to exclude that it holds."""
    missed = [(x, y) for x, y in prompt.include if not mask[int(y), int(x)]]
    return missed, [(x, y) for x, y in prompt.exclude if mask[int(y), int(x)]]


def pieces_at(mask: np.ndarray, points: Sequence[Point]) -> np.ndarray:
    """The connected pieces of a boolean mask that hold one of the points."""
    count, pieces = cv2.connectedComponents(mask.view(np.uint8))
    kept = np.zeros(count, bool)
    kept[[pieces[int(y), int(x)] for x, y in points]] = True
    return kept[np.asarray(pieces, np.int32)] & mask


def _pull(look: Look, points: Sequence[Point], side: np.ndarray) -> np.ndarray:
    """From 0 to 1 for each token: how near it is to one of the points, and how like it or how well linked to it.

    `side` marks the tokens that the points would change. A point deep among them means a large error, and reaches far.
    """
    pull = np.zeros(len(side), np.float32)
    tokens = [look.token_at(point) for point in points if look.shows(point)]
    if not tokens:
        return pull
    weights = _links(look)
    moves = weights / weights.sum(axis=1, keepdims=True)
    arrivals = moves[:, tokens]
    for _ in range(_MEND_STEPS):
        arrivals = moves @ arrivals
    for token, linked in zip(tokens, (arrivals / arrivals.max(axis=0)).T, strict=True):
        distances = look.distances(token)
        boldness = np.clip((distances[~side].min(initial=np.inf) - 1) / _DEEP, 0, 1)
        alike = np.maximum(np.exp((look.likeness[token] - 1) / _MEND_SPREAD), boldness * linked)
        reach = _SHORTEST_REACH + boldness * (_LONGEST_REACH - _SHORTEST_REACH)
        np.maximum(pull, alike * np.exp(-((distances / reach) ** 2) / 2), out=pull)
    return pull


def _links(look: Look) -> np.ndarray:
    """The weights of a random walk's steps between tokens."""
    weights = np.exp((look.likeness - 1) / _STEP_SPREAD)
    np.fill_diagonal(weights, 1e-6)
    return weights
