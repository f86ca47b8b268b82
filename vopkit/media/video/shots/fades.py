"""Fades: the picture vanishes into black or white, at once or by degrees, and another scene comes out of it."""

from collections.abc import Iterator

import numpy as np

from vopkit.media.video.shots.similarity import SAME_SCENE, block_correlation, histogram_distance
from vopkit.media.video.shots.thumbnails import BRIGHT, DARK, Sequence
from vopkit.media.video.shots.transition import Transition

LONG_BLANK = 25  # frames after which even the same scene is a new shot
LONGEST_RAMP = 75  # frames of fading out, or in

_TROUGH_REACH = 15  # frames
_TROUGH_DEPTH = 0.3  # the share of the detail on either side that is left where a fade turns short of blank
_TROUGH_SLOPE = 1.25  # how much more detail there is two frames away
_GLARE = 0.985  # as a share of white
_LEAST_STEP = 0.35  # of a ramp, as a share of its mean step so far
_LEAST_PICTURE_SHARE = 0.2  # of the pixels. Fewer are a caption or a small object on a plain ground
_WIPE = 1.45  # how much better the highlights last than the mean, most of the way into a wipe
_LEAST_WIPE_HIGHLIGHTS = 0.65  # the share of their contrast that they keep there
_SAME_COLOURS = 0.15  # histogram distance
_SAME_COLOURS_AFTER_FLASH = 0.3
_SAME_COLOURS_AFTER_WIPE = 0.5


def find_fades(sequence: Sequence, taken: np.ndarray) -> Iterator[Transition]:
    """Find the fades between two scenes. Their frames are marked as `taken`, and so are those of any other fade."""
    for start, stop in _gaps(sequence):
        if taken[start]:
            continue
        start, stop = start - _glare(sequence, start, -1), stop + _glare(sequence, stop - 1, 1)
        first, last = start - _ramp(sequence, start, -1), stop - 1 + _ramp(sequence, stop - 1, 1)
        while first < start and taken[first]:
            first += 1
        taken[first : last + 1] = True
        if first > 0 and last < len(sequence) - 1 and _joins_two_scenes(sequence, first - 1, start, stop, last + 1):
            yield Transition(start, first, last)


def _gaps(sequence: Sequence) -> list[tuple[int, int]]:
    """List the start and stop of each run of blank frames, and then of each frame at which a fade turns just short."""
    edges = np.flatnonzero(np.diff(sequence.blank, prepend=False, append=False)).tolist()
    gaps = list(zip(edges[::2], edges[1::2], strict=True))
    detail = sequence.detail
    inner = detail[2:-2]
    lowest = (inner <= detail[1:-3]) & (inner < detail[3:-1])
    for frame in (np.flatnonzero(lowest & (_TROUGH_SLOPE * inner < np.minimum(detail[:-4], detail[4:]))) + 2).tolist():
        sides = detail[max(frame - _TROUGH_REACH, 0) : frame], detail[frame : frame + _TROUGH_REACH + 1]
        deep = detail[frame] < _TROUGH_DEPTH * min(side.max() for side in sides)
        if deep and not DARK < sequence.lumas(frame)[0].mean() < BRIGHT:
            gaps.append((frame, frame + 1))
    return gaps


def _glare(sequence: Sequence, edge: int, direction: int) -> int:
    """Count the frames beyond one edge of a white gap that are all but white too, as a flash leaves them."""
    if sequence.lumas(edge)[0].mean() < BRIGHT:
        return 0
    brightness = sequence.brightness[edge::direction][:LONG_BLANK]
    return int(np.cumprod(brightness[1:] > _GLARE * brightness[0]).sum())


def _ramp(sequence: Sequence, edge: int, direction: int) -> int:
    """Count the frames beyond one edge of a gap in which the picture is still emerging."""
    brightness = sequence.brightness[edge::direction][: LONGEST_RAMP + 2]
    is_black = sequence.lumas(edge)[0].mean() < 128
    emerged = (brightness - brightness[0]) * (1 if is_black else -1)
    count = 0
    while count + 2 < len(emerged) and not sequence.blank[edge + direction * (count + 2)]:
        # Looking two frames on steps over a repeated frame.
        steps = emerged[count + 2 : count + 4] - emerged[count + 1]
        least = max(_LEAST_STEP * emerged[count + 1] / (count + 1), 0.05)
        if steps[0] < least and steps[-1] < 3 * least:
            break
        if count > 1 and steps[0] > 6 * least / _LEAST_STEP:  # a cut
            break
        count += 1
    return count


def _joins_two_scenes(sequence: Sequence, before: int, start: int, stop: int, after: int) -> bool:
    """Tell whether the frames `before` and `after` a fade, which is blank from `start` to `stop`, are two shots."""
    level = np.median(sequence.lumas(start)[0])
    if all(np.mean(np.abs(luma - level) > 8) < _LEAST_PICTURE_SHARE for luma in sequence.lumas(before, after)):
        return False
    if stop - start >= LONG_BLANK:
        return True
    going, coming = (before + start) // 2, (stop + after) // 2  # half faded, and so nearer in time
    if any(block_correlation(*sequence.lumas(*pair)) >= SAME_SCENE for pair in {(before, after), (going, coming)}):
        return False
    distance = histogram_distance(*sequence.colours(before, after))
    if _is_wipe(sequence, before, start, level) or _is_wipe(sequence, after, stop - 1, level):
        return distance >= _SAME_COLOURS_AFTER_WIPE
    if level > BRIGHT and before == start - 1:  # only a flash is white at once
        return distance >= _SAME_COLOURS_AFTER_FLASH
    return distance >= _SAME_COLOURS or _keeps_still(sequence, before, after)


def _is_wipe(sequence: Sequence, whole: int, blank: int, level: float) -> bool:
    """Tell whether the picture goes between two frames because something covers it. A fade dims its highlights too."""
    partial = blank + round((whole - blank) * 0.4) if abs(whole - blank) > 1 else whole
    contrasts = [np.abs(luma - level) for luma in sequence.lumas(whole, partial)]
    highlights, means = [np.percentile(one, 97) for one in contrasts], [one.mean() for one in contrasts]
    kept = highlights[1] > _LEAST_WIPE_HIGHLIGHTS * highlights[0]
    return bool(kept and highlights[1] * means[0] > _WIPE * highlights[0] * means[1])


def _keeps_still(sequence: Sequence, before: int, after: int) -> bool:
    """Tell whether the scenes move so little that, were they one, it would have been recognised after the gap."""
    lag = after - before
    pairs = (max(before - lag, 0), before), (after, min(after + lag, len(sequence) - 1))
    return all(block_correlation(*sequence.lumas(*pair)) >= SAME_SCENE for pair in pairs)
