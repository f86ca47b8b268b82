"""Segment an object from a box or clicks by colour alone, with no neural network.

A window is cut into a grid of cells with an affinity between each pair (`cells`). Random walks on that graph score the
cells (`random_walks`), and the scores are refined to an outline in pixels.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import YuvPicture
from vopkit.tracking.prompts import box_window
from vopkit.tracking.prompts.by_colour.cells import Cells, describe_cells, draw_mask
from vopkit.tracking.prompts.by_colour.random_walks import (
    components_at,
    correct_mask,
    group_around,
    score_box,
    wrong_points,
)
from vopkit.tracking.protocol import Point, Prompt

_SURROUNDINGS = 0.2  # the margin of background around an object, as a share of its side
_LEAST_SURROUNDINGS = 4  # pixels
_THINNEST_BOX = 5  # pixels; a thinner box is taken as it is
_ROUGH_SURROUNDINGS = 0.3  # the same for a rough mask, which may be only part of its object
_ROUGH_SLACK = 0.03  # the share of its side by which a rough mask's box is grown
_ROUGH_CELLS = 560  # the number of cells for a rough mask
_FLAT = 4  # a window whose planes span no more levels than this is of one colour


def segment(frame: Frame, prompt: Prompt, prior: np.ndarray) -> np.ndarray:
    """Return the boolean mask for a prompt. A box starts afresh; points alone correct `prior`, unless it is empty.

    The points must be inside the frame. Of two on the same pixel, the one to exclude wins.
    """
    picture = YuvPicture(frame)
    if prompt.box is not None:
        mask = _from_box(picture, box_window(prompt.box, picture.shape), prompt)
    elif prior.any():
        mask = _with_clicks(picture, prior, prompt)
    elif prompt.include:
        mask = _from_clicks(picture, prompt)
    else:
        mask = prior
    return _marked(_marked(mask, prompt.include, True), prompt.exclude, False)


def segment_rough(picture: YuvPicture, rough: np.ndarray) -> np.ndarray:
    """Refine a rough boolean mask, by the mean of its box's score and each cell's similarity to its inside."""
    bounds, box = Window.of_mask(rough), np.zeros(picture.shape, bool)
    around = bounds.padded(max(round(_ROUGH_SURROUNDINGS * bounds.side), _LEAST_SURROUNDINGS), picture.shape)
    if min(bounds.width, bounds.height) < _THINNEST_BOX or _is_flat(picture, around):
        return rough
    box[bounds.padded(round(_ROUGH_SLACK * bounds.side), picture.shape).slices] = True
    cells = describe_cells(picture, around, _ROUGH_CELLS)
    return draw_mask(cells, (score_box(cells, box) + cells.smoother @ (2 * cells.coverage(rough) - 1)) / 2)


def _from_box(picture: YuvPicture, window: Window, prompt: Prompt) -> np.ndarray:
    box, around = np.zeros(picture.shape, bool), _surroundings(window, picture)
    box[window.slices] = True
    if min(window.width, window.height) < _THINNEST_BOX or _is_flat(picture, around):
        return _with_clicks(picture, box, prompt)
    cells = describe_cells(picture, around)
    score = score_box(cells, box)
    mask = draw_mask(cells, score, box)
    return _corrected(cells, score, mask if mask.any() else box, prompt)


def _from_clicks(picture: YuvPicture, prompt: Prompt) -> np.ndarray:
    """Find the object roughly in the whole frame, then segment a box around it."""
    overview = describe_cells(picture, picture.whole)
    group = cv2.dilate(group_around(overview, prompt).view(np.uint8), np.ones((3, 3))) > 0
    window = (overview.grid.bounds(group) or picture.whole).padded(0, picture.shape)
    return components_at(_from_box(picture, window, prompt), prompt.include)


def _corrected(cells: Cells, score: np.ndarray, mask: np.ndarray, prompt: Prompt) -> np.ndarray:
    """Apply the clicks to a mask on the cells at hand, and compute new cells only for points outside them."""
    shown = replace(prompt, include=[point for point in prompt.include if cells.shows(point)])
    beyond = Prompt(include=[point for point in prompt.include if not cells.shows(point)])
    return _with_clicks(cells.picture, correct_mask(cells, mask, shown, score), beyond)


def _with_clicks(picture: YuvPicture, mask: np.ndarray, prompt: Prompt) -> np.ndarray:
    missed, extra = wrong_points(mask, prompt)
    if not (missed or extra):
        return mask
    window = _surroundings(Window.of_mask(_marked(mask, missed, True)), picture)
    # On a coarse grid, a mask that has changed a little keeps its window and so its cached cells.
    step = 2 ** max(round(math.log2(window.width * window.height) / 2) - 3, 0)
    left, top, right, bottom = window
    window = Window(left - left % step, top - top % step, right + -right % step, bottom + -bottom % step)
    return correct_mask(describe_cells(picture, window.padded(0, picture.shape)), mask, prompt)


def _marked(mask: np.ndarray, points: Sequence[Point], state: bool) -> np.ndarray:
    marked = mask.copy()
    for x, y in points:
        marked[int(y), int(x)] = state
    return marked


def _surroundings(window: Window, picture: YuvPicture) -> Window:
    margin = round(_SURROUNDINGS * math.sqrt(window.width * window.height))
    return window.padded(max(margin, _LEAST_SURROUNDINGS), picture.shape)


def _is_flat(picture: YuvPicture, window: Window) -> bool:
    return all(np.ptp(plane) <= _FLAT for plane in cv2.split(picture.pixels(window)))
