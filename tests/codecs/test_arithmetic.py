import numpy as np
import pytest

from vopkit.codecs import arithmetic


def code_all(coder, data, values):
    contexts = arithmetic.new_contexts(arithmetic.NUMBER_CONTEXTS)
    return [arithmetic.code_signed(coder, data, value, contexts, 0) for value in values]


def write(values):
    coder = arithmetic.new_writer()
    data = arithmetic.with_room(coder, np.empty(0, np.uint8), 64 * len(values))
    code_all(coder, data, values)
    return np.frombuffer(arithmetic.finish(coder, data), np.uint8).copy()


@pytest.mark.parametrize("seed", range(30))
def test_numbers_come_back(seed):
    random = np.random.default_rng(seed)
    values = (random.integers(-(2**30), 2**30, seed * 7) >> random.integers(0, 31, seed * 7)).tolist()
    data = write(values)
    reader = arithmetic.new_reader(data)
    assert code_all(reader, data, [0] * len(values)) == values
    assert not arithmetic.is_past_end(reader, data)


def test_skewed_bits_cost_about_their_entropy():
    values = (np.random.default_rng(0).random(20_000) < 0.05).astype(int).tolist()
    assert len(write(values)) * 8 < 1.1 * 20_000 * 0.2864


@pytest.mark.parametrize("data", [write(list(range(500)))[:100], np.random.default_rng(0).integers(0, 256, 99, "u1")])
def test_a_reader_of_cut_data_or_junk_knows_that_it_ran_out(data):
    reader = arithmetic.new_reader(data)
    code_all(reader, data, [0] * 5000)
    assert arithmetic.is_past_end(reader, data)
