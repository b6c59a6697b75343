"""The scheduler under `solo`, against a scripted fleet that fails, stalls and returns early."""

import heapq
import itertools
import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sgc.coding.specs import SoloSpec
from sgc.scheduling.config import SchedulerConfig, SegmentConfig
from sgc.scheduling.instructions import Cancel, CommitSegment, DownloadCheckpoint, Prune, SegmentResult, Start
from sgc.scheduling.scheduler import Scheduler
from sgc.scheduling.unit import StackCost, StackPlan, UnitPlan, units_of
from sgc_worker.train.progress import EvalSchedule, Progress


def play(spec, unit_plans, answer, **rules):
    """`answer(task)` gives the call's seconds, and its progress, a list for a stack, or None.

    Returns each action with its time.
    """
    scheduler = Scheduler(spec, SchedulerConfig(batch_size=1, **rules), units_of(unit_plans))
    pending = []
    now = 0.0
    log = []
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
                each = progress if isinstance(progress, list) else [progress]
                results = progress and [SegmentResult(one, str(task.id)) for one in each]
                scheduler.ended(
                    task,
                    now,
                    answered=bool(progress),
                    segment_results=results,
                    compute_seconds=max(0, seconds - 0.5),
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
    unit_plans = [
        UnitPlan(
            steps=chance.choice([15, 40]), batch_size=1, sample_seconds=0.5, eval_schedule=EvalSchedule(rungs=rungs)
        )
        for _ in range(models)
    ]
    losses = [[chance.randrange(4) for _ in rungs] for _ in unit_plans]
    gives_up = [chance.choice([3, 5, 10, 99, 99, 99]) for _ in unit_plans]

    def answer(task):
        segment = task.segments[0]
        seconds = chance.choice([0.1, 1, 3, 500])
        steps = min(
            chance.choice([segment.stop, chance.randint(segment.start + 1, segment.stop)]), gives_up[segment.model]
        )
        stopped = "patience" if steps == gives_up[segment.model] else None
        ranks = tuple(
            (loss, 0) for loss, rung in zip(losses[segment.model], rungs, strict=True) if rung <= steps - bool(stopped)
        )
        return seconds, Progress(steps=steps, stopped=stopped, ranks=ranks) if chance.random() < 0.5 else None

    log = play(SoloSpec(workers), unit_plans, answer, halving=factor)
    expected = [min(unit_plan.steps, end) for unit_plan, end in zip(unit_plans, gives_up, strict=True)]
    going = range(models)
    for number, rung in enumerate(rungs):
        ranked = sorted((losses[model][number], model) for model in going if gives_up[model] > rung)
        going = [model for _, model in ranked[: math.ceil(models / factor ** (number + 1))]]
        for _, model in ranked[len(going) :]:
            expected[model] = rung
    reached = [0] * models
    for commit in only(CommitSegment, log):
        assert commit.segment.start == reached[commit.segment.model]
        reached[commit.segment.model] = commit.segment_result.progress.steps
    assert reached == expected
    halved = sorted(unit.index for halve in only(Prune, log) for unit in halve.units)
    assert halved == [
        model for model in range(models) if reached[model] < min(unit_plans[model].steps, gives_up[model])
    ]
    last = {
        action.segment.model if isinstance(action, CommitSegment) else action.unit.index: action
        for _, action in log
        if isinstance(action, CommitSegment | DownloadCheckpoint)
    }
    assert all(isinstance(action, DownloadCheckpoint) for action in last.values()), "every last state is fetched"


def steady(step_seconds):
    return lambda task: (0.5 + step_seconds * task.samples, Progress(steps=task.segments[0].stop))


def test_segments_follow_the_measured_speed_and_not_the_guess():
    log = play(SoloSpec(1), [UnitPlan(steps=20_000, batch_size=1, sample_seconds=1.0)], steady(0.01))
    first, *later = (0.01 * each.steps for each in only(CommitSegment, log))
    assert first < 2
    assert all(0.5 / 0.04 < seconds <= 30 for seconds in later)


def test_a_stuck_segment_is_backed_up_and_then_cancelled():
    def answer(task):
        return (1000, None) if task.id == 1 else steady(0.1)(task)

    log = play(SoloSpec(2), [UnitPlan(steps=10, batch_size=1, sample_seconds=0.1)], answer)
    assert [task.reason for start in only(Start, log) for task in start.tasks] == ["first", "backup"]
    assert [task.id for cancel in only(Cancel, log) for task in cancel.tasks] == [1]
    assert log[-1][0] < 10


def test_more_models_than_workers_take_turns():
    log = play(SoloSpec(2, steps=5), [UnitPlan(steps=15, batch_size=1)] * 5, steady(0.1))
    assert [task.segments[0].model for start in only(Start, log) for task in start.tasks] == [0, 1, 2, 3, 4] * 3


def test_an_unfinished_model_is_fetched_when_enough_is_at_stake():
    unit_plan = UnitPlan(steps=1000, batch_size=1, sample_seconds=1.0, checkpoint_bytes=100)
    log = play(
        SoloSpec(1, steps=10), [unit_plan], steady(1.0), segment_config=SegmentConfig(download_seconds_per_byte=2.0)
    )
    times = [0, *(time for time, action in log if isinstance(action, DownloadCheckpoint))]
    assert [later - earlier for earlier, later in itertools.pairwise(times)] == [210] * 5


@pytest.mark.parametrize("models", range(10, 18))
@pytest.mark.parametrize("steps", [600, 1000])
def test_queued_models_leave_no_long_tail(models, steps):
    log = play(SoloSpec(8), [UnitPlan(steps=steps, batch_size=1, sample_seconds=0.07)] * models, steady(0.07))
    assert log[-1][0] < 1.15 * models * steps * 0.07 / 8


@given(st.integers(), st.integers(3, 14), st.integers(1, 4))
def test_whatever_the_faults_a_stack_has_a_slot_for_each_model_that_has_come_so_far(seed, models, workers):
    chance = random.Random(seed)
    stacks = [StackPlan(model % 2, StackCost(1.5, 0.1)) for model in range(models)]
    unit_plans = [
        UnitPlan(steps=chance.choice([9, 30]), batch_size=1, sample_seconds=0.5, stack=stack) for stack in stacks
    ]
    ends = [min(unit_plan.steps, chance.choice([4, 12, 99, 99])) for unit_plan in unit_plans]

    def answer(task):
        first = task.segments[0]
        slots = [model for model in range(first.model % 2, models, 2) if ends[model] >= first.start]
        assert [unit.index for unit, _ in task.slots] == (slots if len(slots) >= 3 else [])
        if chance.random() < 0.4:
            return chance.choice([0.1, 500]), None
        last = chance.randint(first.start + 1, first.stop)
        if task.slots:  # A worker returns once fewer than three slots are left.
            last = min(last, sorted(ends[model] for model in slots)[-3] + 1)
        reached = {segment.model: min(last, segment.stop, ends[segment.model]) for segment in task.segments}
        stopped = {model: steps == ends[model] < unit_plans[model].steps for model, steps in reached.items()}
        return 1, [Progress(steps=reached[model], stopped="patience" if stopped[model] else None) for model in reached]

    reached = [0] * models
    for commit in only(CommitSegment, play(SoloSpec(workers), unit_plans, answer)):
        assert commit.segment.start == reached[commit.segment.model]
        reached[commit.segment.model] = commit.segment_result.progress.steps
    assert reached == ends
