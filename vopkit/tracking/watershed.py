"""The flexible band around an outline, and the marker-based watershed that decides it (Yang and Park 2004, III.5)."""

from typing import NamedTuple

import cv2
import numpy as np

from vopkit.kernels import compiled

UNDECIDED = -1
_QUEUED = -2
_LEVELS = 256
_CHANNEL_WEIGHTS = np.array([[0.5, 2, 2]])  # chroma varies less than luma, but less of it is mere texture


def gradient(image: np.ndarray) -> np.ndarray:
    """Return the uint8 morphological gradient of a (height, width, 3) Y, Cb and Cr image."""
    edges = cv2.morphologyEx(image, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    return cv2.transform(edges, _CHANNEL_WEIGHTS)


def mark_band(labels: np.ndarray, radii: dict[int, int]) -> np.ndarray:
    """Turn a label map into int32 markers, which are UNDECIDED within each object's radius of its outline."""
    markers = labels.astype(np.int32)
    for object_id, radius in radii.items():
        mask = (labels == object_id).view(np.uint8)
        disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1, 2 * radius + 1))
        core = cv2.erode(mask, disc)
        # An object thinner than its band would have no marker left to grow from.
        markers[cv2.dilate(mask, disc) > (core if core.any() else mask)] = UNDECIDED
    return markers


def flood(markers: np.ndarray, relief: np.ndarray) -> None:
    """Grow the int32 markers over the UNDECIDED pixels, in place, lowest `relief` (uint8) first.

    Labels meet on the ridges. Pixels that no marker can reach stay UNDECIDED.
    """
    _flood(markers.reshape(-1), np.ascontiguousarray(relief).reshape(-1), markers.shape[1])


class _Queue(NamedTuple):
    """A first-in, first-out list of pixels for each level, linked through `following`."""

    heads: np.ndarray
    tails: np.ndarray
    following: np.ndarray


@compiled()
def _flood(labels: np.ndarray, relief: np.ndarray, width: int) -> None:
    queue = _Queue(np.full(_LEVELS, -1, np.int32), np.full(_LEVELS, -1, np.int32), np.empty(labels.size, np.int32))
    offered = np.empty(labels.size, np.int32)  # the label that reached a queued pixel first
    for pixel in range(labels.size):
        if labels[pixel] == UNDECIDED:
            for neighbour in _neighbours(pixel, width, labels.size):
                if labels[neighbour] >= 0:
                    labels[pixel], offered[pixel] = _QUEUED, labels[neighbour]
                    _push(queue, pixel, relief[pixel])
                    break
    for level in range(_LEVELS):
        pixel = queue.heads[level]
        while pixel >= 0:
            labels[pixel] = offered[pixel]
            for neighbour in _neighbours(pixel, width, labels.size):
                if labels[neighbour] == UNDECIDED:
                    labels[neighbour], offered[neighbour] = _QUEUED, labels[pixel]
                    _push(queue, neighbour, max(relief[neighbour], level))
            pixel = queue.following[pixel]


@compiled(inline="always")
def _neighbours(pixel: int, width: int, size: int) -> tuple[int, int, int, int]:
    """Return a pixel's four neighbours. At the picture's edge the pixel stands in for a missing one."""
    x = pixel % width
    return (
        pixel - (x > 0),
        pixel + (x < width - 1),
        pixel - width * (pixel >= width),
        pixel + width * (pixel + width < size),
    )


@compiled(inline="always")
def _push(queue: _Queue, pixel: int, level: int) -> None:
    queue.following[pixel] = -1
    if queue.heads[level] < 0:
        queue.heads[level] = pixel
    else:
        queue.following[queue.tails[level]] = pixel
    queue.tails[level] = pixel
