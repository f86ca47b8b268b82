"""Planes of every kind come back within the error bound, and prediction pays."""

import cv2
import numpy as np
import pytest

from tests.codecs.shapes import blobs, decode, encode, presenter
from vopkit.codecs import arithmetic
from vopkit.codecs.bound import find_faults
from vopkit.codecs.vertex import object_polygons
from vopkit.codecs.vertex.codes import Stream, code_vector, fresh_contexts
from vopkit.codecs.vertex.lengths import code_lengths
from vopkit.codecs.vertex.search import BIT, DIRECTIONS, EDGE, TURN_BINS

SHAPE = (40, 56)


def painted(*strokes, shape=SHAPE):
    plane = np.zeros(shape, np.uint8)
    for where, object_id in strokes:
        plane[where] = object_id
    return plane


def drifting(plane):
    return [np.roll(plane, (frame, 2 * frame), (0, 1)) for frame in (0, 1, 1, 3)]


def awkward_clips():
    rng, s = np.random.default_rng(0), np.s_
    diagonals = np.eye(*SHAPE, dtype=np.uint8) | np.eye(*SHAPE, dtype=np.uint8)[::-1]
    return {
        "nested holes": drifting(painted((s[2:36, 2:50], 1), (s[6:30, 6:40], 0), (s[10:25, 9:30], 1), (s[15, 15], 0))),
        "many parts": drifting(blobs(rng, objects=1, smoothness=1.2)),
        "specks": drifting(painted((s[::7, ::9], 1))),
        "pinholes": drifting(painted((s[:], 1), (s[::7, ::9], 0))),
        "lines": drifting(diagonals | painted((s[20, 3:50], 1), (s[:, 10], 1))),
        "slits": drifting(painted((s[4:34, 4:50], 1), (s[4:28, 8:48:6], 0))),
        "a line between objects": drifting(painted((s[5:20], 9), (s[20], 1), (s[21:35], 255))),
        "several objects": drifting(blobs(rng, objects=5)),
        "255 objects": drifting(np.arange(256, dtype=np.uint8).reshape(16, 16).repeat(3, 0).repeat(2, 1)),
        "unrelated frames": [blobs(rng) for _ in range(4)],
        "empty and full frames": [painted(), blobs(rng), painted(), painted(), painted((s[:], 7)), blobs(rng)],
        "noise": list(rng.integers(0, 2, (3, *SHAPE), np.uint8)),
        "noise of several ids": list(rng.integers(0, 4, (3, *SHAPE), np.uint8)),
        "chessboard": drifting((np.indices(SHAPE).sum(axis=0) % 2).astype(np.uint8)),
        "one pixel": [np.full((1, 1), object_id, np.uint8) for object_id in (1, 1, 0, 3)],
        "one row": list(rng.integers(0, 2, (3, 1, 50), np.uint8)),
        "one column": list(rng.integers(0, 2, (3, 50, 1), np.uint8)),
        "edges past the tables of lengths": drifting(painted((s[2:8, 600:900], 1), shape=(12, 920))),
    }


CLIPS = awkward_clips()


def distance_to(pixels):
    return cv2.distanceTransform((~pixels).astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)


def outline(mask):
    filled = mask[:-1, :-1].astype(int) + mask[1:, :-1] + mask[:-1, 1:] + mask[1:, 1:]
    return filled % 4 > 0


def is_within_bound(original, decoded, max_error):
    """The promise of `bound.py`, by distance transforms."""
    for object_id in np.setdiff1d([original, decoded], 0):
        true, found = np.pad(original == object_id, 1), np.pad(decoded == object_id, 1)
        depths = np.where(true, distance_to(~true), distance_to(true))[true != found]
        gaps = distance_to(outline(found))[outline(true)]
        if max(depths.max(initial=0), gaps.max(initial=0)) > max_error + 1:
            return False
    return True


@pytest.mark.parametrize("max_error", [0.5, 1.5, 4, 100])
@pytest.mark.parametrize("name", CLIPS)
def test_planes_come_back_within_the_bound_and_inter_is_never_larger(name, max_error):
    planes = CLIPS[name]
    inter, intra = encode(planes, max_error=max_error), encode(planes, max_error=max_error, intra=True)
    assert len(inter) <= len(intra)
    for data in (inter, intra):
        for original, decoded in zip(planes, decode(data), strict=True):
            assert is_within_bound(original, decoded, max_error)


@pytest.mark.parametrize("intra", [False, True])
@pytest.mark.parametrize("name", CLIPS)
def test_no_error_is_lossless(name, intra):
    np.testing.assert_array_equal(decode(encode(CLIPS[name], max_error=0, intra=intra)), CLIPS[name])


def test_the_encoders_check_agrees_with_distance_transforms():
    rng, verdicts = np.random.default_rng(1), []
    for _ in range(100):
        original = blobs(rng, objects=2, smoothness=3)
        decoded, (y, x), size = original.copy(), rng.integers(0, 36, 2), rng.integers(1, 7)
        decoded[y : y + size, x : x + size] = rng.integers(3)
        verdicts.append(is_within_bound(original, decoded, 1.5))
        assert verdicts[-1] == (len(find_faults(original, decoded, 1.5)) == 0)
    assert 20 < sum(verdicts) < 80


@pytest.mark.parametrize("max_error", [2**0.5, 1.5])
def test_a_swaying_figure_takes_at_most_30_percent_of_intra(max_error):
    planes = presenter()
    assert len({plane.tobytes() for plane in planes}) >= 28  # it does move
    inter = encode(planes, max_error=max_error)
    assert len(inter) <= 0.3 * len(encode(planes, max_error=max_error, intra=True))
    assert all(is_within_bound(*pair, max_error) for pair in zip(planes, decode(inter), strict=True))


def test_a_fast_rigid_object_is_followed():
    figure = np.pad(presenter(1)[0], ((0, 0), (0, 600)))
    planes = [np.roll(figure, 20 * frame, axis=1) for frame in range(30)]
    assert len(encode(planes)) <= 0.3 * len(encode(planes, intra=True))


def test_a_wider_bound_takes_fewer_bytes():
    exact, usual, rough = (len(encode(presenter(5), max_error=max_error)) for max_error in (0, 1.5, 4))
    assert exact > usual > rough


def test_polygons_give_each_part_its_own_holes():
    s = np.s_
    framed, speck = object_polygons(painted((s[2:21, 2:21], 1), (s[6:15, 6:15], 0), (s[30, 40], 1)), max_error=0)
    assert framed.outer.tolist() == [[2, 2], [20, 2], [20, 20], [2, 20]]
    assert [hole.tolist() for hole in framed.holes] == [[[6, 6], [14, 6], [14, 14], [6, 14]]]
    assert (speck.outer.tolist(), speck.holes) == ([[40, 30]], [])
    assert object_polygons(painted()) == []


def test_a_bending_outline_is_followed_by_corrections():
    rows, columns = np.indices((200, 120))
    teeth = np.random.default_rng(0).integers(0, 30, 25).repeat(8)[:, None]
    planes = [
        (abs(columns - 60 - bend * (rows - 100) // 100) < 8 + teeth).astype(np.uint8) for bend in [0, 8, 16, 8] * 5
    ]
    assert len(encode(planes)) < 0.8 * len(encode(planes, intra=True))


def test_the_search_is_given_the_lengths_that_the_coder_spends():
    rng, contexts = np.random.default_rng(0), fresh_contexts()
    vectors = rng.normal((6, 2), 4, (600, 2)).astype(int).tolist()
    stream = Stream(arithmetic.new_writer(), np.empty(1 << 16, np.uint8), contexts)
    expected = 0
    for x, y in vectors:
        lengths = code_lengths(contexts, 1, 1)
        at = (y + len(lengths.directions) // 2, x + len(lengths.directions) // 2)
        turn = lengths.directions[at] * TURN_BINS // DIRECTIONS
        expected += lengths.vectors[EDGE][at] + lengths.turns[EDGE, lengths.classes[at], turn]
        code_vector(stream, EDGE, x, y, 1, 0)
    assert 8 * arithmetic.bytes_used(stream.coder) == pytest.approx(expected / BIT, rel=0.02)
