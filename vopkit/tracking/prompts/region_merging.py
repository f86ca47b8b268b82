"""Merge a box's many small regions into a few that a person can pick from, by Ward's criterion on their colours."""

import heapq

import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import Picture
from vopkit.tracking.prompts.regions import split_into_regions

_MOST_REGIONS = 48
_LEAST_SHARE = 0.002  # of the box; a smaller region is hard to click on
_CHANNEL_WEIGHTS = (1, 2.5, 2.5)  # light and shade change luma within an object, and chroma far less


def pickable_regions(frame: Frame, window: Window) -> np.ndarray:
    """Number the window's regions from 0, as an array of the window's size. Each is in one piece."""
    regions = split_into_regions(frame, window)
    graph = _Graph(regions, Picture(frame).pixels(window))
    graph.merge_down_to(_MOST_REGIONS)
    graph.absorb_smaller_than(_LEAST_SHARE * regions.size)
    return np.unique(graph.owners, return_inverse=True)[1][regions]


class _Graph:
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
        offers = [offer for region in self._neighbours for offer in self._offers(region) if offer[1] < offer[2]]
        heapq.heapify(offers)
        while len(self._neighbours) > count:
            _, one, other, area = heapq.heappop(offers)
            # An offer is out of date once either region has grown or gone.
            if other in self._neighbours.get(one, ()) and area == self._areas[one] + self._areas[other]:
                self._merge(one, other)
                for offer in self._offers(one):
                    heapq.heappush(offers, offer)

    def absorb_smaller_than(self, area: float) -> None:
        while self._areas[smallest := min(self._neighbours, key=lambda region: self._areas[region])] < area:
            self._merge(smallest, min(self._offers(smallest))[2])

    def _offers(self, region: int) -> list[tuple[float, int, int, int]]:
        """For each neighbour: the squared error that merging would add, the two regions, and their joint area."""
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
