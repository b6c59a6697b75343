"""Every pattern that a scheme promises to tolerate, on small fleets."""

import pytest

from sgc.coding.specs import RoundSpec
from sgc.scheduling.config import SchedulerConfig
from tests.support.patterns import every_pattern, is_arbitrary, is_bursty, windows
from tests.support.scripted import all_steps, following, play

CODES_AND_RULES = [(code, close) for code in ("groups", "cyclic") for close in ("paper", "early")]
BATCH_SIZE = 120


def check(spec, code, close, patterns, batch_size=BATCH_SIZE):
    assert len(patterns) > 3
    for pattern in patterns:
        # A straggler fails here, so that a round in which all of them straggle has a cutoff too.
        slow = following(pattern)
        jobs = len(pattern)
        models = spec.delay + 1
        rules = SchedulerConfig(batch_size=batch_size, code=code, close=close)
        everyone = any(len(row) == spec.workers for row in pattern)

        def latency(task, slow=slow, everyone=everyone):
            return -1 if everyone and slow(task) > 1 and task.reason == "first" else slow(task)

        ledger = play(spec, rules, jobs, models, latency)
        assert ledger.steps() == all_steps(jobs, models)
        assert not any(each.waited for each in ledger.rounds), pattern
        for job, decoded_in in ledger.decoded:
            started_in = min(task.round for task in ledger.tasks if any(shard.job is job for shard in task.shards))
            assert decoded_in - started_in <= spec.delay, pattern


@pytest.mark.parametrize(("code", "close"), CODES_AND_RULES)
@pytest.mark.parametrize(("workers", "most"), [(3, 1), (4, 2), (5, 1), (6, 2), (4, 3)])
def test_gc(code, close, workers, most):
    check(RoundSpec("gc", workers, most), code, close, list(every_pattern(workers, 2, most)))


@pytest.mark.parametrize(("code", "close"), CODES_AND_RULES)
@pytest.mark.parametrize(
    ("workers", "burst", "window", "most", "rounds"),
    [(3, 1, 2, 2, 4), (4, 1, 2, 2, 3), (4, 1, 3, 3, 3), (3, 2, 3, 2, 4), (3, 1, 2, 3, 3), (5, 1, 2, 2, 3)],
)
def test_sr_sgc_with_its_two_models_mixed_by_window(code, close, workers, burst, window, most, rounds):
    each_round = -(-burst * most // (window - 1 + burst))
    patterns = [
        pattern
        for pattern in every_pattern(workers, rounds, most)
        if all(
            is_bursty(part, burst, window, most) or max(map(len, part)) <= each_round
            for part in windows(pattern, window)
        )
    ]
    check(RoundSpec("sr-sgc", workers, most, burst, window), code, close, patterns)


M_SGC = [
    (3, 1, 2, 1, 5),
    (4, 1, 2, 2, 4),
    (3, 1, 3, 2, 4),
    (3, 2, 3, 1, 6),
    (3, 2, 3, 2, 4),
    (2, 2, 3, 2, 5),
    (3, 2, 4, 1, 6),
]


@pytest.mark.parametrize(("code", "close"), CODES_AND_RULES)
@pytest.mark.parametrize(("workers", "burst", "window", "most", "rounds"), M_SGC)
def test_m_sgc_with_bursty_stragglers(code, close, workers, burst, window, most, rounds):
    patterns = [each for each in every_pattern(workers, rounds, most) if is_bursty(each, burst, window, most)]
    check(RoundSpec("m-sgc", workers, most, burst, window), code, close, patterns)


@pytest.mark.parametrize("code", ["groups", "cyclic"])
@pytest.mark.parametrize(("workers", "burst", "window", "most", "rounds"), M_SGC)
def test_m_sgc_with_arbitrary_stragglers(code, workers, burst, window, most, rounds):
    patterns = [
        each for each in every_pattern(workers, rounds, most) if is_arbitrary(each, burst, window + burst - 1, most)
    ]
    check(RoundSpec("m-sgc", workers, most, burst, window), code, "early", patterns)


@pytest.mark.parametrize("close", ["paper", "early"])
def test_m_sgc_waits_when_its_two_models_are_mixed(close):
    pattern = [{0}, set(), {0}, {0}]
    ledger = play(
        RoundSpec("m-sgc", 3, 1, 2, 3), SchedulerConfig(batch_size=BATCH_SIZE, close=close), 4, 4, following(pattern)
    )
    assert any(each.waited for each in ledger.rounds)
    assert ledger.steps() == all_steps(4, 4)
