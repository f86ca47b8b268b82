"""The fuzz targets stay in working order without Atheris."""

import random

import pytest

from tests.fuzz.targets import TARGETS, accepts, parser_of, seeds_of, with_another_value


@pytest.mark.parametrize("target", TARGETS)
def test_a_target_accepts_its_seeds(target, tmp_path):
    assert [seed[:40] for seed in seeds_of(target) if not accepts(target, seed, tmp_path)] == []


@pytest.mark.parametrize("target", ["stored", "package", "coco", "zips"])
def test_a_cut_or_changed_seed_is_accepted_or_refused(target, tmp_path):
    chance, seeds, outcomes = random.Random(0), seeds_of(target), set()
    for _ in range(100):
        data = bytearray(chance.choice(seeds))
        if parser_of(target, data).is_json:
            data = with_another_value(bytes(data), chance)
        elif chance.random() < 0.2:
            del data[chance.randrange(1, len(data)) :]
        else:
            data[chance.randrange(1, len(data))] = chance.randrange(256)
        outcomes.add(accepts(target, bytes(data), tmp_path))
    assert outcomes == {True, False}
