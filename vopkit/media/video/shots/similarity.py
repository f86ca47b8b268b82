"""Whether two thumbnails show the same scene, in spite of motion and a change of light."""

from itertools import pairwise, product

import cv2
import numpy as np

SAME_SCENE = 0.56  # of `block_correlation`. Unrelated pictures score about 0.35, and neighbouring frames 0.9

_CHANCE = (0.38, 0.68)  # the score of unrelated pictures: ordinary ones, and the smoothest
_BEYOND_CHANCE = 0.82
_BLOCK = 16  # pixels
_SEARCH = (10, 7)  # the largest displacement across and down
_NOISE_POWER = 0.5  # in squared grey levels; fainter detail is not amplified
_LEAST_BLOCK_POWER = 0.1  # of normalised detail; a plainer block tells nothing
_LEAST_SHIFTED_CORRELATION = 0.62
_ONE_WAY_SHARE = 0.88  # of the pixels
_BINS, _RANGES = [8, 24, 24], [0, 256, 56, 200, 56, 200]


def block_correlation(old: np.ndarray, new: np.ndarray) -> float:
    """Match each block of one luma picture in the other, and return the mean normalised correlation of their detail.

    Smooth or repetitive pictures match well by chance. How well is measured with one of them upside down, and a
    doubtful score is lowered to what it would be for ordinary pictures.
    """
    old, new = _normalised_detail(old), _normalised_detail(new)
    score = _match_blocks(old, new)
    if not SAME_SCENE <= score < _BEYOND_CHANCE:
        return score
    chance = min(max(_match_blocks(cv2.flip(old, -1), new), _CHANCE[0]), _CHANCE[1])
    return 1 - (1 - score) * (1 - _CHANCE[0]) / (1 - chance)


def _match_blocks(old: np.ndarray, new: np.ndarray) -> float:
    across, down = _SEARCH
    padded = cv2.copyMakeBorder(old, down, down, across, across, cv2.BORDER_CONSTANT)
    scores = []
    for (top, bottom), (left, right) in product(*map(_block_spans, new.shape)):
        block = new[top:bottom, left:right]
        power, least = cv2.norm(block, cv2.NORM_L2SQR), _LEAST_BLOCK_POWER * block.size
        if max(power, cv2.norm(old[top:bottom, left:right], cv2.NORM_L2SQR)) < least:
            continue
        search = padded[top : bottom + 2 * down, left : right + 2 * across]
        _, best, _, (x, y) = cv2.minMaxLoc(cv2.matchTemplate(search, block, cv2.TM_CCORR))
        match = search[y : y + bottom - top, x : x + right - left]
        scores.append(best / (max(power, least) * max(cv2.norm(match, cv2.NORM_L2SQR), least)) ** 0.5)
    return sum(scores) / len(scores) if scores else 1.0


def _block_spans(length: int) -> list[tuple[int, int]]:
    count = max(round(length / _BLOCK), 1)
    return list(pairwise(length * number // count for number in range(count + 1)))


def _normalised_detail(luma: np.ndarray) -> np.ndarray:
    """Filter out shading, and scale the rest to the same contrast everywhere."""
    picture = luma.astype(np.float32)
    detail = cv2.GaussianBlur(picture, (3, 3), 0.7) - cv2.blur(picture, (7, 7))
    return detail / np.sqrt(cv2.blur(detail * detail, (9, 9)) + _NOISE_POWER)


def is_shifted(old: np.ndarray, new: np.ndarray) -> bool:
    """Tell whether one luma picture is the other, displaced by up to a quarter of its size."""
    old, new = _normalised_detail(old), _normalised_detail(new)
    down, across = (length // 4 for length in old.shape)
    _, best, _, (x, y) = cv2.minMaxLoc(cv2.matchTemplate(old, new[down:-down, across:-across], cv2.TM_CCORR_NORMED))
    if best < _LEAST_SHIFTED_CORRELATION:
        return False
    # The middle alone can match by chance, so all that the two have in common must.
    dx, dy, (height, width) = x - across, y - down, old.shape
    old = old[max(dy, 0) : height + min(dy, 0), max(dx, 0) : width + min(dx, 0)]
    new = new[max(-dy, 0) : height + min(-dy, 0), max(-dx, 0) : width + min(-dx, 0)]
    return bool(cv2.matchTemplate(old, new, cv2.TM_CCORR_NORMED)[0, 0] >= _LEAST_SHIFTED_CORRELATION)


def is_one_way(old: np.ndarray, new: np.ndarray) -> bool:
    """Tell whether nearly all of a luma picture gets brighter, or nearly all darker, as when the light changes."""
    return bool(max(np.count_nonzero(new >= old), np.count_nonzero(new <= old)) >= _ONE_WAY_SHARE * old.size)


def relit_correlation(old: np.ndarray, new: np.ndarray) -> float:
    """Return the `block_correlation` of two luma pictures after the darker is clipped as the brighter may be."""
    darker, brighter = (old, new) if old.mean() < new.mean() else (new, old)
    ranks = np.searchsorted(np.sort(darker, axis=None, kind="stable"), np.arange(256)).clip(max=darker.size - 1)
    return block_correlation(np.sort(brighter, axis=None, kind="stable")[ranks][darker], brighter)


def gradient_power(luma: np.ndarray) -> np.ndarray:
    """Return the mean squared gradient across and down in each of twelve blocks, as (2, 12)."""
    picture = luma.astype(np.float32)
    squares = np.square(picture[:, 1:] - picture[:, :-1]), np.square(picture[1:] - picture[:-1])
    return np.array([cv2.resize(one, (4, 3), interpolation=cv2.INTER_AREA).ravel() for one in squares]) + _NOISE_POWER


def histogram_distance(old: np.ndarray, new: np.ndarray) -> float:
    """Compare the colours of two (height, width, 3) pictures: 0 if they are the same, 1 if none is shared."""
    histograms = [cv2.calcHist([picture], [0, 1, 2], None, _BINS, _RANGES) for picture in (old, new)]
    return 1 - float(np.sqrt(histograms[0] * histograms[1]).sum()) / old[..., 0].size
