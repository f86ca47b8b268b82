"""The previous frame's contours as a reference: finding their points by place, and each object's global vector."""

from typing import NamedTuple

import numpy as np

from vopkit.codecs.contour.lattice import successors
from vopkit.codecs.jit import allocating_kernel
from vopkit.codecs.outlines import Rings
from vopkit.kernels import compiled

_RANGE = 8  # the search range of a local vector round the one before it, and of a global one round the centroid's
_SPAN = range(-_RANGE, _RANGE + 1)
_WINDOW = np.array(sorted(((x, y) for y in _SPAN for x in _SPAN), key=lambda offset: offset[0] ** 2 + offset[1] ** 2))
_VOTERS = 48  # the most points of an object that are sampled for its global vector
CANDIDATES = 15


class ReferenceContours(NamedTuple):
    """The previous frame's contours, indexed so that a point can be found by its position."""

    starts: np.ndarray
    points: np.ndarray
    ids: np.ndarray  # of each point's object
    owners: np.ndarray  # each point's contour
    following: np.ndarray
    places: np.ndarray  # (heading, y, x): 1 + the index of the last point there, or 0


def no_reference(width: int, height: int) -> ReferenceContours:
    none = np.empty(0, np.int64)
    places = np.zeros((4, height, width), np.int32)
    return ReferenceContours(np.zeros(1, np.int64), np.empty((0, 3), np.int64), none, none, none, places)


def next_reference(old: ReferenceContours, contours: Rings) -> ReferenceContours:
    """Make `contours` the reference. The result reuses the `places` of `old`, which must not be used again."""
    old.places[tuple(old.points.T[::-1])] = 0
    numbers = np.arange(1, len(contours.points) + 1, dtype=np.int32)
    flat = np.ravel_multi_index(tuple(contours.points.T[::-1]), old.places.shape)
    np.maximum.at(old.places.reshape(-1), flat, numbers)
    owners = np.repeat(np.arange(len(contours.ids)), np.diff(contours.starts))
    return ReferenceContours(
        contours.starts, contours.points, contours.ids[owners], owners, successors(contours), old.places
    )


@compiled(inline="always")
def point_at(places: np.ndarray, x: int, y: int, heading: int) -> int:
    """Return the index of the reference's point at this position and heading, or -1 if it has none."""
    return places[heading, y, x] - 1 if 0 <= y < places.shape[1] and 0 <= x < places.shape[2] else -1


@allocating_kernel
def find_candidates(places: np.ndarray, x: int, y: int, heading: int, found: np.ndarray) -> int:
    """Fill `found` with the reference's nearest points of this heading, nearest first, and return their number."""
    count = 0
    for offset in range(len(_WINDOW)):
        point = point_at(places, x + _WINDOW[offset, 0], y + _WINDOW[offset, 1], heading)
        if point >= 0:
            found[count] = point
            count += 1
            if count == len(found):
                break
    return count


def global_vectors(contours: Rings, reference: ReferenceContours) -> np.ndarray:
    """Estimate each object's global motion: the x, y that lays most of the reference on its contours.

    The result is a (256, 2) array, indexed by object id.
    """
    vectors = np.zeros((256, 2), np.int64)
    ids = np.repeat(contours.ids, np.diff(contours.starts))
    for object_id in np.unique(contours.ids):
        now = contours.points[slice(*np.searchsorted(ids, (object_id, object_id + 1)))]
        before = reference.points[slice(*np.searchsorted(reference.ids, (object_id, object_id + 1)))]
        if len(before):
            shift = np.rint(now.mean(axis=0) - before.mean(axis=0)).astype(np.int64)[:2]
            # Parts that come and go move the centroid of an object that stands still.
            tried = np.concatenate((_WINDOW[:25], shift + _WINDOW))
            voters = np.ascontiguousarray(now[:: len(now) // _VOTERS + 1])
            vectors[object_id] = tried[_count_hits(reference.places, voters, tried).argmax()]
    return vectors


@allocating_kernel
def _count_hits(places: np.ndarray, voters: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Count, for each vector, the sampled points that have a point of the reference at that displacement."""
    hits = np.zeros(len(vectors), np.int64)
    for voter in range(len(voters)):
        x, y, heading = voters[voter, 0], voters[voter, 1], voters[voter, 2]
        for index in range(len(vectors)):
            hits[index] += point_at(places, x - vectors[index, 0], y - vectors[index, 1], heading) >= 0
    return hits
