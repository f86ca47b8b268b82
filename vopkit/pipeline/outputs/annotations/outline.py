"""An object as a single polygon, for formats that have no place for holes or for several pieces.

Each hole and each further piece is joined on by a bridge of no width, which the polygon crosses there and back.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import cv2
import numpy as np
from scipy.spatial import KDTree

from vopkit.pipeline.propagation.mask_store import ObjectRecord

_MOST_BRIDGEHEADS = 16  # a piece is joined to the nearest of this many largest, which bounds the time on speckle
_SHARE_OF_ERROR = 0.5  # Douglas-Peucker errs inwards all round a convex shape, so all of max_error would shrink it


def through_pixels(labels: np.ndarray, record: ObjectRecord, max_error: float) -> np.ndarray:
    """Return (count, 2) x and y of the object's outermost pixels, for readers that also fill a polygon's edge."""
    mask = labels[record.surroundings(0)] == record.id
    contours, hierarchy = cv2.findContours(mask.view(np.uint8), cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    return _single_polygon(contours, hierarchy, max_error * _SHARE_OF_ERROR) + record.box[:2]


def around_pixels(labels: np.ndarray, record: ObjectRecord, max_error: float) -> np.ndarray:
    """Return (count, 2) x and y along the object's edge, where the frame's first pixel spans 0 to 1."""
    mask = labels[record.surroundings(0)] == record.id
    lattice = np.zeros((2 * mask.shape[0] + 1, 2 * mask.shape[1] + 1), np.uint8)  # of half pixels
    lattice[1::2, 1::2] = mask
    lattice = cv2.dilate(lattice, np.ones((3, 3), np.uint8))
    contours, hierarchy = cv2.findContours(lattice, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_NONE)
    midpoints = [contour[contour.sum(axis=(1, 2)) % 2 == 1] for contour in contours]  # corners would make a staircase
    return _single_polygon(midpoints, hierarchy, 2 * max_error * _SHARE_OF_ERROR) / 2 + record.box[:2]


def _single_polygon(contours: Sequence[np.ndarray], hierarchy: np.ndarray, tolerance: float) -> np.ndarray:
    rings = [_simplified(contour, tolerance) for contour in contours]
    parents = hierarchy.reshape(-1, 4)[:, 3].tolist()
    pieces = sorted((n for n, parent in enumerate(parents) if parent < 0), key=lambda n: -cv2.contourArea(contours[n]))
    hosts = {ring: [parent] for ring, parent in enumerate(parents) if parent >= 0}
    hosts |= {ring: pieces[: min(place, _MOST_BRIDGEHEADS)] for place, ring in enumerate(pieces) if place}
    trees = {host: KDTree(rings[host]) for host in set().union(*hosts.values())}

    bridges: dict[int, list[tuple[int, int, int]]] = defaultdict(list)  # by host: its vertex, a ring, that one's vertex
    for ring, candidates in hosts.items():
        nearest = {host: trees[host].query(rings[ring]) for host in candidates}
        host = min(nearest, key=lambda host: nearest[host][0].min())
        distances, vertices = nearest[host]
        entry = int(distances.argmin())
        bridges[host].append((int(vertices[entry]), ring, entry))

    def walk(ring: int, entry: int) -> Iterator[np.ndarray]:
        """Go once round a ring, from a vertex back to it, and across each bridge on the way."""
        count, done = len(rings[ring]), 0
        points = rings[ring][(entry + np.arange(count + 1)) % count]
        for place, other, other_entry in sorted(((v - entry) % count, *rest) for v, *rest in bridges[ring]):
            yield points[done : place + 1]
            yield from walk(other, other_entry)
            done = place
        yield points[done:]

    polygon = np.concatenate(list(walk(pieces[0], 0)))[:-1]
    return np.resize(polygon, (max(len(polygon), 3), 2))  # readers want three vertices, even of a single pixel


def _simplified(contour: np.ndarray, tolerance: float) -> np.ndarray:
    """Simplify a ring, unless it is so small or thin that this would change its area much."""
    fewer = cv2.approxPolyDP(contour, tolerance, closed=True)
    area = cv2.contourArea(contour)
    keeps_area = len(fewer) >= 3 and abs(cv2.contourArea(fewer) - area) <= area / 10
    return (fewer if keeps_area else contour).reshape(-1, 2)
