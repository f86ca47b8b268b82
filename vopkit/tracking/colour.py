"""Colour histograms and distances, and the evidence that they give for an object.

Evidence runs from -1, certainly background, to 1, certainly the object. Images are (rows, columns, 3) Y, Cb and Cr.
"""

import numpy as np

from vopkit.kernels import compiled

BINS = 16 * 16 * 16
_LUMA_BIN = np.arange(256) // 16
_CHROMA_BIN = np.clip((np.arange(256) - 128) / 5 + 8.5, 0, 15).astype(np.int64)  # real chroma keeps near the middle
_CELL = 12  # samples along the side of a cell with its own histograms
_NEIGHBOUR_CELL = np.float32(0.6)
_CHANNEL_WEIGHTS = np.array([[1, 2, 2]], np.float32)
_VOTE_WEIGHTS = np.array([1, 3, 3], np.float32)[:, None, None] / 12  # a distance of 1 quarters a neighbour's vote
_VOTERS = np.array(
    [
        (round(radius * np.cos(angle)), round(radius * np.sin(angle)))
        for radius, turn in ((2, 0), (4, 0.5), (8, 0))
        for angle in (np.arange(8) + turn) * np.pi / 4
    ]
)


@compiled()
def colour_bins(image: np.ndarray) -> np.ndarray:
    """Return the histogram bin of each sample's colour."""
    bins = np.empty(image.shape[:2], np.uint16)
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            bins[y, x] = (_LUMA_BIN[image[y, x, 0]] * 16 + _CHROMA_BIN[image[y, x, 1]]) * 16 + _CHROMA_BIN[
                image[y, x, 2]
            ]
    return bins


@compiled()
def colour_distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the L1 distance between the colours of two images at each sample, with chroma counted twice."""
    distance = np.empty(first.shape[:2], np.float32)
    for y in range(first.shape[0]):
        for x in range(first.shape[1]):
            total = np.float32(0)
            for channel in range(3):
                step = np.float32(first[y, x, channel]) - np.float32(second[y, x, channel])
                total += _CHANNEL_WEIGHTS[0, channel] * abs(step)
            distance[y, x] = total
    return distance


@compiled()
def histograms(bins: np.ndarray, score: np.ndarray, count: int) -> np.ndarray:
    """Return the (2, count) histograms of the object and of the background, each sample weighted by its score."""
    totals = np.zeros((2, count), np.float32)
    for y in range(bins.shape[0]):
        for x in range(bins.shape[1]):
            totals[np.uintp(score[y, x] < 0), bins[y, x]] += abs(score[y, x])
    return totals / np.float32(bins.size)


def histogram_evidence(totals: np.ndarray, bins: np.ndarray, doubt: float) -> np.ndarray:
    """Back-project the two histograms `totals` onto `bins`. A bin that holds much less than `doubt` gives 0."""
    return ((totals[0] - totals[1]) / (totals[0] + totals[1] + np.float32(doubt))).take(bins)


def bhattacharyya(first: np.ndarray, second: np.ndarray) -> float:
    """Return the Bhattacharyya coefficient of two histograms: 1 if they are equal, 0 if they share no bin."""
    return float(np.sqrt(first * second).sum() / np.sqrt(first.sum() * second.sum() + 1e-20))


@compiled(fastmath=True)
def local_evidence(known_bins: np.ndarray, known_score: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Rate each of `bins` by local colour histograms, taken from a picture whose score is known."""
    height, width = bins.shape
    slots, used = np.zeros(BINS, np.uint32), 1  # only the colours that occur get room in the cells
    for colour in bins.ravel():
        if not slots[colour]:
            slots[colour] = 2 * used
            used += 1
    cells = np.zeros((height // _CELL + 3, width // _CELL + 3, 2 * used), np.float32)
    for y in range(height):
        for x in range(width):
            row, column, slot = y // _CELL + 1, x // _CELL + 1, slots[known_bins[y, x]]
            cells[row, column, slot] += known_score[y, x]
            cells[row, column, slot + 1] += abs(known_score[y, x])
    rows, columns, depth = cells.shape
    cells = _spread(_spread(cells.ravel(), depth), columns * depth).reshape(rows, columns, depth)

    evidence = np.empty((height, width), np.float32)
    for y in range(height):
        row, down = _between_cells(y)
        for x in range(width):
            column, across = _between_cells(x)
            slot = slots[bins[y, x]]
            votes = _bilinear(cells, row, column, slot, down, across)
            evidence[y, x] = votes / (_bilinear(cells, row, column, slot + 1, down, across) + np.float32(0.5))
    return evidence


@compiled(fastmath=True)
def _spread(values: np.ndarray, stride: int) -> np.ndarray:
    spread = values.copy()
    middle, before, after = spread[stride:-stride], values[: -2 * stride], values[2 * stride :]
    for i in range(middle.size):
        middle[i] += _NEIGHBOUR_CELL * (before[i] + after[i])
    return spread


@compiled(inline="always")
def _between_cells(position: int) -> tuple[int, np.float32]:
    shifted = position + _CELL // 2
    return shifted // _CELL, np.float32(shifted % _CELL + 0.5) * np.float32(1 / _CELL)


@compiled(inline="always")
def _bilinear(cells: np.ndarray, row: int, column: int, slot: int, down: np.float32, across: np.float32) -> float:
    upper = cells[row, column, slot] + (cells[row, column + 1, slot] - cells[row, column, slot]) * across
    lower = cells[row + 1, column, slot] + (cells[row + 1, column + 1, slot] - cells[row + 1, column, slot]) * across
    return upper + (lower - upper) * down


def neighbour_vote(image: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Smooth a score with a joint bilateral filter, which pulls its outline towards the image's edges."""
    return _bilateral_mean(np.ascontiguousarray(image.transpose(2, 0, 1)) * _VOTE_WEIGHTS, score)


@compiled(fastmath=True, error_model="numpy")
def _bilateral_mean(planes: np.ndarray, score: np.ndarray) -> np.ndarray:
    height, width = score.shape
    votes, weights = np.zeros_like(score), np.full_like(score, 0.02)
    for y in range(height):
        for dx, dy in _VOTERS:
            if 0 <= y + dy < height:
                first, last = max(0, -dx), min(width, width - dx)
                for x in range(first, last):
                    here, there, distance = np.uintp(x), np.uintp(x + dx), np.float32(1)
                    for channel in range(3):
                        distance += (planes[channel, y, here] - planes[channel, y + dy, there]) ** 2
                    weight = np.float32(1) / (distance * distance)
                    votes[y, here] += weight * score[y + dy, there]
                    weights[y, here] += weight
    return votes / weights
