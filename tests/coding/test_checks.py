"""`check_code` and `check_scheme`, against linear algebra and against the paper's propositions."""

import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sgc
from sgc.coding import Arbitrary, Bursty, Code, PerRound, Scheme, Share, StragglerModel, check_code, check_scheme
from sgc.coding.specs import parse
from sgc.scheduling.config import SchedulerConfig
from tests.support import own_coding
from tests.support.own_coding import MyMultiplexed, all_ones, random_cyclic
from tests.support.patterns import is_bursty
from tests.support.scripted import following, play


def shortest_decoding(matrix, stragglers):
    rows = np.delete(matrix, list(stragglers), axis=0)
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
    vector = np.ones(matrix.shape[1]) @ np.linalg.pinv(rows, rcond=1e-10)
    return vector if np.allclose(vector @ rows, 1) else None


def subsets(workers, most):
    return [each for size in range(most + 1) for each in itertools.combinations(range(workers), size)]


def line_of(comment):
    lines = Path(own_coding.__file__).read_text().splitlines()
    return next(number for number, line in enumerate(lines, 1) if comment in line)


def test_random_matrices_pass_exactly_if_a_pseudo_inverse_decodes_them():
    generator = np.random.default_rng(0)
    verdicts = []
    for _ in range(300):
        workers, chunks = generator.integers(2, 7), generator.integers(1, 5)
        matrix = generator.choice([0, 0, 1, 1, -2], (workers, chunks))
        most = generator.integers(workers)
        failing = [each for each in subsets(workers, most) if shortest_decoding(matrix, each) is None]
        check = check_code(matrix, max_stragglers=most)
        assert check.exhaustive
        assert bool(check) == (not failing), matrix
        if failing:
            assert tuple(check.pattern[0]) in failing
            assert len(check.pattern[0]) == len(failing[0])
        verdicts.append(bool(check))
    assert 50 < sum(verdicts) < 250


def test_a_check_gives_the_load_the_bound_and_the_worst_amplification():
    check = check_code(random_cyclic, 7, 2)
    norms = [np.linalg.norm(shortest_decoding(random_cyclic(7, 2), each)) for each in subsets(7, 2)]
    assert (check.load, check.load_bound, check.delay) == pytest.approx((3 / 7, 1 / 5, 0))
    assert check.amplification == pytest.approx(max(norms) / 7**0.5)
    assert str(check).startswith("The claim holds for every pattern.\nLoad 0.4286 (lower bound 0.2), delay 0")


def test_a_sample_finds_the_one_chunk_that_too_few_workers_have():
    matrix = own_coding.repetition(240, 11)
    assert check_code(matrix, max_stragglers=11)
    matrix[100] = 0
    check = check_code(matrix, max_stragglers=11)
    assert not check.exhaustive
    assert check.pattern == [[worker for worker in range(96, 108) if worker != 100]]
    assert check == check_code(matrix, max_stragglers=11)


def test_a_code_s_own_decoding_is_used_and_checked():
    assert check_code(own_coding.Halves())
    assert check_code(own_coding.Halves(), max_stragglers=2).pattern in ([[0, 2]], [[1, 2]])
    assert "does not give the sum of all chunks" in check_code(own_coding.WrongHalves()).failure


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (np.ones(3), "float64 of shape .3,."),
        (np.ones((3, 3), complex), "real numbers"),
        ([[1, 2], [3]], "a row for each worker"),
        (np.full((3, 3), np.nan), "NaN or infinity in row 0"),
        (lambda workers, stragglers: np.ones((2, 2)), "is one for 2 workers"),
        (lambda workers, stragglers: None, "the code is None"),
        (lambda workers: 0, "TypeError"),
        ("cylic", "there is no code"),
    ],
)
def test_what_is_no_code_is_named(code, message):
    with pytest.raises(sgc.InputError, match=message):
        check_code(code, 3, 1)


SR_SGC = [
    (3, 1, 2, 2),
    (4, 1, 2, 2),
    (5, 1, 3, 3),
    (4, 2, 3, 2),
    (5, 2, 3, 4),
    (5, 2, 5, 3),
    (6, 1, 2, 4),
    (4, 1, 2, 4),
]
M_SGC = [(3, 1, 2, 1), (4, 1, 2, 2), (5, 1, 2, 3), (4, 1, 3, 2), (4, 2, 3, 1), (4, 2, 3, 2), (3, 2, 4, 1), (3, 1, 2, 3)]


@pytest.mark.parametrize("code", ["cyclic", "groups"])
@pytest.mark.parametrize(("workers", "burst", "window", "most"), SR_SGC)
def test_the_proposition_for_sr_sgc(workers, burst, window, most, code):
    each_round = -(-burst * most // (window - 1 + burst))
    claim = Bursty(burst, window, most) | PerRound(each_round)
    check = check_scheme(f"sr-sgc:B={burst},W={window},lambda={most}", workers, code=code, claim=claim)
    assert (bool(check), check.exhaustive, check.delay) == (True, True, burst)
    assert code == "groups" or check.load == pytest.approx((each_round + 1) / workers)


@pytest.mark.parametrize("code", ["cyclic", "groups"])
@pytest.mark.parametrize(("workers", "burst", "window", "most"), M_SGC)
def test_the_proposition_for_m_sgc(workers, burst, window, most, code):
    claim = [Bursty(burst, window, most), Arbitrary(burst, window + burst - 1, most)]
    check = check_scheme(f"m-sgc:B={burst},W={window},lambda={most}", workers, code=code, claim=claim)
    assert (bool(check), check.exhaustive, check.delay) == (True, True, window - 2 + burst)
    assert check.load >= check.load_bound


@pytest.mark.parametrize(
    ("family", "workers", "burst", "window", "most"),
    [("sr-sgc", *each) for each in SR_SGC[:-1]] + [("m-sgc", *each) for each in M_SGC[:-1]],
)
def test_one_straggler_more_fails_and_the_real_scheduler_waits_on_that_pattern(family, workers, burst, window, most):
    text = f"{family}:B={burst},W={window},lambda={most}"
    check = check_scheme(text, workers, code="cyclic", claim=Bursty(burst, window, most + 1))
    pattern = list(map(set, check.pattern))
    assert "misses its delay" in check.failure
    assert is_bursty(pattern, burst, window, most + 1)
    assert not is_bursty(pattern, burst, window, most)
    if max(map(len, pattern)) < workers:  # Otherwise, no call would set the cutoff.
        rules = SchedulerConfig(batch_size=240, code="cyclic", close="paper")
        ledger = play(parse(text, workers=workers, models=8), rules, 8, 8, following(pattern))
        assert any(each.waited for each in ledger.rounds)


def test_m_sgc_does_not_tolerate_its_two_models_mixed_by_window():
    check = check_scheme("m-sgc:B=2,W=3,lambda=1", 3, claim=Bursty(2, 3, 1) | Arbitrary(2, 3, 1))
    assert sum(map(len, check.pattern)) == 3


def test_a_sample_at_the_papers_size_finds_one_straggler_too_many():
    check = check_scheme(MyMultiplexed, 256, code="cyclic", claim=Bursty(1, 2, 28), B=1, W=2, lam=27)
    assert not check.exhaustive
    assert len(set().union(*check.pattern)) == sum(map(len, check.pattern)) == 28


@pytest.mark.parametrize("workers", [4, 64])
def test_each_kind_of_fault_is_named_with_its_pattern_or_its_line(workers):
    late = check_scheme(own_coding.NeverRetries, workers)
    assert "the job of round 0 misses its delay of 1 when round 0 has the stragglers [" in late.failure
    assert list(map(len, late.pattern)) == [1, 0]
    heavy = check_scheme(own_coding.Overloads, workers)
    assert (
        f"gives worker {heavy.pattern[0][0]} a load of {2 / workers:.4g}, and claims {1 / workers:.4g}" in heavy.failure
    )
    raising = check_scheme(own_coding.ForgetsTheEnd, workers).failure
    assert f"at line {line_of('It raises here')} of own_coding.py: TypeError" in raising
    assert "starts no job" in raising


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "returns None"),
        ([(0, 0, {0})], "returns a tuple"),
        ([Share(1, 0, {0})], "job of age 1"),
        ([Share(-1, 0, {0})], "job of age -1"),
        ([Share(0, 1, {0})], "layer 1"),
        ([Share(0, 0, {3})], "worker 3"),
        ([Share(0, 0, 2)], "not iterable"),
    ],
)
def test_a_share_that_makes_no_sense_is_named(returned, message):
    class Odd(own_coding.Plain):
        def assign(self, jobs):
            return returned if jobs[0] else []

    assert message in check_scheme(Odd, 3).failure


def test_a_scheme_with_a_state_of_its_own_gets_a_sample():
    check = check_scheme(own_coding.BreaksLate, 3)
    assert (bool(check), check.exhaustive) == (True, False)


def test_a_straggler_model_and_a_matrix_of_one_s_own():
    class OnlyTheFirst(StragglerModel):
        window = 1

        def allows(self, pattern):
            return not pattern[:, 1:].any()

    class Covered(Scheme):
        def __init__(self):
            super().__init__(Code.from_matrix([[1, 0], [1, 0], [0, 1]], 0), tolerates=OnlyTheFirst())

        assign = own_coding.Plain.assign

    check = check_scheme(Covered())
    assert (bool(check), check.load, check.load_bound) == (True, 0.5, None)
    assert check_scheme(Covered(), claim=PerRound(1)).pattern == [[2]]


def test_the_all_ones_code_needs_s_plus_one_to_divide_n():
    assert [bool(check_code(all_ones, workers, 2)) for workers in (6, 7, 8, 9)] == [True, False, False, True]


def test_the_public_names_are_few_and_need_no_torch():
    code = "import sgc, sys; sgc.coding.check_code('cyclic', 5, 2); print('torch' in sys.modules, *sgc.coding.__all__)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    names = (
        "Arbitrary Bursty Check Code Layer Need PerRound Progress Scheme Share StragglerModel check_code check_scheme"
    )
    assert printed == f"False {names}\n"
