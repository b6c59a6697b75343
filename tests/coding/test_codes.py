import itertools

import numpy as np
import pytest

from sgc.coding.codes import Cyclic, Groups, decoder_of, make_code
from sgc.coding.decoding import Tally


def matrix(code):
    rows = np.zeros((code.workers, code.chunks))
    for worker in range(code.workers):
        for chunk, value in code.encoding(worker):
            rows[worker, chunk] = value
    return rows


def amplification(code, answered):
    return decoder_of(code).amplification(code.decoding(answered))


def tally_of(code, workers, max_amplification=1e9):
    tally = Tally(decoder_of(code), max_amplification)
    for worker in workers:
        tally.add(worker)
    return tally


@pytest.mark.parametrize("name", ["groups", "cyclic"])
@pytest.mark.parametrize("workers", range(1, 10))
def test_any_n_minus_s_results_give_the_sum_of_all_chunks(name, workers):
    for stragglers in range(workers):
        code = make_code(name, workers, stragglers)
        for answered in itertools.combinations(range(workers), workers - stragglers):
            tally = tally_of(code, answered)
            assert not tally.wanted
            total = sum(value * matrix(code)[worker] for worker, value in code.decoding(tally.used).items())
            np.testing.assert_allclose(total, 1, atol=1e-7)


def test_groups_survive_more_than_s_stragglers_unless_a_whole_group_is_lost():
    assert not tally_of(Groups(6, 2), [0, 4]).wanted
    assert tally_of(Groups(6, 2), [0, 1, 2]).wanted == {3, 4, 5}


@pytest.mark.parametrize("stragglers", [12, 15, 27])
def test_the_cyclic_code_is_well_conditioned_at_the_papers_size(stragglers):
    code = Cyclic(256, stragglers)
    generator = np.random.default_rng(1)
    chunks = generator.standard_normal((256, 200))
    answers = (matrix(code) @ chunks).astype(np.float32)
    errors = []
    predicted = []
    for _ in range(50):
        answered = generator.permutation(256)[stragglers:].tolist()
        total = sum(value * answers[worker].astype(float) for worker, value in code.decoding(answered).items())
        errors.append(np.linalg.norm(total - chunks.sum(axis=0)) / np.linalg.norm(chunks.sum(axis=0)))
        predicted.append(amplification(code, answered) * 2.5e-8)
    assert np.median(errors) < 1e-6
    np.testing.assert_allclose(errors, predicted, rtol=0.6)


def test_an_ill_conditioned_set_is_not_enough():
    code = Cyclic(256, 27)
    generator = np.random.default_rng(3)
    order = max(
        (generator.permutation(256).tolist() for _ in range(20)), key=lambda each: amplification(code, each[:229])
    )
    tally = tally_of(code, order[:229], max_amplification=2)
    assert tally.wanted
    while tally.wanted:
        tally.add(order[len(tally.answered)])
    assert amplification(code, tally.used) <= 2
    assert len(tally.used) < 256
