import random

import pytest

from sgc.coding.specs import HedgedSpec
from sgc.scheduling.config import SchedulerConfig
from sgc.scheduling.events import Dispatched, Ended, Tick, drive
from sgc.scheduling.instructions import Cancel, Start
from sgc.scheduling.scheduler import Scheduler
from tests.support.scripted import all_steps, play, units

RULES = SchedulerConfig(batch_size=64)


@pytest.mark.parametrize(("workers", "shards", "copies"), [(1, 3, 1), (5, 4, 2), (12, 2, 3), (40, 4, 2)])
def test_abandoned_calls_count_against_the_limit(workers, shards, copies):
    generator = random.Random(0)
    most = []
    ledger = play(
        HedgedSpec(workers, shards, copies, 0.5),
        RULES,
        60,
        3,
        lambda task: generator.paretovariate(1.5),
        watch=lambda scheduler, ledger, pending: most.append(len(pending)),
    )
    assert max(most) <= workers
    assert max(most) >= min(workers, 3 * shards * copies)
    assert ledger.steps() == all_steps(60, 3)


def test_models_do_not_wait_for_each_other():
    ledger = play(HedgedSpec(8, 4, 1, 1.0), RULES, 20, 2, lambda task: 10 if task.shards[0].job.model else 1)
    assert [job.model for job, _ in ledger.decoded[:9]] == [0] * 9
    assert ledger.seconds == 100


def test_no_model_starves_when_slots_are_scarce():
    ledger = play(HedgedSpec(2, 4, 2), RULES, 30, 3, lambda task: 20 if task.shards[0].job.model == 0 else 1)
    assert {job.model for job, _ in ledger.decoded[:5]} == {0, 1, 2}


def test_a_shard_later_than_the_quantile_gets_a_backup():
    ledger = play(HedgedSpec(8, 4, 1, 0.9), RULES, 10, 1, lambda task: 100 if task.id == 33 else 1)
    assert [task.reason for task in ledger.tasks].count("backup") == 1
    assert ledger.seconds == pytest.approx(11, abs=0.01)


@pytest.mark.parametrize("outcome", ["unsent", "throttled"])
def test_a_copy_that_never_ran_does_not_lower_the_threshold_for_backups(outcome):
    """The winning calls take a second, and they are a third of all calls."""

    class Fleet:
        def __init__(self):
            self.time = 0.0
            self.events = []
            self.reasons = []

        def now(self):
            return self.time

        def apply(self, instruction):
            if isinstance(instruction, Start):
                self.reasons += [task.reason for task in instruction.tasks]
                first = instruction.tasks[0]
                self.events += [Dispatched([first], self.time), Ended(first, self.time + 1, "answered", 1)]
            elif isinstance(instruction, Cancel):
                ending = ("unsent", 0) if outcome == "unsent" else ("stopped", 0)
                billing = "ended" if outcome == "unsent" else "refused"
                self.events += [Ended(task, self.time, *ending, billing=billing) for task in instruction.tasks]

        def next_event(self, deadline):
            event = self.events.pop(0) if self.events[0].time <= deadline else Tick(deadline)
            self.time = event.time
            return event

    fleet = Fleet()
    list(drive(Scheduler(HedgedSpec(9, 1, 3, 0.5), RULES, units(RULES, 30, 1)), fleet))
    assert fleet.reasons == ["first", "copy", "copy"] * 30
