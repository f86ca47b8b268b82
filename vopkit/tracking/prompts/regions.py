"""Define an object by picking homogeneous regions (Yang and Park 2004, II).

Blocks are classified as homogeneous or textured, connected homogeneous blocks become markers, and a watershed grows
them into regions. The user then picks regions; a first guess saves most of that. For picking by hand, the many small
regions are merged into a few by Ward's criterion on their colours.
"""

import heapq

import cv2
import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.geometry import Window, measure_objects
from vopkit.tracking.picture import YuvPicture
from vopkit.tracking.prompts import box_window
from vopkit.tracking.protocol import Prompt
from vopkit.tracking.watershed import UNDECIDED, flood, gradient

_BLOCKS_ACROSS = 64
_HOMOGENEOUS_SHARE = 0.35  # the share of a box's blocks, those of least gradient, that count as homogeneous
_CLICK_REACH = 0.15  # the margin of the window around points without a box, as a share of the frame's width

_MOST_REGIONS = 48
_LEAST_SHARE = 0.002  # the share of the box below which a region is too small to click on
_CHANNEL_WEIGHTS = (1, 2.5, 2.5)  # light and shade change luma within an object, and chroma far less


def split_into_regions(frame: Frame, window: Window) -> np.ndarray:
    """Number the window's regions from 0, as an int32 array of the window's size."""
    relief = gradient(cv2.GaussianBlur(YuvPicture(frame).pixels(window), (0, 0), 1))
    block = max(2, round(max(relief.shape) / _BLOCKS_ACROSS))
    grid = max(1, window.width // block), max(1, window.height // block)
    activity = cv2.resize(relief.astype(np.float32), grid, interpolation=cv2.INTER_AREA)
    # The smoothest block of each textured patch counts too, or no region would start there.
    homogeneous = (activity <= np.quantile(activity, _HOMOGENEOUS_SHARE)) | (
        activity <= cv2.erode(activity, np.ones((3, 3)))
    )
    _, seeds = cv2.connectedComponents(homogeneous.view(np.uint8), connectivity=4)
    markers = cv2.resize(seeds, relief.shape[::-1], interpolation=cv2.INTER_NEAREST) + UNDECIDED
    flood(markers, relief)
    return markers


def _guess_object(frame: Frame, window: Window, regions: np.ndarray) -> np.ndarray:
    """Guess for each region whether it is the object: whether its colours are commoner mid-box than outside."""
    around = window.padded(max(8, min(window.width, window.height) // 4), frame.luma.shape)
    colours = YuvPicture(frame).pixels(around).astype(np.uint16)
    bins = (colours[..., 0] // 16 * 32 + colours[..., 1] // 8) * 32 + colours[..., 2] // 8
    inside = np.zeros(bins.shape, bool)
    inside[window.top - around.top :, window.left - around.left :][: window.height, : window.width] = True
    centrality = np.outer(np.hanning(window.height + 2)[1:-1], np.hanning(window.width + 2)[1:-1]).ravel()

    middle = np.bincount(bins[inside], centrality, 16 * 32 * 32) / centrality.sum()
    outside = np.bincount(bins[~inside], minlength=middle.size) / max(1, bins.size - regions.size)
    evidence = np.sqrt(centrality, out=centrality)  # in place, as each such array of a 4K box takes 75 MB
    evidence *= 2
    evidence += np.clip(np.log((middle + 1e-4) / (outside + 1e-4)), -2, 2)[bins[inside]]
    evidence -= 1.5
    votes = np.bincount(regions.ravel(), evidence)
    return votes > 0 if votes.max() > 0 else votes == votes.max()


def define_by_regions(frame: Frame, prompt: Prompt, prior: np.ndarray) -> np.ndarray:
    """Start from the guess in a box, or else from `prior`; each point then switches its region on or off."""
    window = _prompt_window(prompt, prior)
    regions = split_into_regions(frame, window)
    mask = prior.copy()
    if prompt.box is not None:
        mask[window.slices] = _guess_object(frame, window, regions)[regions]
    for points, state in ((prompt.include, True), (prompt.exclude, False)):
        clicked = [
            regions[int(y) - window.top, int(x) - window.left]
            for x, y in points
            if window.left <= x < window.right and window.top <= y < window.bottom
        ]
        if clicked:
            mask[window.slices][np.isin(regions, clicked)] = state
    return mask


def _prompt_window(prompt: Prompt, prior: np.ndarray) -> Window:
    if prompt.box is not None:
        return box_window(prompt.box, prior.shape)
    marked = prior.copy()
    for x, y in (*prompt.include, *prompt.exclude):
        marked[int(y), int(x)] = True
    return measure_objects(marked.view(np.uint8))[1].window.padded(round(_CLICK_REACH * prior.shape[1]), prior.shape)


def pickable_regions(frame: Frame, window: Window) -> np.ndarray:
    """Split a window into a few connected regions, and return each of its pixels' region number, from 0."""
    regions = split_into_regions(frame, window)
    graph = _RegionAdjacencyGraph(regions, YuvPicture(frame).pixels(window))
    graph.merge_down_to(_MOST_REGIONS)
    graph.absorb_smaller_than(_LEAST_SHARE * regions.size)
    return np.unique(graph.owners, return_inverse=True)[1][regions]


class _RegionAdjacencyGraph:
    """Regions with their mean colours and neighbours. `owners` maps each first region to the one that has it now."""

    def __init__(self, regions: np.ndarray, pixels: np.ndarray) -> None:
        labels = regions.ravel()
        self._areas = np.bincount(labels)
        sums = np.column_stack([np.bincount(labels, pixels[..., channel].ravel()) for channel in range(3)])
        self._colours = sums * _CHANNEL_WEIGHTS / self._areas[:, None]
        self.owners = np.arange(len(self._areas))
        self._neighbours: dict[int, set[int]] = {region: set() for region in range(len(self._areas))}
        for here, there in ((regions[1:], regions[:-1]), (regions[:, 1:], regions[:, :-1])):
            border = here != there
            for one, other in set(zip(here[border].tolist(), there[border].tolist(), strict=True)):
                self._neighbours[one].add(other)
                self._neighbours[other].add(one)

    def merge_down_to(self, count: int) -> None:
        merges = [
            merge for region in self._neighbours for merge in self._possible_merges(region) if merge[1] < merge[2]
        ]
        heapq.heapify(merges)
        while len(self._neighbours) > count:
            _, one, other, area = heapq.heappop(merges)
            # A queued merge is out of date once either region has grown or gone.
            if other in self._neighbours.get(one, ()) and area == self._areas[one] + self._areas[other]:
                self._merge(one, other)
                for merge in self._possible_merges(one):
                    heapq.heappush(merges, merge)

    def absorb_smaller_than(self, area: float) -> None:
        while self._areas[smallest := min(self._neighbours, key=lambda region: self._areas[region])] < area:
            self._merge(smallest, min(self._possible_merges(smallest))[2])

    def _possible_merges(self, region: int) -> list[tuple[float, int, int, int]]:
        """List for each neighbour the squared error that merging would add, the two regions, and their joint area."""
        others = np.array(sorted(self._neighbours[region]), np.intp)
        joint = self._areas[others] + self._areas[region]
        distances = np.square(self._colours[others] - self._colours[region]).sum(axis=1)
        costs = distances * self._areas[others] * self._areas[region] / joint
        return list(zip(costs.tolist(), [region] * len(others), others.tolist(), joint.tolist(), strict=True))

    def _merge(self, kept: int, gone: int) -> None:
        self._areas[kept] += self._areas[gone]
        self._colours[kept] += (self._colours[gone] - self._colours[kept]) * self._areas[gone] / self._areas[kept]
        self.owners[self.owners == gone] = kept
        for other in self._neighbours.pop(gone):
            self._neighbours[other].remove(gone)
            if other != kept:
                self._neighbours[other].add(kept)
                self._neighbours[kept].add(other)
