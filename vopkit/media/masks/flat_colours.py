"""Splitting a picture into a few flat colours, through soft edges and the noise of compression."""

from functools import reduce
from itertools import combinations
from typing import NamedTuple

import cv2
import numpy as np

SAME_COLOUR = 28  # colours this near in every channel are one, where there is noise
_MOST_EXACT_COLOURS = 256
_MOST_NOISY_COLOURS = 24
_RIPPLE = 6  # how much a flat area may vary
_LEAST_FLAT_PIXELS = 12
_LEAST_FLAT_SHARE = 0.5
_MOST_STRAY_SHARE = 0.03
_MOST_SAMPLES = 100_000
_BAND_PIXELS = 2**18  # worked on at once, so that a large mask needs no arrays of many bytes a pixel
_SQUARE = np.ones((3, 3), np.uint8)


class FlatRegions(NamedTuple):
    colours: np.ndarray  # (n, 3) int
    labels: np.ndarray  # (height, width) uint8, an index into colours


def exact_regions(pixels: np.ndarray) -> FlatRegions | None:
    """Every distinct colour of a grey or RGB picture, unless there are more than a mask could have."""
    if pixels.ndim == 2:
        levels = used_values(pixels)
        table = np.zeros(256, np.uint8)
        table[levels] = np.arange(len(levels))
        return FlatRegions(np.repeat(levels[:, None], 3, axis=1), cv2.LUT(pixels, table))
    codes = _codes(pixels).ravel()
    distinct, labels = codes[:1], np.empty(len(codes), np.uint8)
    bands = [slice(start, start + _BAND_PIXELS) for start in range(0, len(codes), _BAND_PIXELS)]
    for band in bands:
        distinct = np.union1d(distinct, codes[band][_run_starts(codes[band])])
        if len(distinct) > _MOST_EXACT_COLOURS:
            return None
    for band in bands:
        starts = _run_starts(codes[band])
        run_labels = np.searchsorted(distinct, codes[band][starts]).astype(np.uint8)
        labels[band] = np.repeat(run_labels, np.diff(starts, append=len(codes[band])))
    return FlatRegions(_colours(distinct), labels.reshape(pixels.shape[:2]))


def _run_starts(values: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.flatnonzero(values[1:] != values[:-1]) + 1])


def used_values(image: np.ndarray) -> np.ndarray:
    return np.flatnonzero(cv2.calcHist([image], [0], None, [256], [0, 256]))


def solid_labels(labels: np.ndarray) -> np.ndarray:
    """The labels that fill a 3x3 square somewhere. The in-between colours of a soft edge seldom do."""
    inside = (cv2.morphologyEx(labels, cv2.MORPH_GRADIENT, _SQUARE) == 0).view(np.uint8)
    return np.flatnonzero(cv2.calcHist([labels], [0], inside, [256], [0, 256]))


def has_hard_edges(regions: FlatRegions) -> bool:
    """Whether each colour was meant, rather than left by smoothing or compression."""
    count = len(regions.colours)
    if count <= 2:
        return True
    solid = solid_labels(regions.labels)
    thin = np.delete(regions.colours, solid, axis=0)
    if len(thin) > max(count / 2, 4):
        return False
    if len(solid) > _MOST_NOISY_COLOURS:
        return len(thin) <= count / 4
    return bool(np.count_nonzero(_distance_to_blends(thin, regions.colours[solid]) <= _RIPPLE) <= count / 4)


def noisy_regions(rgb: np.ndarray) -> FlatRegions | None:
    """The flat colours, with each pixel given to one. None if the picture is not made of flat colours."""
    samples = _thinned(rgb.reshape(-1, 3))
    colours = _flat_colours(rgb, samples)
    if not 0 < len(colours) <= _MOST_NOISY_COLOURS:
        return None
    if len(colours) == 1:  # an object may be too small or too soft to be flat anywhere
        distances = _distance(rgb, colours[0])
        if distances.max() > 2 * SAME_COLOUR:
            colours = np.vstack([colours, rgb.reshape(-1, 3)[distances.argmax()]])
    colours = _with_rippled_colours(rgb, colours)
    flat = _least_distance(samples, colours) <= 2 * _RIPPLE
    strays = np.count_nonzero(_distance_to_blends(samples[~flat], colours) > 2 * SAME_COLOUR)
    if flat.mean() < _LEAST_FLAT_SHARE or strays > _MOST_STRAY_SHARE * len(samples) or is_textured(rgb, colours):
        return None
    return FlatRegions(colours, _nearest_labels(rgb, colours))


def _flat_colours(rgb: np.ndarray, samples: np.ndarray) -> np.ndarray:
    smooth = cv2.medianBlur(rgb, 3)
    ripple = cv2.morphologyEx(smooth, cv2.MORPH_GRADIENT, np.ones((5, 5), np.uint8))
    codes = _codes(smooth)[cv2.inRange(ripple, (0,) * 3, (_RIPPLE,) * 3) > 0]
    del smooth, ripple
    codes, counts = np.unique(codes, return_counts=True)
    candidates = _colours(codes)
    found: list[np.ndarray] = []
    while len(counts) and len(found) <= _MOST_NOISY_COLOURS:
        colour = candidates[counts.argmax()]
        near = _distance(candidates, colour) <= SAME_COLOUR
        distances = _distance(samples, colour)
        # A stretch of a gentle ramp is flat too, but holds no more pixels than the levels beside it.
        is_peak = np.count_nonzero(distances <= _RIPPLE) >= 0.45 * np.count_nonzero(distances <= SAME_COLOUR)
        if is_peak and counts[near].sum() >= _LEAST_FLAT_PIXELS:
            found.append(colour)
        candidates, counts = candidates[~near], counts[~near]
    return np.array(sorted(found, key=tuple), int).reshape(-1, 3)


def _with_rippled_colours(rgb: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """Add the colours of solid patches that are so small that a JPEG's ringing leaves no part of them flat."""
    unexplained = _least_distance(rgb, colours) > 2 * SAME_COLOUR
    cores = cv2.erode(unexplained.view(np.uint8), np.ones((7, 7), np.uint8), borderValue=(0,))
    _, patches, stats, _ = cv2.connectedComponentsWithStats(cores)
    for patch in 1 + np.argsort(-stats[1:, cv2.CC_STAT_AREA])[:_MOST_NOISY_COLOURS]:
        pixels = rgb[patches == patch]
        colour = np.median(pixels, axis=0).astype(int)
        is_even = len(pixels) >= _LEAST_FLAT_PIXELS and np.mean(_distance(pixels, colour) <= SAME_COLOUR) > 0.9
        if is_even and _distance_to_blends(colour[None], colours)[0] > 2 * SAME_COLOUR:
            colours = np.vstack([colours, colour])
    return np.array(sorted(colours, key=tuple))


def is_textured(rgb: np.ndarray, colours: np.ndarray) -> bool:
    """Whether wide areas are neither flat nor a smooth ramp, as in a photograph against a plain sky."""
    between = _least_distance(rgb, colours) > SAME_COLOUR
    wide = cv2.erode(between.view(np.uint8), np.ones((7, 7), np.uint8)) > 0
    if wide.mean() < 0.01:
        return False
    grey = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)
    return bool(cv2.absdiff(grey, cv2.blur(grey, (5, 5)))[wide].mean() > 2)


def _nearest_labels(rgb: np.ndarray, colours: np.ndarray) -> np.ndarray:
    labels, least = np.zeros(rgb.shape[:2], np.uint8), np.full(rgb.shape[:2], np.inf, np.float32)
    rows = max(_BAND_PIXELS // rgb.shape[1], 1)
    for label, colour in enumerate(colours):
        squares = np.square(np.arange(256)[:, None, None] - colour).astype(np.float32)
        near = None
        if len(colours) > 2:  # the edge between two colours may pass through a third: prefer those solid nearby
            core = cv2.erode((_distance(rgb, colour) <= SAME_COLOUR).view(np.uint8), _SQUARE)
            near = cv2.dilate(core, _SQUARE, iterations=4)
        for top in range(0, len(rgb), rows):
            band = slice(top, top + rows)
            cost = cv2.transform(cv2.LUT(rgb[band], squares), np.ones((1, 3), np.float32))
            if near is not None:
                cost[near[band] == 0] += 3 * 255**2
            labels[band][cost < least[band]] = label
            np.minimum(least[band], cost, out=least[band])
    return labels


def _distance(pixels: np.ndarray, colour: np.ndarray) -> np.ndarray:
    """The largest difference of a channel from the colour's, as uint8."""
    flat, distances = pixels.reshape(-1, 3), np.empty(pixels.shape[:-1], np.uint8)
    table = np.abs(np.arange(256)[:, None, None] - colour).astype(np.uint8)
    for start in range(0, len(flat), _BAND_PIXELS):
        band = flat[start : start + _BAND_PIXELS].astype(np.uint8, copy=False).reshape(1, -1, 3)
        red, green, blue = cv2.split(cv2.LUT(band, table))
        distances.reshape(-1)[start : start + _BAND_PIXELS] = np.maximum(np.maximum(red, green), blue)
    return distances


def _least_distance(pixels: np.ndarray, colours: np.ndarray) -> np.ndarray:
    return reduce(np.minimum, (_distance(pixels, colour) for colour in colours))


def _distance_to_blends(pixels: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """How far each of (n, 3) pixels is from the nearest mixture of two of the colours."""
    least = np.full(len(pixels), np.inf)
    for first, second in list(combinations(colours.astype(float), 2)) or [(colour, colour) for colour in colours]:
        span, offsets = second - first, pixels - first
        share = np.clip(offsets @ span / max(span @ span, 1), 0, 1)
        least = np.minimum(least, np.abs(offsets - share[:, None] * span).max(axis=1))
    return least


def _thinned(pixels: np.ndarray) -> np.ndarray:
    return pixels[:: len(pixels) // _MOST_SAMPLES | 1]


def _codes(rgb: np.ndarray) -> np.ndarray:
    codes = cv2.cvtColor(rgb, cv2.COLOR_RGB2BGRA).view("<u4")[..., 0]
    codes &= 0xFFFFFF
    return codes


def _colours(codes: np.ndarray) -> np.ndarray:
    return np.stack([codes >> 16, codes >> 8 & 255, codes & 255], axis=1).astype(int)
