"""The majority filter, which takes the right angles out of a contour on the lattice."""

import cv2
import numpy as np

from vopkit.codecs.bound import find_faults
from vopkit.codecs.jit import allocating_kernel

_RESTORATIONS = 6  # after this many attempts, the label map is left unfiltered


def majority_filter(labels: np.ndarray) -> np.ndarray:
    """Smooth a (height, width) uint8 label map, and return the result as a copy.

    A pixel with three of its four neighbours of one other id takes that id, until no such pixel is left. Everything
    beyond the frame counts as background.
    """
    filtered = np.array(labels, order="C")
    left, top, width, height = cv2.boundingRect(filtered)
    if width:
        box = filtered[top : top + height, left : left + width]
        padded = cv2.copyMakeBorder(box, 1, 1, 1, 1, cv2.BORDER_CONSTANT)
        rows, columns = np.divmod(np.flatnonzero(_may_be_outvoted(padded)), width)
        _outvote(padded, rows + 1, columns + 1)
        box[:] = padded[1:-1, 1:-1]
    return filtered


def filter_within_bound(labels: np.ndarray, max_error: float) -> np.ndarray:
    """Apply the majority filter, but keep the specks and thin parts that the error bound needs."""
    filtered = majority_filter(labels)
    for _ in range(_RESTORATIONS):
        faults = find_faults(labels, filtered, max_error)
        if not len(faults):
            return filtered
        _restore(labels, filtered, faults)
    return labels


def _may_be_outvoted(padded: np.ndarray) -> np.ndarray:
    """Flag the pixels that differ from an equal pair of opposite neighbours: any three neighbours include a pair."""
    centre, above, left = padded[1:-1, 1:-1], padded[:-2, 1:-1], padded[1:-1, :-2]
    return ((above == padded[2:, 1:-1]) & (above != centre)) | ((left == padded[1:-1, 2:]) & (left != centre))


@allocating_kernel
def _outvote(padded: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Apply the majority rule at the given pixels, and follow each change to the neighbour that disagreed.

    A change can affect no other pixel. Every change shortens the outlines, so the loop ends.
    """
    for index in range(len(rows)):
        y, x = rows[index], columns[index]
        while 0 < y < padded.shape[0] - 1 and 0 < x < padded.shape[1] - 1:
            above, below, left, right = padded[y - 1, x], padded[y + 1, x], padded[y, x - 1], padded[y, x + 1]
            winner = above if above == below else left
            votes = (above == winner) + (below == winner) + (left == winner) + (right == winner)
            if votes < 3 or winner == padded[y, x]:
                break
            padded[y, x] = winner
            y += (below != winner) - (above != winner)
            x += (right != winner) - (left != winner)


@allocating_kernel
def _restore(labels: np.ndarray, filtered: np.ndarray, faults: np.ndarray) -> None:
    """Undo each connected patch of changes at a fault. A line comes back whole, as its pieces would cost more."""
    height, width = labels.shape
    for fault in range(len(faults)):
        pending = [(faults[fault, 0], faults[fault, 1], 0)]  # a fault names the 2x2 block from there
        while pending:
            x, y, back = pending.pop()
            for row in range(max(y - back, 0), min(y + 2, height)):
                for column in range(max(x - back, 0), min(x + 2, width)):
                    if filtered[row, column] != labels[row, column]:
                        filtered[row, column] = labels[row, column]
                        pending.append((column, row, 1))
