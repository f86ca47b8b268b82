"""Finding the values of a label map that are no objects: a soft brush's fringe, and the "not labelled" rim."""

from typing import NamedTuple, Self

import cv2
import numpy as np

VOID = 255  # in DAVIS and PASCAL VOC, pixels that are not labelled
_THICKEST_RIM = 10  # pixels
_LEAST_FRINGED_OUTLINE = 0.3


class Contacts(NamedTuple):
    """How the 256 values of an image lie beside each other."""

    areas: np.ndarray
    shared: np.ndarray  # (256, 256): the number of pixel sides between two different values

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        counts = np.zeros(256 * 256, np.int64)
        for one, other in ((values[1:], values[:-1]), (values[:, 1:], values[:, :-1])):
            differ = one != other
            counts += np.bincount(one[differ].astype(np.intp) * 256 + other[differ], minlength=counts.size)
        shared = counts.reshape(256, 256)
        return cls(cv2.calcHist([values], [0], None, [256], [0, 256]).ravel(), shared + shared.T)

    @property
    def perimeters(self) -> np.ndarray:
        return self.shared.sum(axis=1)

    @property
    def are_compact(self) -> bool:
        """Whether nearly every value is in one place, as objects are. Noise and soft edges scatter theirs."""
        used = self.areas > 0
        return bool(np.mean(self.perimeters[used] ** 2 <= 30 * self.areas[used]) >= 0.9)


def occupied(values: np.ndarray) -> tuple[slice, slice]:
    """The rows and columns of all that is not 0, with a small margin."""
    x, y, width, height = cv2.boundingRect(values)
    return slice(max(y - 2, 0), y + height + 2), slice(max(x - 2, 0), x + width + 2)


def has_void_rim(contacts: Contacts) -> bool:
    """Whether the value 255 is a narrow band that runs round other objects."""
    area, perimeters, shared = contacts.areas[VOID], contacts.perimeters, contacts.shared[VOID, 1:]
    is_band = 2 * area <= _THICKEST_RIM * perimeters[VOID] and perimeters[VOID] ** 2 > 40 * area
    return bool(is_band and shared.sum() >= max(perimeters[VOID] / 4, 0.6 * perimeters[1:][shared > 0].sum()))


def without_fringe(labels: np.ndarray, contacts: Contacts) -> np.ndarray | None:
    """Share the fringe out between the objects and the background. Return None if there is no fringe.

    Only the layout is judged, since a palette that was applied after dithering gives the values no order.
    """
    fringe = _fringe_labels(labels, contacts)
    if not fringe.any():
        return None
    depth = cv2.distanceTransform(np.pad(labels, 1), cv2.DIST_L2, 3)[1:-1, 1:-1]
    count, blobs, stats, _ = cv2.connectedComponentsWithStats(labels)
    deep, outline = np.bincount(labels[depth >= 0.6 * depth.max()], minlength=256), contacts.shared[0] * fringe
    rare_inside = outline / outline.sum() > 2 * (deep + 1) / deep.sum()
    is_dithered = deep[fringe].sum() > deep.sum() / 2 and outline[rare_inside].sum() >= outline.sum() / 3
    if not is_dithered and outline[deep == 0].sum() < outline.sum() / 2:
        return None  # the same mixture throughout is a pattern, not an edge
    seeds = labels.copy()
    chosen: list[int] = []
    for blob in 1 + np.argsort(-stats[1:count, cv2.CC_STAT_AREA]):
        x, y, width, height, _ = stats[blob]
        box = np.s_[y : y + height, x : x + width]
        inside = blobs[box] == blob
        if fringe[labels[box][inside]].any():
            table = _bodies(labels[box] * inside, depth[box] * inside, fringe, chosen)
            seeds[box][inside] = table[labels[box][inside]]
    to_body = cv2.distanceTransform((seeds == 0).view(np.uint8), cv2.DIST_L2, 3)
    return nearest_label(seeds) * (to_body <= depth)


def nearest_label(labels: np.ndarray) -> np.ndarray:
    """Give each pixel of 0 the value of the nearest one that is not."""
    _, nearest = cv2.distanceTransformWithLabels(
        (labels == 0).view(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
    )
    return np.insert(labels[labels > 0], 0, 0)[nearest]


def _fringe_labels(labels: np.ndarray, contacts: Contacts) -> np.ndarray:
    """The thin, scattered or ring-shaped values, as 256 booleans, if they make up much of the objects' outline."""
    areas, shared, perimeters = contacts.areas, contacts.shared, contacts.perimeters
    objects = (areas > 0) & (np.arange(256) > 0)
    thin = objects & (perimeters >= 0.6 * areas)
    fine = perimeters >= 1.5 * areas  # hardly more than a pixel wide
    fringe = thin & (shared[:, 1:].sum(axis=1) >= perimeters / np.where(fine, 10, 4))
    least = max(_LEAST_FRINGED_OUTLINE * perimeters[0], 1)
    if shared[0, fringe & fine].sum() < least:
        return np.zeros(256, bool)
    contours = np.zeros(256, int)
    for label in np.flatnonzero(fringe):
        contours[label] = _count_contours(labels == label)
    # A value in one piece is a small or thin object, unless it is a sliver on the side of a solid one.
    lining = (shared[:, objects & ~thin].sum(axis=1) >= 0.3 * perimeters) & (perimeters >= 2 * areas)
    fringe &= (contours > 1) | lining | ((areas < 3) & (contours.max() > 1))
    is_soft = shared[0, fringe & fine].sum() >= least and (fringe.sum() >= 3 or contours[fringe].sum() >= 8)
    return fringe & is_soft


def _bodies(blob: np.ndarray, depth: np.ndarray, fringe: np.ndarray, chosen: list[int]) -> np.ndarray:
    """A table from each value in one connected blob to its object's id, or to 0 if it is only fringe."""
    table = np.zeros(256, np.uint8)
    for label in np.unique(blob[(blob > 0) & ~fringe[blob]]):
        own = blob == label
        radius = cv2.distanceTransform(np.pad(own.view(np.uint8), 1), cv2.DIST_L2, 3).max()
        if radius >= 0.4 * depth.max() or (radius > 1.5 and _count_contours(own) == 1 and own.sum() < 12 * radius**2):
            table[label] = label
    deep = np.bincount(blob[depth >= 0.6 * depth.max()], minlength=256)
    if not table[deep > 0].any():  # the body is dithered, or too small to be flat
        common = np.flatnonzero(deep >= deep.max() / 8)
        known = [label for label in chosen if label in common or deep.sum() < 9]
        table[common] = known[0] if known else deep.argmax()
    chosen.extend(np.unique(table[table > 0]).tolist())
    return table


def _count_contours(mask: np.ndarray) -> int:
    """The number of pieces and holes."""
    return len(cv2.findContours(mask.view(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0])
