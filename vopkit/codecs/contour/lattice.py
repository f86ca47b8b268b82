"""Contours on the lattice between pixels.

A lattice point is the middle of a pixel's side. It is held as x, y and heading: the pixel, and the way along that side
which has the pixel on the right. A link to the next point turns the heading by -1 (left), 0 or 1, and so runs in one of
eight directions. Contours are `Rings` whose points have these three columns.
"""

import numpy as np

from vopkit.codecs.jit import allocating_kernel
from vopkit.codecs.outlines import Rings, draw, trace

NORTH = 3
STEP_X, STEP_Y = np.array([1, 0, -1, 0]), np.array([0, 1, 0, -1])  # by heading: east, south, west, north


def trace_lattice(labels: np.ndarray) -> Rings:
    """Trace the contours of a label map. Each starts heading north, on the left of its first pixel."""
    rings = trace(labels)
    starts, points = _walk_sides(rings.starts, rings.points)
    return Rings(rings.ids, rings.holes, starts, points)


def draw_lattice(contours: Rings, width: int, height: int) -> np.ndarray:
    return draw(contours._replace(points=np.ascontiguousarray(contours.points[:, :2])), width, height)


def successors(contours: Rings) -> np.ndarray:
    """Return, for each point, the index of the next point round its contour."""
    following = np.arange(1, len(contours.points) + 1)
    following[contours.starts[1:] - 1] = contours.starts[:-1]
    return following


@allocating_kernel
def follow_link(x: int, y: int, heading: int, turn: int) -> tuple[int, int, int]:
    """Return the lattice point that a link with this turn leads to."""
    turned = (heading + turn) & 3
    if turn <= 0:
        x, y = x + STEP_X[heading], y + STEP_Y[heading]
    if turn < 0:
        x, y = x + STEP_X[turned], y + STEP_Y[turned]
    return x, y, turned


@allocating_kernel
def _walk_sides(pixel_starts: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert rings of pixels to rings of lattice points, and return their starts and points."""
    starts = np.zeros(len(pixel_starts), np.int64)
    points = np.empty((4 * len(pixels), 3), np.int64)
    count = 0
    for ring in range(len(starts) - 1):
        first, end = pixel_starts[ring], pixel_starts[ring + 1]
        at, heading = first, NORTH
        while count == starts[ring] or at != first or heading != NORTH:
            x, y = pixels[at, 0], pixels[at, 1]
            points[count, 0], points[count, 1], points[count, 2] = x, y, heading
            count += 1
            ahead = at + 1 if at + 1 < end else first
            for turn in range(-1, 2):
                to_x, to_y, turned = follow_link(x, y, heading, turn)
                if turn < 1 and to_x == pixels[ahead, 0] and to_y == pixels[ahead, 1]:
                    at = ahead
                    break
            heading = turned
        starts[ring + 1] = count
    return starts, points[:count]
