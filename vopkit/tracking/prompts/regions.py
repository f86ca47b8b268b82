"""Define an object from a box, by its even regions (Yang and Park 2004, II).

Blocks are classified as even or not, runs of like even blocks become markers, and a watershed grows them into
regions. The user then picks regions; a first guess saves most of that.
"""

import cv2
import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.geometry import Window, measure_objects
from vopkit.tracking.picture import Picture
from vopkit.tracking.prompts import box_window
from vopkit.tracking.protocol import Prompt
from vopkit.tracking.watershed import UNDECIDED, flood, gradient

_BLOCKS_ACROSS = 64
_EVEN_SHARE = 0.35  # of a box's blocks, the calmest count as even
_CLICK_REACH = 0.15  # of the frame's width: how far the window around points alone extends


def split_into_regions(frame: Frame, window: Window) -> np.ndarray:
    """Number the window's regions from 0, as an int32 array of the window's size."""
    relief = gradient(cv2.GaussianBlur(Picture(frame).pixels(window), (0, 0), 1))
    block = max(2, round(max(relief.shape) / _BLOCKS_ACROSS))
    grid = max(1, window.width // block), max(1, window.height // block)
    activity = cv2.resize(relief.astype(np.float32), grid, interpolation=cv2.INTER_AREA)
    # The calmest block of each textured patch counts too, or no region would start there.
    even = (activity <= np.quantile(activity, _EVEN_SHARE)) | (activity <= cv2.erode(activity, np.ones((3, 3))))
    _, seeds = cv2.connectedComponents(even.view(np.uint8), connectivity=4)
    markers = cv2.resize(seeds, relief.shape[::-1], interpolation=cv2.INTER_NEAREST) + UNDECIDED
    flood(markers, relief)
    return markers


def _guess_object(frame: Frame, window: Window, regions: np.ndarray) -> np.ndarray:
    """For each region, whether its colours are more at home in the box's middle than around the box."""
    around = window.padded(max(8, min(window.width, window.height) // 4), frame.luma.shape)
    colours = Picture(frame).pixels(around).astype(np.int32)
    bins = (colours[..., 0] // 16 * 32 + colours[..., 1] // 8) * 32 + colours[..., 2] // 8
    inside = np.zeros(bins.shape, bool)
    inside[window.top - around.top :, window.left - around.left :][: window.height, : window.width] = True
    centrality = np.outer(np.hanning(window.height + 2)[1:-1], np.hanning(window.width + 2)[1:-1]).ravel()

    middle = np.bincount(bins[inside], centrality, 16 * 32 * 32) / centrality.sum()
    outside = np.bincount(bins[~inside], minlength=middle.size) / max(1, bins.size - regions.size)
    evidence = np.clip(np.log((middle + 1e-4) / (outside + 1e-4)), -2, 2)[bins[inside]] + 2 * np.sqrt(centrality) - 1.5
    votes = np.bincount(regions.ravel(), evidence)
    return votes > 0 if votes.max() > 0 else votes == votes.max()


def define_by_regions(frame: Frame, prompt: Prompt, prior: np.ndarray) -> np.ndarray:
    """Start from the guess in a box, or else from `prior`; each point then switches its region on or off."""
    window = _window(prompt, prior)
    regions = split_into_regions(frame, window)
    mask = prior.copy()
    if prompt.box is not None:
        mask[window.slices] = _guess_object(frame, window, regions)[regions]
    for points, state in ((prompt.include, True), (prompt.exclude, False)):
        for x, y in points:
            if window.left <= x < window.right and window.top <= y < window.bottom:
                mask[window.slices][regions == regions[int(y) - window.top, int(x) - window.left]] = state
    return mask


def _window(prompt: Prompt, prior: np.ndarray) -> Window:
    if prompt.box is not None:
        return box_window(prompt.box, prior.shape)
    marked = prior.copy()
    for x, y in (*prompt.include, *prompt.exclude):
        marked[int(y), int(x)] = True
    return measure_objects(marked.view(np.uint8))[1].window.padded(round(_CLICK_REACH * prior.shape[1]), prior.shape)
