"""Telling mattes, whose levels are opacity, from masks whose levels are ids: in one image, and over a sequence."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import cv2
import numpy as np

from vopkit.media.masks.flat_colours import is_textured, noisy_regions
from vopkit.media.masks.fringes import Contacts, occupied

DARK = 32  # levels below this look black
_ENOUGH_FRAMES = 12  # that agree, for the rest of a sequence to go unread
_LEAST_RAMP, _LEAST_LOSSY_RAMP = 0.15, 0.3  # mid-grey pixels for each pixel side of the outline
_WIDE_RAMP = 1.2


class Levels(NamedTuple):
    """The one channel of an image that could be opacity."""

    values: np.ndarray  # (height, width) uint8, or float32 from an image of more than 8 bits
    channel: Literal["grey", "alpha", "index", "colour"]
    lossy: bool
    hue: tuple[float, ...] = (1, 1, 1)  # of a single colour on black, whose brightest channel is `values`


class Profile(NamedTuple):
    """What one image's levels look like."""

    kind: Literal["empty", "flat", "soft", "other"]  # "flat" is one level with a hard edge
    floor: float = 0
    peak: float = 0
    box: Sequence[int] = (0, 0, 0, 0)  # x, y, width and height of what is above half the peak
    plateaus: tuple[int, ...] = ()  # of a soft image: its flat greys, if there are several and so could be ids


class MatteSequence(NamedTuple):
    """How to read a sequence that has been found to hold mattes."""

    channel: str
    floor: float
    peak: float
    brightest: int  # the place of an image that reaches the peak

    def opaque(self, values: np.ndarray) -> np.ndarray:
        """The hard mask: what is above half of the whole sequence's range."""
        return values > (self.floor + self.peak) / 2

    def alpha(self, values: np.ndarray) -> np.ndarray:
        """The levels as uint8 opacity. Those of an 8-bit grey or alpha channel of full range are unchanged."""
        black, white = 0.0, 255.0
        if self.channel == "colour" or (self.floor, self.peak) == (16, 235):
            black, white = self.floor, self.peak
        elif values.dtype != np.uint8:
            white = next((top for top in (255, 1023, 4095, 65535) if self.peak <= top), self.peak)
        if (black, white) == (0, 255) and values.dtype == np.uint8:
            return values
        return cv2.convertScaleAbs(np.maximum(values, np.float32(black)) - black, alpha=255 / (white - black))


class _Seen(NamedTuple):
    place: int
    profile: Profile
    channel: str = ""
    hue: tuple[float, ...] = ()


def profile_of(levels: Levels | None) -> Profile:
    """Judge one image. `levels` is None if it has several colours."""
    if levels is None:
        return Profile("other")
    values = levels.values
    floor, peak = cv2.minMaxLoc(values)[:2]
    if peak - floor <= (4 if levels.lossy else 0):
        return Profile("empty" if peak < DARK else "flat", floor, peak, (0, 0, *values.shape[::-1]))
    if floor >= DARK * max(peak / 255, 1) and levels.channel != "alpha":
        return Profile("other", floor, peak)
    is_widened = values.dtype != np.uint8 and not (values % 257).any()  # from 8 bits, whose single steps are wanted
    white = 65535 if is_widened else max(peak, floor + 255)
    grey = values if values.dtype == np.uint8 and not floor else _stretched(values, floor, white)
    top = int(grey.max())
    box = cv2.boundingRect((grey > top // 2).view(np.uint8))
    part = np.ascontiguousarray(grey[occupied(grey)])
    if not cv2.countNonZero(cv2.inRange(part, np.array(1), np.array(top - 1))):
        return Profile("other" if levels.channel == "index" else "flat", floor, peak, box)
    contacts, ramp = Contacts.of(part), _ramp_width(part, top, levels)
    is_soft = ramp >= (_LEAST_LOSSY_RAMP if levels.lossy else _LEAST_RAMP) or _is_gentle_hill(part, top, contacts)
    if is_soft and levels.channel == "alpha":
        return Profile("soft", floor, peak, box)
    if is_soft and not _is_picture(grey, top):
        return Profile("soft", floor, peak, box, _plateaus(part, top, contacts, ramp, levels.lossy))
    middle, marked = contacts.areas[top // 4 : top * 3 // 4].sum(), contacts.areas[top // 4 :].sum()
    if (levels.lossy or np.count_nonzero(contacts.areas) > 8) and middle < 0.05 * marked and levels.channel != "index":
        return Profile("flat", floor, float(np.median(values[grey > top // 2])), box)  # with the noise of compression
    return Profile("other", floor, peak, box)


def find_mattes(sequence: Iterable[Levels | None]) -> MatteSequence | None:
    """Decide for a whole sequence whether it holds mattes: soft edges in many images, or a fade."""
    seen: list[_Seen] = []
    soft = other = 0
    peak = 0.0
    for place, levels in enumerate(sequence):
        profile = profile_of(levels)
        if profile.kind == "empty":
            continue
        seen.append(_Seen(place, profile, levels.channel, levels.hue) if levels else _Seen(place, profile))
        soft, peak = soft + (profile.kind == "soft" and not profile.plateaus), max(peak, profile.peak)
        # The faintest frames of a fade have too few levels to look soft.
        other += profile.kind == "other" and not (levels and levels.channel != "index" and profile.peak < 8)
        if other >= _ENOUGH_FRAMES and other == len(seen):
            return None
        if soft >= max(_ENOUGH_FRAMES, 0.9 * len(seen)) and peak == 255 and seen[-1].channel == "alpha":
            break
    if not seen:
        return None
    brightest, _, channel, hue = max(seen, key=lambda entry: entry.profile.peak)
    profiles = [entry.profile for entry in seen]
    hues = [entry.hue for entry in seen if entry.hue and entry.profile.peak >= DARK]
    if not channel or any(np.abs(np.subtract(own, hue)).max() > 0.15 for own in hues):
        return None
    if _has_soft_edges(profiles, other) or (not other and _fades(profiles)):
        return MatteSequence(channel, min(profile.floor for profile in profiles), peak, brightest)
    return None


def _has_soft_edges(profiles: list[Profile], other: int) -> bool:
    soft = [profile for profile in profiles if profile.kind == "soft"]
    several = [profile.plateaus for profile in soft if profile.plateaus]
    if len(several) > len(soft) / 5 and len(set().union(*several)) <= max(map(len, several)) + 1:
        return False  # the same few greys throughout are objects; those of a matte would wander
    return len(soft) >= max(len(profiles) / 4, 2 * other)


def _fades(profiles: list[Profile]) -> bool:
    """Whether the one level of each image changes while the shape stays in place, which an id would not do."""
    if any(profile.kind == "other" for profile in profiles) and max(profile.peak for profile in profiles) < DARK:
        return False
    peaks = [profile.peak for profile in profiles]
    low, high = min(peaks), max(peaks)
    changes = [(one, other) for one, other in pairwise(profiles) if one.peak != other.peak]
    in_place = sum(_boxes_meet(one.box, other.box) for one, other in changes)
    if low > 0.8 * high or in_place < 0.7 * len(changes):
        return False
    if high in (255, 65535) and low >= high / 16:
        return True
    return len(set(peaks)) >= (3 if high >= DARK else 4) and (high >= DARK or len(changes) >= len(profiles) / 2)


def _boxes_meet(one: Sequence[int], other: Sequence[int]) -> bool:
    return all(one[i] < other[i] + other[i + 2] and other[i] < one[i] + one[i + 2] for i in (0, 1))


def _stretched(values: np.ndarray, black: float, white: float) -> np.ndarray:
    return cv2.convertScaleAbs(values, alpha=255 / (white - black), beta=-black * 255 / (white - black))


def _ramp_width(grey: np.ndarray, top: int, levels: Levels) -> float:
    """The pixels that lie on a slope, for each pixel side of the outline. Ids have steps, and JPEG's noise is low."""
    padded = np.pad(grey, 1, "edge")
    sloping = np.zeros(grey.shape, bool)
    for one, other in ((padded[:-2, 1:-1], padded[2:, 1:-1]), (padded[1:-1, :-2], padded[1:-1, 2:])):
        sloping |= (np.minimum(one, other) < grey) & (grey < np.maximum(one, other))
    on_slopes, areas = grey[sloping], np.bincount(grey.ravel())[1:]
    fewest = 1 if top == 255 and levels.channel != "index" and not areas[:DARK].any() else 3
    if len(np.unique(on_slopes)) < fewest or (np.ptp(areas[areas > 0]) == 0 and len(areas[areas > 0]) > DARK):
        return 0  # a sliver or two between objects, or a chart of ids
    inside = grey > top // 2
    outline = np.count_nonzero(inside[1:] != inside[:-1]) + np.count_nonzero(inside[:, 1:] != inside[:, :-1])
    width = np.count_nonzero((on_slopes > top / 4) & (on_slopes < top * 3 / 4)) / max(int(outline), 1)
    if levels.channel == "index" and len(on_slopes) < 0.7 * areas[:-1].sum():
        return 0  # a palette's indices may be in any order
    is_clean = not levels.lossy and len(on_slopes) > max(0.8 * areas[:-1].sum(), outline / 2)
    return max(width, _LEAST_RAMP) if is_clean else width  # a slight feather has no mid-greys


def _is_gentle_hill(grey: np.ndarray, top: int, contacts: Contacts) -> bool:
    """Whether many levels lie in rings that rise in small steps, as in a faint matte with a wide edge."""
    rings = np.count_nonzero(np.diagonal(contacts.shared, 1))
    steps = sum(np.trace(contacts.shared, step) for step in range(1, 2 if rings < DARK else 4))
    small_steps = 2 * steps >= 0.9 * contacts.shared.sum()
    is_narrow = contacts.areas[2:top].sum() < 1.5 * contacts.perimeters[2:top].sum()
    is_wipe = contacts.areas[top] > 3 * contacts.areas[1:top].max()  # and not stripes of equal width
    edges_reached = sum(top in side for side in (grey[0], grey[-1], grey[:, 0], grey[:, -1]))
    return bool(small_steps and rings >= (3 if is_narrow else 6) and (edges_reached < 2 or is_wipe))


def _is_picture(grey: np.ndarray, top: int) -> bool:
    """Whether it is a photograph, a gradient or noise, since a matte is mostly clear or opaque, or else smooth."""
    grey = _stretched(grey, 0, top)
    clear, opaque = np.mean(grey <= 6), np.mean(grey >= 240)
    if clear + opaque < 0.25:
        return True
    if clear >= 0.1 and opaque >= (1 - clear) / 4:
        return False
    part = np.ascontiguousarray(grey[occupied(grey)])
    inner = cv2.erode(cv2.blur(part, (3, 3)), np.ones((5, 5), np.uint8)) > DARK
    is_noise = inner.sum() > 100 and np.median(cv2.absdiff(part, cv2.medianBlur(part, 3))[inner]) > 8
    if is_noise or top < 2 * DARK:  # the steps of a faint matte, once stretched, would pass for texture
        return bool(is_noise)
    return is_textured(cv2.cvtColor(grey, cv2.COLOR_GRAY2RGB), np.array([[0] * 3, [255] * 3]))


def _plateaus(grey: np.ndarray, top: int, contacts: Contacts, ramp: float, lossy: bool) -> tuple[int, ...]:
    """The flat greys that stand above their surroundings, if there are several."""
    areas, perimeters = contacts.areas, contacts.perimeters
    is_solid = areas >= np.maximum(perimeters, 25)
    is_flat = is_solid & (np.triu(contacts.shared).sum(axis=1) < perimeters / 3)
    if ramp >= _WIDE_RAMP:  # the top of a smooth hill is flat too, but no larger than the level below it
        is_flat &= areas >= 4 * np.roll(areas, 1)
    on_cliffs = is_solid & (contacts.shared[0] > perimeters / 3)
    if not lossy and on_cliffs[2:top].any():  # a solid grey with a hard edge is an object, and so is the brightest
        is_flat |= on_cliffs | (np.arange(256) == top)
    levels = [level for level in np.flatnonzero(is_flat).tolist() if level]
    middle = areas[DARK : max(top - DARK, 0)]
    crowded = middle.size > DARK and np.convolve(middle, np.ones(9)).max() > 25 + middle.sum() * 18 / middle.size
    if len(levels) < 2 and crowded and (regions := noisy_regions(cv2.cvtColor(grey, cv2.COLOR_GRAY2RGB))):
        # Compression leaves no grey exactly flat. Rounding keeps its level the same from frame to frame.
        levels = [min(round(level / 16) * 16, 255) for level in regions.colours[:, 0].tolist() if level >= DARK]
    levels = [level for level, above in pairwise([*levels, 512]) if above - level > top / 16 or top < DARK]
    if len(levels) == 2 and levels[1] >= 240 and ramp >= _WIDE_RAMP:
        blobs = cv2.connectedComponents((grey > levels[0] // 2).view(np.uint8))[1]
        if np.isin(blobs[np.abs(grey.astype(int) - levels[0]) <= 8], np.unique(blobs[grey >= 240])).all():
            return ()  # a translucent part of a white object
    return tuple(levels) if len(levels) > 1 else ()
