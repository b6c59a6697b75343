"""The scheduler under `solo`, against a scripted fleet that fails, stalls and hands in early."""

import heapq
import itertools
import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sgc.coding.specs import SoloSpec
from sgc.scheduling.actions import Cancel, Halve, Handed, HandIn, Keep, Start
from sgc.scheduling.courses import Course, Pace
from sgc.scheduling.scheduler import Rules, Scheduler
from sgc_worker.progress import Progress, Scoring


def play(spec, courses, answer, **rules):
    """`answer(task)` gives the call's seconds, and its progress or None. Returns each action with its time."""
    scheduler, pending, now, log = Scheduler(spec, Rules(batch_size=1, **rules), courses), [], 0.0, []
    while True:
        for action in scheduler.advance(now):
            log.append((now, action))
            for task in action.tasks if isinstance(action, Start) else ():
                scheduler.dispatched(task, now)
                seconds, progress = answer(task)
                heapq.heappush(pending, (now + seconds, task.id, task, seconds, progress))
        assert len(pending) <= spec.workers
        if scheduler.finished:
            return log
        if pending and pending[0][0] <= scheduler.deadline:
            now, _, task, seconds, progress = heapq.heappop(pending)
            for _ in range(2):
                handed = progress and Handed(progress, str(task.id))
                scheduler.ended(
                    task, now, answered=bool(progress), handed=handed, compute_seconds=max(0, seconds - 0.5)
                )
        else:
            now = scheduler.deadline
            assert now < math.inf, "the scheduler waits for nothing"


def only(kind, log):
    return [action for _, action in log if isinstance(action, kind)]


@given(st.integers(), st.integers(1, 12), st.integers(1, 5), st.sampled_from([None, 2, 3]))
def test_whatever_the_faults_each_step_is_taken_once_and_the_same_models_stop(seed, models, workers, factor):
    chance = random.Random(seed)
    rungs = (5, 15) if factor else ()
    courses = [
        Course(steps=chance.choice([15, 40]), batch_size=1, sample_seconds=0.5, scoring=Scoring(rungs=rungs))
        for _ in range(models)
    ]
    losses = [[chance.randrange(4) for _ in rungs] for _ in courses]
    gives_up = [chance.choice([3, 5, 10, 99, 99, 99]) for _ in courses]

    def answer(task):
        leg, seconds = task.leg, chance.choice([0.1, 1, 3, 500])
        steps = min(chance.choice([leg.stop, chance.randint(leg.start + 1, leg.stop)]), gives_up[leg.model])
        stopped = "patience" if steps == gives_up[leg.model] else None
        ranks = tuple(
            (loss, 0) for loss, rung in zip(losses[leg.model], rungs, strict=True) if rung <= steps - bool(stopped)
        )
        return seconds, Progress(steps=steps, stopped=stopped, ranks=ranks) if chance.random() < 0.5 else None

    log = play(SoloSpec(workers), courses, answer, halving=factor)
    expected, going = [min(course.steps, end) for course, end in zip(courses, gives_up, strict=True)], range(models)
    for number, rung in enumerate(rungs):
        ranked = sorted((losses[model][number], model) for model in going if gives_up[model] > rung)
        going = [model for _, model in ranked[: math.ceil(models / factor ** (number + 1))]]
        for _, model in ranked[len(going) :]:
            expected[model] = rung
    reached = [0] * models
    for hand_in in only(HandIn, log):
        assert hand_in.leg.start == reached[hand_in.leg.model]
        reached[hand_in.leg.model] = hand_in.handed.progress.steps
    assert reached == expected
    halved = sorted(model for halve in only(Halve, log) for model in halve.models)
    assert halved == [model for model in range(models) if reached[model] < min(courses[model].steps, gives_up[model])]
    last = {
        action.leg.model if isinstance(action, HandIn) else action.model: action
        for _, action in log
        if isinstance(action, HandIn | Keep)
    }
    assert all(isinstance(action, Keep) for action in last.values()), "every last state is fetched"


def steady(step_seconds):
    return lambda task: (0.5 + step_seconds * task.samples, Progress(steps=task.leg.stop))


def test_legs_follow_the_measured_speed_and_not_the_guess():
    log = play(SoloSpec(1), [Course(steps=20_000, batch_size=1, sample_seconds=1.0)], steady(0.01))
    first, *later = (0.01 * each.steps for each in only(HandIn, log))
    assert first < 2
    assert all(0.5 / 0.04 < seconds <= 30 for seconds in later)


def test_a_stuck_leg_is_backed_up_and_then_cancelled():
    def answer(task):
        return (1000, None) if task.id == 1 else steady(0.1)(task)

    log = play(SoloSpec(2), [Course(steps=10, batch_size=1, sample_seconds=0.1)], answer)
    assert [task.reason for start in only(Start, log) for task in start.tasks] == ["first", "backup"]
    assert [task.id for cancel in only(Cancel, log) for task in cancel.tasks] == [1]
    assert log[-1][0] < 10


def test_more_models_than_workers_take_turns():
    log = play(SoloSpec(2, steps=5), [Course(steps=15, batch_size=1)] * 5, steady(0.1))
    assert [task.leg.model for start in only(Start, log) for task in start.tasks] == [0, 1, 2, 3, 4] * 3


def test_an_unfinished_model_is_fetched_when_enough_is_at_stake():
    course = Course(steps=1000, batch_size=1, sample_seconds=1.0, state_bytes=100)
    log = play(SoloSpec(1, steps=10), [course], steady(1.0), pace=Pace(keep_seconds_a_byte=2.0))
    times = [0, *(time for time, action in log if isinstance(action, Keep))]
    assert [later - earlier for earlier, later in itertools.pairwise(times)] == [210] * 5


@pytest.mark.parametrize("models", range(10, 18))
@pytest.mark.parametrize("steps", [600, 1000])
def test_queued_models_leave_no_long_tail(models, steps):
    log = play(SoloSpec(8), [Course(steps=steps, batch_size=1, sample_seconds=0.07)] * models, steady(0.07))
    assert log[-1][0] < 1.15 * models * steps * 0.07 / 8
