"""The objects that give dense flow nothing to hold on to: very small ones, and those of flat colour."""

import cv2
import numpy as np
import pytest

from tests.scenes import overlap, texture
from vopkit.media.sample import write_mpeg
from vopkit.media.video.video import Video
from vopkit.tracking.protocol import Example
from vopkit.tracking.trackers.flow.preset import FlowPreset
from vopkit.tracking.trackers.flow.tracker import FlowTracker

SIZE, FRAMES = (320, 192), 24
WHITE, BLACK, RED, BLUE, YELLOW = (255, 255, 255), (10, 10, 10), (220, 40, 40), (30, 60, 220), (240, 220, 30)


def blotches(darkest, brightest, cell):
    colours = np.random.default_rng(0).integers(darkest, brightest, (SIZE[1] // cell, SIZE[0] // cell, 3), np.uint8)
    return cv2.resize(colours, SIZE, interpolation=cv2.INTER_CUBIC)


GROUNDS = {
    "dull": blotches(30, 130, 30),
    "gaudy": blotches(20, 235, 18),
    "rough": texture(3, SIZE, (110, 130, 100)),
    "plain": np.full((*SIZE[::-1], 3), 94, np.uint8),  # as bright as RED
}


def disc(centre, radius, colour, object_id=1):
    """A disc's fields, for `follow`. One with the id 0 is not tracked."""
    return tuple(round(value) for value in centre), round(radius), colour, object_id


@pytest.fixture
def follow(tmp_path):
    def run(ground, discs_at, **encoding):
        """The tracked label maps, the true ones and the confidences, of the frames after the first."""
        pictures, truth = [], []
        for n in range(FRAMES):
            pictures.append(GROUNDS[ground].copy())
            truth.append(np.zeros(SIZE[::-1], np.uint8))
            for centre, radius, colour, object_id in discs_at(n):
                cv2.circle(pictures[-1], centre, radius, colour, cv2.FILLED)
                cv2.circle(truth[-1], centre, radius, object_id, cv2.FILLED)
        write_mpeg(tmp_path / "in.mpg", pictures, **encoding)
        frames = Video.open(tmp_path / "in.mpg").frames()
        start = next(frames)
        examples = [Example(i, 0, lambda: (start, truth[0])) for i in range(1, truth[0].max() + 1)]
        tracked = list(FlowTracker(FlowPreset()).follow(start, truth[0], frames, examples))
        return [item.labels for item in tracked], truth[1:], [item.confidence for item in tracked]

    return run


def overlaps(result, object_id=1):
    found, truth, _ = result
    return np.array([overlap(a == object_id, b == object_id) for a, b in zip(found, truth, strict=True)])


@pytest.mark.parametrize(
    ("ground", "radius", "colour", "speed"),
    [
        ("dull", 1, WHITE, 3),
        ("dull", 2, WHITE, 2),
        ("dull", 4, WHITE, 7),
        ("gaudy", 2, BLACK, 12),
        ("gaudy", 3, YELLOW, 0.4),
        ("rough", 2, RED, 5),
        ("rough", 7, BLUE, 11),
        ("plain", 3, RED, 4),
    ],
)
def test_a_tiny_object_is_followed_in_every_frame(follow, ground, radius, colour, speed):
    result = follow(ground, lambda n: [disc((20 + speed * n, 20 + speed * n / 2), radius, colour)])
    assert overlaps(result).min() > 0.4
    assert overlaps(result).mean() > 0.9
    assert min(confidence[1] for confidence in result[2]) > 0.5


def test_a_tiny_object_is_followed_through_a_bounce(follow):
    result = follow("dull", lambda n: [disc((20 + 9 * n, 180 - 14 * abs(n - 12)), 3, WHITE)], gop=1, b_frames=0)
    assert overlaps(result).min() > 0.9


def test_a_tiny_object_that_hides_is_found_again_and_its_twin_is_not_taken(follow):
    def discs_at(n):
        return [disc((60 + 5 * n, 90), 3, WHITE), disc((120, 90), 20, BLUE, 0), disc((90 + n, 60), 3, WHITE, 0)]

    result = follow("dull", discs_at)
    assert not any(labels.any() for labels in result[0][9:14])
    assert overlaps(result)[17:].min() > 0.9


def test_tiny_twins_that_pass_each_other_keep_their_ids(follow):
    result = follow("rough", lambda n: [disc((100 + 5 * n, 90), 3, WHITE), disc((220 - 5 * n, 98), 3, WHITE, 2)])
    assert min(overlaps(result, 1).min(), overlaps(result, 2).min()) > 0.9


@pytest.mark.parametrize("radii", [(3, 20), (20, 3)], ids=["grows", "shrinks"])
def test_an_object_is_followed_as_it_comes_near_or_goes_away(follow, radii):
    result = follow("dull", lambda n: [disc((40 + 6 * n, 90), np.geomspace(*radii, FRAMES)[n], YELLOW)])
    assert overlaps(result).min() > 0.5
    assert overlaps(result).mean() > 0.85


@pytest.mark.parametrize(
    ("ground", "radius", "colour", "speed"),
    [
        ("gaudy", 30, RED, 8),
        ("gaudy", 14, WHITE, 11),
        ("gaudy", 60, BLUE, 2),
        ("dull", 20, BLUE, 10),
        ("rough", 40, (128, 128, 128), 6),
        ("plain", 25, RED, 3),
        ("plain", 25, (112, 112, 112), 7),
    ],
)
def test_a_flat_object_leaves_no_trail(follow, ground, radius, colour, speed):
    assert overlaps(follow(ground, lambda n: [disc((radius + 5 + speed * n, 96), radius, colour)])).min() > 0.9


def test_a_flat_object_keeps_its_details(follow):
    def face(n):
        x = 50 + 8 * n
        return [disc((x, 96), 40, YELLOW), disc((x - 14, 86), 5, BLACK), disc((x + 14, 86), 5, BLACK)]

    assert overlaps(follow("gaudy", face)).min() > 0.96


def test_an_object_of_two_flat_colours_leaves_no_trail(follow):
    result = follow("gaudy", lambda n: [disc((40 + 8 * n, 76), 28, RED), disc((40 + 8 * n, 116), 28, WHITE)])
    assert overlaps(result).min() > 0.92


def test_a_flat_object_is_followed_into_the_shade(follow):
    result = follow("gaudy", lambda n: [disc((40 + 8 * n, 96), 30, (240 - 4 * n, 220 - 4 * n, 30))])
    assert overlaps(result).min() > 0.92
