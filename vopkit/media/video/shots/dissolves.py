"""Dissolves: the middle frame of a stretch is the mean of two unrelated pictures at its ends.

Two things show it. The coarse picture moves along a straight line from one end to the other, and the power of fine
detail falls to half, as it does when uncorrelated signals are averaged. Motion upsets the first
a little and the second hardly at all.
"""

from collections.abc import Iterator

import cv2
import numpy as np

from vopkit.media.video.shots.similarity import (
    SAME_SCENE,
    block_correlation,
    gradient_power,
    histogram_distance,
    is_one_way,
    relit_correlation,
)
from vopkit.media.video.shots.thumbnails import Sequence
from vopkit.media.video.shots.transition import Transition

_RADII = (1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36)  # frames from the middle of a stretch to its ends

_LEAST_COARSE_CHANGE = 1.5  # grey levels, bars included
_MOST_DIP_ERROR = 0.26  # how far from a half the power of the middle's detail may be, as a share of the ends'
_MOST_COARSE_ERROR = 0.48  # that and the bend together
_MOST_STEP = 0.68  # the largest change between two frames, as a share of the change between the ends
_MOST_ERROR = 0.75  # the bend and `_dip_error` together
_SAME_COLOURS_ERROR = 0.2  # added if both ends have the same colours, and less the more they differ
_OTHER_COLOURS = 0.4  # histogram distance
_LEAST_LIGHT_CHANGE = 12  # in mean luma
_MOST_OFF_CENTRE = 0.3  # how far from half way the middle's mean luma may be
_MOST_CORRELATION = 0.45  # that the powers may imply
_BURNT_OUT = 220  # luma
_MOST_BURNT_SHARE = 0.3  # of the pixels
_MOST_RELIT_SUM = 1.35  # the middle's correlations with both ends. A blend cannot be very like both


def find_dissolves(sequence: Sequence, taken: np.ndarray, cuts: list[int]) -> Iterator[Transition]:
    """Find the dissolves that hold no hard cut and no frame `taken` by another transition, shortest first."""
    barriers = taken | np.roll(taken, 1)  # the frames that do not simply follow the one before
    barriers[cuts] = True
    for radius in _RADII:
        tried: list[int] = []
        for middle, bend in _candidates(sequence, barriers, radius):
            before, after = middle - radius, middle + radius
            if any(abs(middle - other) <= radius // 2 for other in tried) or barriers[before + 1 : after + 1].any():
                continue
            tried.append(middle)
            if _is_blend(sequence, before, middle, after, bend):
                found = _extent(sequence, barriers, middle, radius)
                barriers[found.first : found.last + 2] = True
                yield found


def _candidates(sequence: Sequence, barriers: np.ndarray, radius: int) -> list[tuple[int, float]]:
    """List the stretches that look like a dissolve by the cheap measures, best first, as their middle and bend.

    The bend is the squared distance of the coarse middle from the mean of the ends, over that between the ends.
    """
    span = 2 * radius
    power, passed = sequence.detail**2 + 1e-3, np.cumsum(barriers)
    dip_errors = np.abs(2 * power[radius:-radius] / (power[:-span] + power[span:]) - 0.5)
    starts = np.flatnonzero((dip_errors < _MOST_DIP_ERROR) & (passed[span:] == passed[:-span]))
    if not len(starts):
        return []
    old, middle, new = (sequence.coarse[starts + offset] for offset in (0, radius, span))
    bends = np.square(middle - (old + new) / 2).sum(axis=1) / (np.square(new - old).sum(axis=1) + 1)
    errors, changes = bends + dip_errors[starts], np.abs(new - old).mean(axis=1)
    steps = sequence.change[starts[:, None] + np.arange(1, span + 1)].max(axis=1)
    plausible = (errors < _MOST_COARSE_ERROR) & (changes >= _LEAST_COARSE_CHANGE) & (steps < _MOST_STEP * changes)
    return [(int(starts[n]) + radius, float(bends[n])) for n in np.argsort(errors, kind="stable") if plausible[n]]


def _is_blend(sequence: Sequence, before: int, middle: int, after: int, bend: float) -> bool:
    old, blend, new = sequence.lumas(before, middle, after)
    error = bend + _dip_error(old, blend, new)
    if error > _MOST_ERROR:
        return False
    error += _SAME_COLOURS_ERROR * max(1 - histogram_distance(*sequence.colours(before, after)) / _OTHER_COLOURS, 0)
    return error <= _MOST_ERROR and block_correlation(old, new) < SAME_SCENE and not _is_light_change(old, blend, new)


def _dip_error(old: np.ndarray, blend: np.ndarray, new: np.ndarray) -> float:
    """Measure how far the detail of three luma pictures is from that of a dissolve's start, middle and end."""
    powers = np.array([gradient_power(luma) for luma in (old, blend, new)])
    # A dissolve halves the power in every block, unlike something that passes,
    blocks = powers.sum(axis=1)
    unevenness = np.abs(np.log(4 * blocks[1] / (blocks[0] + blocks[2]))).mean()
    # and in both directions, unlike motion blur.
    directions = np.sqrt(powers).mean(axis=2) ** 2
    across, down = directions[1] / (directions[0] + directions[2])
    correlation = _implied_correlation(directions.sum(axis=1), 0.5)
    return float(0.7 * unevenness + 0.6 * abs(np.log(across / down)) + 0.5 * abs(correlation))


def _implied_correlation(powers: np.ndarray, share: float) -> float:
    """Return the correlation of two pictures, from their powers and that of a blend with a `share` of the second.

    `powers` has the blend's in the middle. The result is 0 in a dissolve, and 1 if only the contrast changes.
    """
    old, blend, new = powers
    cross = blend - (1 - share) ** 2 * old - share**2 * new
    return float(cross / (2 * share * (1 - share) * np.sqrt(old * new)))


def _is_light_change(old: np.ndarray, blend: np.ndarray, new: np.ndarray) -> bool:
    """Tell whether it is dimming or overexposure that takes the detail from the middle of three luma pictures."""
    first, middle, last = (cv2.mean(luma)[0] for luma in (old, blend, new))
    one_way = is_one_way(old, new)
    if abs(last - first) < _LEAST_LIGHT_CHANGE:
        return one_way and relit_correlation(old, new) >= SAME_SCENE
    share = (middle - first) / (last - first)
    if abs(share - 0.5) > _MOST_OFF_CENTRE:
        return True
    powers = np.array([gradient_power(luma).sum() for luma in (old, blend, new)])
    return one_way and bool(
        _implied_correlation(powers, share) > _MOST_CORRELATION
        or np.count_nonzero(np.maximum(old, new) >= _BURNT_OUT) > _MOST_BURNT_SHARE * old.size
        or relit_correlation(old, new) >= SAME_SCENE
        or relit_correlation(old, blend) + relit_correlation(blend, new) >= _MOST_RELIT_SUM
    )


def _extent(sequence: Sequence, barriers: np.ndarray, middle: int, radius: int) -> Transition:
    """Find the ramp that best explains both the coarse picture and the detail, in a stretch wider than was tested."""
    reach = 2 * radius + 2
    start, stop = middle - radius, middle + radius
    while start > max(middle - reach, 0) and not barriers[start]:
        start -= 1
    while stop < min(middle + reach, len(sequence) - 1) and not barriers[stop + 1]:
        stop += 1
    coarse = sequence.coarse[start : stop + 1]
    progress = ((coarse - coarse[0]) * (coarse[-1] - coarse[0])).sum(axis=1)
    frames = np.arange(start, stop + 1)
    befores, afters = np.arange(start, middle)[:, None, None], np.arange(middle + 1, stop + 1)[None, :, None]
    ramps = np.clip((frames - befores) / (afters - befores), 0, 1)
    misfits = _misfit(progress, 1 - ramps, ramps) * _misfit(
        sequence.detail[start : stop + 1] ** 2, (1 - ramps) ** 2, ramps**2
    )
    row, column = np.unravel_index(misfits.argmin(), misfits.shape)
    first, last = start + int(row) + 1, middle + int(column)
    return Transition((first + last + 1) // 2, first, last)


def _misfit(values: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Fit `values` by least squares as a weighted sum of two curves, for each pair of curves along the last axis."""
    values = values.astype(float)
    old_old, old_new, new_new = np.vecdot(old, old), np.vecdot(old, new), np.vecdot(new, new)
    on_old, on_new = np.vecdot(old, values), np.vecdot(new, values)
    explained = (on_old**2 * new_new - 2 * on_old * on_new * old_new + on_new**2 * old_old) / (
        old_old * new_new - old_new**2
    )
    return (1 + 1e-6) * np.vecdot(values, values) - explained
