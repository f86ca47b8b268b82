"""Planes of every kind come back within the error bound, and prediction pays."""

import numpy as np
import pytest

from tests.codecs.shapes import CLIPS, blobs, decode, encode, is_within_bound, painted, presenter
from vopkit.codecs import arithmetic
from vopkit.codecs.bound import find_faults
from vopkit.codecs.vertex import object_polygons
from vopkit.codecs.vertex.codes import VertexStream, code_vector, fresh_contexts
from vopkit.codecs.vertex.lengths import code_lengths
from vopkit.codecs.vertex.search import BIT, DIRECTIONS, EDGE, TURN_BINS


@pytest.mark.parametrize("max_error", [0.5, 1.5, 4, 100])
@pytest.mark.parametrize("name", CLIPS)
def test_label_maps_come_back_within_the_bound_and_inter_is_never_larger(name, max_error):
    label_maps = CLIPS[name]
    inter, intra = encode(label_maps, max_error=max_error), encode(label_maps, max_error=max_error, intra=True)
    assert len(inter) <= len(intra)
    for data in (inter, intra):
        for original, decoded in zip(label_maps, decode(data), strict=True):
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
    label_maps = presenter()
    assert len({labels.tobytes() for labels in label_maps}) >= 28  # it does move
    inter = encode(label_maps, max_error=max_error)
    assert len(inter) <= 0.3 * len(encode(label_maps, max_error=max_error, intra=True))
    assert all(is_within_bound(*pair, max_error) for pair in zip(label_maps, decode(inter), strict=True))


def test_a_fast_rigid_object_is_followed():
    figure = np.pad(presenter(1)[0], ((0, 0), (0, 600)))
    label_maps = [np.roll(figure, 20 * frame, axis=1) for frame in range(30)]
    assert len(encode(label_maps)) <= 0.3 * len(encode(label_maps, intra=True))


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
    label_maps = [
        (abs(columns - 60 - bend * (rows - 100) // 100) < 8 + teeth).astype(np.uint8) for bend in [0, 8, 16, 8] * 5
    ]
    assert len(encode(label_maps)) < 0.8 * len(encode(label_maps, intra=True))


def test_the_search_is_given_the_lengths_that_the_coder_spends():
    rng, contexts = np.random.default_rng(0), fresh_contexts()
    vectors = rng.normal((6, 2), 4, (600, 2)).astype(int).tolist()
    stream = VertexStream(arithmetic.new_writer(), np.empty(1 << 16, np.uint8), contexts)
    expected = 0
    for x, y in vectors:
        lengths = code_lengths(contexts, 1, 1)
        at = (y + len(lengths.directions) // 2, x + len(lengths.directions) // 2)
        turn = lengths.directions[at] * TURN_BINS // DIRECTIONS
        expected += lengths.vectors[EDGE][at] + lengths.turns[EDGE, lengths.classes[at], turn]
        code_vector(stream, EDGE, x, y, 1, 0)
    assert 8 * arithmetic.bytes_used(stream.coder) == pytest.approx(expected / BIT, rel=0.02)
