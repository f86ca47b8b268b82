"""Hard cuts: one frame does not continue the one before it, while the frames around them do."""

from collections.abc import Iterator

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vopkit.media.video.shots.similarity import (
    SAME_SCENE,
    block_correlation,
    gradient_power,
    histogram_distance,
    is_one_way,
    is_shifted,
    relit_correlation,
)
from vopkit.media.video.shots.thumbnails import Sequence
from vopkit.media.video.shots.transition import Transition

_REACH = 4  # frames on each side whose changes are the yardstick
_LEAST_COARSE_CHANGE = 0.8  # grey levels, bars included
_LARGE_COARSE_CHANGE = 10
_LEAST_SHARE = 0.55  # that a smaller change has in the change over the five frames around it
_LEAST_PROMINENCE = 1.25  # of a candidate's change, over the usual one around it
_ISOLATED = 2.0  # the prominence over its neighbours at which a change needs no other support
_LEAST_CHANGE = 0.3  # as a share of the pictures' contrast
_UNCHANGED = 2  # grey levels
_MOST_UNCHANGED_SHARE = 0.45  # of the pixels
_CONTINUOUS = 0.7  # the block correlation of frames that plainly belong together
_OTHER_COLOURS = 0.25  # histogram distance
_NO_SHARED_COLOURS = 0.6  # the distance from which only a plain match shows the same view
_REPEAT = 0.3  # the coarse change below which a frame repeats the one before
_SMEAR = 2.5  # the factor by which motion blur weakens the gradients in one direction more than in the other
_LONGEST_SMEAR = 8  # frames
_LONGEST_FLASH = 12  # frames


def find_cuts(sequence: Sequence, taken: np.ndarray) -> Iterator[Transition]:
    """Find the hard cuts between frames that are not `taken` by another transition."""
    change = sequence.change
    around = sliding_window_view(np.pad(change, _REACH, mode="reflect"), 2 * _REACH + 1)
    usual = np.sort(around, axis=1)[:, _REACH - 1]
    candidates = (change >= _LEAST_COARSE_CHANGE) & (change >= _LEAST_PROMINENCE * usual) & ~taken & ~np.roll(taken, 1)
    frames = np.flatnonzero(candidates)
    # Uneven motion is ruled out here, since a closer look at all of it would slow indexing down.
    before, after = (sequence.coarse.take(frames + offset, axis=0, mode="clip") for offset in (-3, 2))
    least = np.minimum(_LEAST_SHARE * np.abs(after - before).mean(axis=1), _LARGE_COARSE_CHANGE)
    for frame in frames[change[frames] >= least].tolist():
        if _is_cut(sequence, frame):
            yield Transition(frame, frame, frame)


def _is_cut(sequence: Sequence, frame: int) -> bool:
    colours = sequence.colours(frame - 1, frame)
    if not _changes_throughout(*colours):
        return False
    distance = histogram_distance(*colours)
    return (
        _stands_out(sequence, frame, distance)
        and not _is_same_view(sequence, frame, distance)
        and not _is_light_change(sequence, frame)
        and not _is_whip_pan(sequence, frame)
    )


def _is_same_view(sequence: Sequence, frame: int, distance: float) -> bool:
    """Tell whether a frame shows the view of the one before, moved or jolted. `distance` is between their colours."""
    old, new = sequence.lumas(frame - 1, frame)
    if distance >= _NO_SHARED_COLOURS:
        return block_correlation(old, new) >= _CONTINUOUS
    return block_correlation(old, new) >= SAME_SCENE or is_shifted(old, new)


def _changes_throughout(old: np.ndarray, new: np.ndarray) -> bool:
    """Tell whether two colour pictures differ much and nearly everywhere, which they do not when something passes."""
    difference = cv2.absdiff(old, new)
    contrast = sum(cv2.meanStdDev(picture)[1].sum() for picture in (old, new)) / 2
    if sum(cv2.mean(difference)) < _LEAST_CHANGE * contrast:
        return False
    unchanged = difference.max(axis=2) <= _UNCHANGED
    shadow = unchanged & (old[..., 0] <= old[..., 0].min() + 2 * _UNCHANGED)  # any two night scenes share their black
    return bool(unchanged.sum() - shadow.sum() / 2 <= _MOST_UNCHANGED_SHARE * unchanged.size)


def _stands_out(sequence: Sequence, frame: int, distance: float) -> bool:
    """Tell whether the change into a frame is unlike its neighbours, which in fast motion it is not."""
    change = sequence.change
    others = [n for n in range(max(frame - _REACH, 1), min(frame + _REACH + 1, len(sequence))) if n != frame]
    adjacent = [n for n in others if abs(n - frame) == 1]
    # The largest of the others may be the far end of a short shot.
    yardsticks = [*change[adjacent], *np.sort(change[others])[-2:-1]]
    if change[frame] >= _ISOLATED * max(yardsticks, default=np.inf):
        return True
    # Animation and slowed film repeat frames, and then the neighbours are the nearest frames that move.
    sides = [n for n in others if n < frame][::-1], [n for n in others if n > frame]
    adjacent = [next((n for n in side[:3] if change[n] >= _REPEAT), side[0]) for side in sides if side]
    if distance >= _OTHER_COLOURS:
        distances = [histogram_distance(*sequence.colours(n - 1, n)) for n in adjacent]
        alone = distance >= 2 * max(distances, default=1) or _is_insert(sequence, frame)
        if alone and distance >= 3 * min(distances, default=1):
            return True
    return (
        len(adjacent) == 2
        and change[frame] >= _LEAST_PROMINENCE * change[adjacent].max()
        and block_correlation(*sequence.lumas(frame - 1, frame)) < SAME_SCENE
        and all(block_correlation(*sequence.lumas(n - 1, n)) >= _CONTINUOUS for n in adjacent)
    )


def _is_insert(sequence: Sequence, frame: int) -> bool:
    """Tell whether the change into a frame begins or ends a shot of one frame, between two other scenes."""
    change = sequence.change
    if not 2 < frame < len(sequence) - 2:
        return False
    single = frame if change[frame + 1] > change[frame - 1] else frame - 1
    if change[single : single + 2].min() < _ISOLATED * max(change[single - 1], change[single + 2]):
        return False
    old, middle, new = sequence.colours(single - 1, single, single + 1)
    apart = cv2.norm(middle, cv2.addWeighted(old, 0.5, new, 0.5, 0)) > 0.5 * cv2.norm(old, new)  # and so no blend
    return apart and histogram_distance(old, new) >= _OTHER_COLOURS


def _is_light_change(sequence: Sequence, frame: int) -> bool:
    """Tell whether the picture only gets brighter or darker: it is the same but for clipping, or soon comes back."""
    old, new = sequence.lumas(frame - 1, frame)
    if not is_one_way(old, new):
        return False
    if relit_correlation(old, new) >= SAME_SCENE:
        return True
    later = range(frame + 1, min(frame + 1 + _LONGEST_FLASH, len(sequence)))
    earlier = range(max(frame - 1 - _LONGEST_FLASH, 0), frame - 1)
    return _recurs(sequence, frame - 1, later) or _recurs(sequence, frame, earlier)


def _recurs(sequence: Sequence, frame: int, others: range) -> bool:
    if not others:
        return False
    nearest = others[np.abs(sequence.coarse[others] - sequence.coarse[frame]).sum(axis=1).argmin()]
    return (
        histogram_distance(*sequence.colours(frame, nearest)) < _OTHER_COLOURS
        or block_correlation(*sequence.lumas(frame, nearest)) >= SAME_SCENE
    )


def _is_whip_pan(sequence: Sequence, frame: int) -> bool:
    """Tell whether a frame or the one before it is streaked by motion, unlike those a little earlier and later."""
    outer = [max(frame - 1 - _LONGEST_SMEAR, 0), min(frame + _LONGEST_SMEAR, len(sequence) - 1)]
    for inner, step in ((frame - 1, frame - 1), (frame, min(frame + 1, outer[1]))):
        is_moving = sequence.change[step] > sequence.change[frame] / 5
        if is_moving and sequence.detail[inner] < sequence.detail[outer].min() / 2:
            powers = np.array([gradient_power(luma).sum(axis=1) for luma in sequence.lumas(inner, *outer)])
            ratio, *usual = powers[:, 0] / powers[:, 1]
            if not min(usual) / _SMEAR < ratio < max(usual) * _SMEAR:
                return True
    return False
