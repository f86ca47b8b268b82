"""Spend the network's tokens where they tell most: on crops around the objects, and there along the outlines."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.tracking.geometry import Window
from vopkit.tracking.network import PATCH, Network
from vopkit.tracking.picture import Picture, View
from vopkit.tracking.trackers.flow.patch import Patch, shrink

_TIGHT, WIDE = 0.2, 0.8  # margins, as a share of the object's side
_LEAST_MARGIN = 10
_FINEST_TOKEN = 3  # pixels along its side; a smaller one sees only blur
_DENSITIES = (2.6, 2.3, 2.0, 1.8, 1.6, 1.45, 1.3, 1.15)  # grid cells for each token that may be read
_OUTLINE_SHARE = 0.2  # of a cell, for it and its neighbours to be read
_MOST_CROPS = 4
_MOST_GROWTH = 1.75  # of the budget, however many objects share it
_CROSS = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))


class Tokens(NamedTuple):
    view: View  # a sample for each cell of the grid
    chosen: np.ndarray  # (rows, columns): the cells that were read
    features: np.ndarray  # a row for each of those


def read_window(network: Network, picture: Picture, window: Window, budget: int) -> Tokens:
    view = _grid(window, budget)
    return _read(network, picture, view, np.ones(view.size[::-1], bool))


def read_objects(network: Network, patches: Sequence[Patch], budget: int, margin: float = _TIGHT) -> list[Tokens]:
    """Crops that together hold all the patches' objects, which are in one picture."""
    picture = patches[0].picture
    windows = _merged([p.box.padded(round(_LEAST_MARGIN + margin * p.box.side), picture.shape) for p in patches])
    per_side = budget * min(math.sqrt(len(patches)), _MOST_GROWTH) / sum(window.side for window in windows)
    if margin > _TIGHT:
        return [read_window(network, picture, window, round(per_side * window.side)) for window in windows]
    return [_read(network, picture, *_along_outlines(window, patches, per_side * window.side)) for window in windows]


def _merged(windows: list[Window]) -> list[Window]:
    """Join windows while that adds little area, or while there are too many."""
    if len(windows) > 8 * _MOST_CROPS:
        return [Window.around(windows)]
    while len(windows) > 1:
        first, second = min(combinations(range(len(windows)), 2), key=lambda pair: _waste(*(windows[i] for i in pair)))
        if len(windows) <= _MOST_CROPS and _waste(windows[first], windows[second]) > 1.5:
            break
        windows[first] = windows[first].union(windows[second])
        del windows[second]
    return windows


def _waste(first: Window, second: Window) -> float:
    return first.union(second).side ** 2 / (first.side**2 + second.side**2)


def _grid(window: Window, cells: float) -> View:
    side = max(window.side / math.sqrt(max(cells, 1)), _FINEST_TOKEN)
    return View(window, (max(3, round(window.width / side)), max(3, round(window.height / side))))


def _along_outlines(window: Window, patches: Sequence[Patch], budget: float) -> tuple[View, np.ndarray]:
    """The finest grid that the budget allows if, away from the outlines, only one cell in four is read.

    A transformer does not mind the gaps.
    """
    fine = _grid(window, 32 * budget)
    outlines = np.zeros(fine.size[::-1], np.float32)
    for patch in patches:
        if patch.view.window.meets(window):
            mask = shrink(patch.mask.astype(np.float32), patch.view, fine) > 0.1
            outlines += cv2.morphologyEx(mask.view(np.uint8), cv2.MORPH_GRADIENT, _CROSS)
    for density in _DENSITIES:
        view = _grid(window, density * budget)
        chosen = cv2.dilate(cv2.resize(outlines, view.size, interpolation=cv2.INTER_AREA), _CROSS) > _OUTLINE_SHARE
        chosen[::2, ::2] = True
        if np.count_nonzero(chosen) <= budget:
            return view, chosen
    view = _grid(window, budget)
    return view, np.ones(view.size[::-1], bool)


def _read(network: Network, picture: Picture, view: View, chosen: np.ndarray) -> Tokens:
    rgb = picture.sample_rgb(View(view.window, (view.size[0] * PATCH, view.size[1] * PATCH)))
    return Tokens(view, chosen, network.describe(rgb, chosen))
