"""From a box or clicks to an object's mask."""

import math
from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import Picture
from vopkit.tracking.prompts import box_window
from vopkit.tracking.prompts.by_colour.box import score_box
from vopkit.tracking.prompts.by_colour.clicks import group_around, mend, pieces_at, wrong_points
from vopkit.tracking.prompts.by_colour.look import Look, look_at
from vopkit.tracking.prompts.by_colour.outline import draw
from vopkit.tracking.tracker import Point, Prompt

_SURROUNDINGS = 0.2  # of an object's size, on each side
_LEAST_SURROUNDINGS = 4  # pixels
_THINNEST_BOX = 5  # pixels; a thinner box is taken as it is
_ROUGH_SURROUNDINGS, _ROUGH_SLACK, _ROUGH_TOKENS = 0.3, 0.03, 560
_FLAT = 4  # grey levels


def segment(frame: Frame, prompt: Prompt, prior: np.ndarray) -> np.ndarray:
    """The boolean mask that a prompt means. A box starts afresh; points alone mend `prior`, if it marks anything.

    The points must be inside the frame. Of two on the same pixel, the one to exclude wins.
    """
    picture = Picture(frame)
    if prompt.box is not None:
        mask = _from_box(picture, box_window(prompt.box, picture.shape), prompt)
    elif prior.any():
        mask = _mended(picture, prior, prompt)
    elif prompt.include:
        mask = _from_clicks(picture, prompt)
    else:
        mask = prior
    return _marked(_marked(mask, prompt.include, True), prompt.exclude, False)


def segment_rough(picture: Picture, rough: np.ndarray) -> np.ndarray:
    """The object that a boolean mask marks roughly: what its box would give, and what resembles its inside."""
    bounds, box = _bounds(rough), np.zeros(picture.shape, bool)
    around = bounds.padded(max(round(_ROUGH_SURROUNDINGS * bounds.side), _LEAST_SURROUNDINGS), picture.shape)
    if min(bounds.width, bounds.height) < _THINNEST_BOX or _is_flat(picture, around):
        return rough
    box[bounds.padded(round(_ROUGH_SLACK * bounds.side), picture.shape).slices] = True
    look = look_at(picture, around, _ROUGH_TOKENS)
    return draw(look, (score_box(look, box) + look.smoother @ (2 * look.coverage(rough) - 1)) / 2)


def _from_box(picture: Picture, window: Window, prompt: Prompt) -> np.ndarray:
    box, around = np.zeros(picture.shape, bool), _surroundings(window, picture)
    box[window.slices] = True
    if min(window.width, window.height) < _THINNEST_BOX or _is_flat(picture, around):
        return _mended(picture, box, prompt)
    look = look_at(picture, around)
    score = score_box(look, box)
    mask = draw(look, score, box)
    return _corrected(look, score, mask if mask.any() else box, prompt)


def _from_clicks(picture: Picture, prompt: Prompt) -> np.ndarray:
    """Find the object roughly in the whole frame, then look closer at a box around it."""
    overview = look_at(picture, picture.whole)
    group = cv2.dilate(group_around(overview, prompt).view(np.uint8), np.ones((3, 3))) > 0
    window = (overview.grid.bounds(group) or picture.whole).padded(0, picture.shape)
    return pieces_at(_from_box(picture, window, prompt), prompt.include)


def _corrected(look: Look, score: np.ndarray, mask: np.ndarray, prompt: Prompt) -> np.ndarray:
    """Mend within the look that is at hand, and take another only for points beyond it."""
    shown = replace(prompt, include=[point for point in prompt.include if look.shows(point)])
    beyond = Prompt(include=[point for point in prompt.include if not look.shows(point)])
    return _mended(look.picture, mend(look, mask, shown, score), beyond)


def _mended(picture: Picture, mask: np.ndarray, prompt: Prompt) -> np.ndarray:
    missed, extra = wrong_points(mask, prompt)
    if not (missed or extra):
        return mask
    window = _surroundings(_bounds(_marked(mask, missed, True)), picture)
    # On a coarse grid, a mask that has changed a little keeps its window and so its cached tokens.
    step = 2 ** max(round(math.log2(window.width * window.height) / 2) - 3, 0)
    left, top, right, bottom = window
    window = Window(left - left % step, top - top % step, right + -right % step, bottom + -bottom % step)
    return mend(look_at(picture, window.padded(0, picture.shape)), mask, prompt)


def _marked(mask: np.ndarray, points: Sequence[Point], state: bool) -> np.ndarray:
    marked = mask.copy()
    for x, y in points:
        marked[int(y), int(x)] = state
    return marked


def _bounds(mask: np.ndarray) -> Window:
    left, top, width, height = cv2.boundingRect(mask.view(np.uint8))
    return Window(left, top, left + width, top + height)


def _surroundings(window: Window, picture: Picture) -> Window:
    margin = round(_SURROUNDINGS * math.sqrt(window.width * window.height))
    return window.padded(max(margin, _LEAST_SURROUNDINGS), picture.shape)


def _is_flat(picture: Picture, window: Window) -> bool:
    return all(np.ptp(plane) <= _FLAT for plane in cv2.split(picture.pixels(window)))
