"""Polygons are filled as OpenCV fills them, and the costly ones as the even-odd rule says."""

from fractions import Fraction

import cv2
import numpy as np
import pytest

from vopkit.tracking.prompts.polygons import fill_by_crossings, fill_polygon

SHAPE = (70, 23)  # more rows than a band


def by_opencv(corners, shape):
    return cv2.fillPoly(np.zeros(shape, np.uint8), [np.round(corners * 16).astype(np.int32)], 1, shift=4) > 0


def by_the_rule(corners, shape):
    """Return the pixels that are inside or on the outline, and those that lie exactly on an edge."""
    inside, exact = np.zeros(shape, bool), np.zeros(shape, bool)
    for (x0, y0), (x1, y1) in zip(corners.tolist(), np.roll(corners, 1, axis=0).tolist(), strict=True):
        for y in range(max(min(y0, y1), 0), min(max(y0, y1), shape[0])):
            crossing = x0 + Fraction((y - y0) * (x1 - x0), y1 - y0)
            inside[y] ^= [crossing <= x for x in range(shape[1])]
            exact[y] |= [crossing == x for x in range(shape[1])]
    return inside | (cv2.polylines(np.zeros(shape, np.uint8), [corners], True, 1) > 0), exact


@pytest.mark.parametrize("reach", [0, 30, 10**6])
def test_counting_crossings_follows_the_even_odd_rule(reach):
    chance = np.random.default_rng(reach)
    for _ in range(20):
        corners = chance.integers(-reach, np.add(SHAPE[::-1], reach), (chance.integers(3, 9), 2)).astype(np.int32)
        corners[::3, 0] %= SHAPE[1]  # or far edges would seldom meet the frame
        expected, undecided = by_the_rule(corners, SHAPE)
        assert np.array_equal(fill_by_crossings(corners, SHAPE)[~undecided], expected[~undecided])


@pytest.mark.parametrize("reach", [0, 30, 10**5])
def test_an_ordinary_polygon_has_the_pixels_that_opencv_gives(reach):
    chance = np.random.default_rng(reach)
    for _ in range(20):
        corners = chance.uniform(-reach, np.add(SHAPE[::-1], reach), (chance.integers(3, 12), 2))
        assert np.array_equal(fill_polygon(corners, SHAPE), by_opencv(corners, SHAPE))


def test_a_shaky_lasso_that_leaves_the_frame_has_the_pixels_that_opencv_gives():
    angles = np.linspace(0, 2 * np.pi, 5000)
    corners = 600 * np.c_[np.cos(angles), np.sin(angles)] + np.random.default_rng(0).normal((900, 500), 5, (5000, 2))
    assert np.array_equal(fill_polygon(corners, (1080, 1920)), by_opencv(corners, (1080, 1920)))


def test_inside_the_frame_both_ways_give_the_same_pixels():
    chance = np.random.default_rng(0)
    for count in range(3, 60):
        corners = chance.integers(0, SHAPE[::-1], (count, 2)).astype(np.int32)
        assert np.array_equal(fill_by_crossings(corners, SHAPE), by_opencv(corners, SHAPE))


def test_zigzags_and_scribbles_are_kept_from_opencv(monkeypatch):
    monkeypatch.delattr(cv2, "fillPoly")
    zigzag = [(number / 30, 1e6 if number % 2 else -1e6) for number in range(3000)]
    mask = fill_polygon(zigzag, (480, 720))
    assert (mask[:, :100].all(), mask[:, 101:].any()) == (True, False)
    mask = fill_polygon(np.random.default_rng(0).uniform(100, 400, (30_000, 2)), (480, 720))
    assert (mask[110:390, 110:390].all(), mask[:99].any()) == (True, False)
