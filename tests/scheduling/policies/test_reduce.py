"""Calls that sum: their slots, their backups, and what they overlap."""

import random

import pytest

from sgc.coding.specs import parse
from sgc.scheduling.config import ReduceConfig, SchedulerConfig
from tests.support.scripted import all_steps, play

WORKERS = 8
LARGE = 20_000_000


def run(scheme, models, latency, *, slots=WORKERS, result_bytes=100, close="early", jobs=24, watch=None, early=False):
    spec = parse(scheme, workers=WORKERS, models=models)
    reduce_config = ReduceConfig(slots, starts_early=early)
    ledger = play(
        spec, SchedulerConfig(batch_size=160, close=close), jobs, models, latency, watch, reduce_config, result_bytes
    )
    assert ledger.steps() == all_steps(jobs, models)
    return ledger


@pytest.mark.parametrize("result_bytes", [100, LARGE])
@pytest.mark.parametrize("close", ["paper", "early"])
@pytest.mark.parametrize("scheme", ["uncoded", "gc:s=1", "sr-sgc:B=1,W=2,lambda=2", "m-sgc", "hedged:shards=3"])
def test_they_count_against_the_workers(scheme, close, result_bytes):
    chance = random.Random(0)
    most = []

    def watch(scheduler, ledger, pending):
        # As in the paper, a round does not wait for the calls that the one before it abandoned.
        out = [task for _, _, task, _ in pending if task.round is None or task.round >= len(ledger.rounds)]
        most.append(len(out) if any(task.slice for task in out) else 0)

    run(scheme, 4, lambda task: chance.choice([1, 1, 1.1, 1.3, 4]), result_bytes=result_bytes, close=close, watch=watch)
    assert max(most) == WORKERS


@pytest.mark.parametrize(
    ("scheme", "models", "seconds"), [("gc:s=1", 1, 48), ("gc:s=1", 2, 25), ("m-sgc", 3, 26), ("m-sgc", 2, 48)]
)
def test_they_overlap_the_next_round_if_there_is_a_model_to_spare(scheme, models, seconds):
    assert run(scheme, models, lambda task: 1, slots=WORKERS + 1, close="paper").seconds == seconds


def test_a_call_that_waits_for_a_reduce_call_does_not_put_off_the_cutoff():
    ledger = run("m-sgc:B=1,W=2,lambda=3", 4, lambda task: 1.9 if task.slice else 1.5 if task.worker > 5 else 1)
    assert any(
        ledger.started_at[task.id] > ledger.rounds[task.round].started_at for task in ledger.tasks if task.shards
    )
    assert max(each.time - each.started_at for each in ledger.rounds) <= 2 + 1e-9


@pytest.mark.parametrize("hung", [0, 30], ids=["the first", "a later one"])
def test_one_that_hangs_is_backed_up(hung):
    sums = []
    ledger = run(
        "uncoded",
        1,
        lambda task: 1e6 if task.slice and (sums.append(task) or len(sums) == hung + 1) else 1,
        slots=9,
        jobs=40,
    )
    assert [task.reason for task in sums].count("backup") == 1
    assert ledger.seconds == pytest.approx(80 + (1 if hung else 2), abs=0.01)


@pytest.mark.parametrize(("result_bytes", "slices"), [(100, 1), (1_000_000, 1), (LARGE, 4), (50 * LARGE, WORKERS)])
def test_only_a_large_gradient_is_sliced(result_bytes, slices):
    ledger = run("uncoded", 1, lambda task: 1, result_bytes=result_bytes, jobs=2)
    assert (sum(bool(task.slice) for task in ledger.tasks), ledger.seconds) == (2 * slices, 4)


def with_one_straggler(reduce_seconds):
    """Seven shards take a second, and the last takes 1.5 s. `reduce_seconds` is given the slice."""

    def latency(task):
        if task.slice:
            return reduce_seconds(task.slice)
        return 1.5 if task.worker == WORKERS - 1 else 1

    return latency


@pytest.mark.parametrize(("early", "seconds"), [(False, 2.5), (True, 2)])
def test_idle_workers_reduce_while_the_last_shard_is_computed(early, seconds):
    latency = with_one_straggler(lambda reduce_slice: 1)
    ledger = run("hedged:shards=8,copies=1", 1, latency, result_bytes=LARGE, jobs=1, early=early)
    assert ledger.seconds == seconds
    assert len(ledger.published) == early


def test_an_early_call_that_gives_up_is_made_again_once_the_last_shard_is_in():
    latency = with_one_straggler(lambda reduce_slice: -0.1 if reduce_slice.is_early else 1)
    ledger = run("hedged:shards=8,copies=1", 1, latency, jobs=1, early=True)
    assert [ledger.started_at[task.id] for task in ledger.tasks if task.slice] == [1, 1.5]
    assert ledger.published == []


def test_an_early_call_that_hangs_is_backed_up():
    latency = with_one_straggler(lambda reduce_slice: 1e6 if reduce_slice.is_early else 1)
    ledger = run("hedged:shards=8,copies=1", 1, latency, jobs=1, early=True)
    assert [task.reason for task in ledger.tasks if task.slice] == ["first", "backup"]
    assert ledger.seconds < 10


def test_no_call_starts_early_if_the_straggler_would_have_no_slot_for_a_backup():
    latency = with_one_straggler(lambda reduce_slice: 1)
    ledger = run("hedged:shards=8,copies=1", 1, latency, result_bytes=50 * LARGE, jobs=1, early=True)
    assert [task.slice.is_early for task in ledger.tasks if task.slice] == [False] * WORKERS
