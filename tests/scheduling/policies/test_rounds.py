import pytest

from sgc.coding.specs import RoundSpec
from sgc.scheduling.config import SchedulerConfig
from sgc.scheduling.instructions import Cancel, Decode, RoundEnded
from sgc.scheduling.scheduler import Scheduler
from tests.support.scripted import SLOW, following, play, units


def rules(close, **more):
    return SchedulerConfig(batch_size=64, close=close, **more)


def test_the_paper_rule_cuts_off_at_one_plus_mu_times_the_fastest():
    ledger = play(RoundSpec("gc", 4, 1), rules("paper", mu=0.5), 1, 1, following([{3}]))
    assert ledger.seconds == 1.5
    assert ledger.rounds[0].stragglers == [3]
    assert not ledger.rounds[0].waited


def test_the_paper_rule_waits_for_everyone_when_the_pattern_does_not_fit():
    ledger = play(RoundSpec("gc", 4, 1), rules("paper"), 1, 1, following([{0, 3}]))
    assert ledger.seconds == SLOW
    assert ledger.rounds[0].waited


def test_the_early_rule_never_waits_for_a_result_that_nothing_needs():
    ledger = play(RoundSpec("gc", 4, 1), rules("early"), 1, 1, following([{0, 3}]))
    assert (ledger.seconds, ledger.rounds[0].stragglers) == (1, [])


def test_failures_that_nothing_needs_do_not_delay_a_backup():
    latencies = {1: 1, 2: -1, 3: -1, 4: -1, 5: SLOW, 6: SLOW, 7: SLOW, 8: SLOW}
    assert play(RoundSpec("gc", 8, 3), rules("early"), 1, 1, lambda task: latencies.get(task.id, 1)).seconds == 3


def test_the_early_rule_backs_up_a_task_that_holds_the_round_open():
    ledger = play(RoundSpec("uncoded", 4), rules("early"), 1, 1, lambda task: SLOW if task.id == 2 else 1)
    assert ledger.seconds == 3
    assert [(task.worker, task.reason) for task in ledger.tasks[4:]] == [(1, "backup")]


@pytest.mark.parametrize("close", ["paper", "early"])
def test_a_failed_call_is_made_again_only_if_it_is_needed(close):
    def first_call_fails(task):
        return -0.1 if task.id == 1 else 1

    assert len(play(RoundSpec("gc", 4, 1), rules(close), 1, 1, first_call_fails).tasks) == 4
    assert len(play(RoundSpec("uncoded", 4), rules(close), 1, 1, first_call_fails).tasks) == 5


def test_a_slow_dispatch_makes_no_stragglers_and_is_reported_apart():
    scheduler = Scheduler(RoundSpec("gc", 3, 1), rules("paper"), units(rules("paper"), 1, 1))
    (start,) = scheduler.advance(0)
    for task, time in zip(start.tasks, (0, 5, 10), strict=True):
        scheduler.dispatched(task, time)
        if time < 10:
            scheduler.ended(task, time + 1, answered=True)
        assert scheduler.advance(time + 1.5) == [] or time < 10
    assert scheduler.deadline == 12
    cancel, decode, ended = scheduler.advance(12)
    assert (type(cancel), type(decode), type(ended)) == (Cancel, Decode, RoundEnded)
    assert (cancel.tasks, ended.dispatch_seconds) == ([start.tasks[2]], 10)


def test_a_worker_with_no_samples_is_not_called():
    assert len(play(RoundSpec("uncoded", 100), rules("early"), 1, 1, lambda task: 1).tasks) == 64
