"""Whatever happens to the calls, every step is taken once, and halving stops the same models.

The ledger checks at each decode that every sample counts once.
"""

import math
from dataclasses import replace

from hypothesis import given, settings
from hypothesis import strategies as st

from sgc.coding.specs import FAMILIES, HedgedSpec, RoundSpec, SoloSpec
from sgc.scheduling.config import ReduceConfig, SchedulerConfig, split_evenly
from sgc.scheduling.instructions import (
    Cancel,
    CommitSegment,
    Decode,
    DownloadCheckpoint,
    Fetch,
    Prune,
    SegmentResult,
    Start,
)
from sgc.scheduling.scheduler import Scheduler
from sgc.scheduling.unit import Size, UnitPlan, units_of
from sgc_worker.train.progress import EvalSchedule, Progress
from tests.support.scripted import Ledger


@st.composite
def specs(draw):
    family = draw(st.sampled_from([*FAMILIES, "solo"]))
    workers = draw(st.integers(2, 8))
    burst = draw(st.integers(1, 2))
    if family == "solo":
        return SoloSpec(workers, draw(st.sampled_from([None, 1, 2])))
    if family == "hedged":
        return HedgedSpec(workers, draw(st.integers(1, 10)), draw(st.integers(1, workers)), 0.5)
    if family in ("uncoded", "gc"):
        return RoundSpec(family, workers, draw(st.integers(0, workers - 1)) if family == "gc" else 0)
    window = burst * draw(st.integers(1, 2)) + 1
    return RoundSpec(family, workers, draw(st.integers(family == "sr-sgc", workers)), burst, window)


RULES = st.builds(
    SchedulerConfig,
    batch_size=st.integers(1, 150),
    code=st.sampled_from(["groups", "cyclic"]),
    close=st.sampled_from(["paper", "early"]),
    mu=st.sampled_from([0.0, 1.0, 5.0]),
    max_amplification=st.sampled_from([0.7, 2.0, 500.0]),
    pairs=st.booleans(),
)


@st.composite
def sweeps(draw):
    """Return each model's steps, the rungs and the halving factor."""
    models = draw(st.integers(1, 6))
    if draw(st.booleans()):
        return split_evenly(draw(st.integers(1, 12)), models), (), None
    steps = draw(st.integers(2, 4))
    rungs = draw(st.sets(st.integers(1, steps - 1), min_size=1))
    return [steps] * models, tuple(sorted(rungs)), draw(st.sampled_from([1.5, 2, 3]))


def steps_after_halving(steps, rungs, factor, losses):
    """Halve by hand. `losses[k][model]` is the model's validation loss at rung k."""
    final = list(steps)
    alive = list(range(len(steps)))
    for number, rung in enumerate(rungs):
        alive.sort(key=losses[number].__getitem__)
        going_on = math.ceil(len(steps) / factor ** (number + 1))
        for model in alive[going_on:]:
            final[model] = rung
        alive = alive[:going_on]
    return final


class Chaos:
    """This fleet sends, drops, fails, repeats and reorders a scheduler's calls at random."""

    def __init__(self, config, steps, rungs, random):
        self.config = config
        self.random = random
        self.rungs = rungs
        self.losses = [random.sample(range(len(steps)), len(steps)) for _ in rungs]
        self.units = units_of(
            UnitPlan(
                steps=count,
                batch_size=config.batch_size,
                sample_seconds=0.01,
                size=Size(gradient=random.choice([100, 30_000_000])),
                eval_schedule=EvalSchedule(last=count if rungs else None, rungs=rungs),
            )
            for count in steps
        )
        self.ledger = Ledger(config.batch_size)
        self.solo_steps = []
        self.not_downloaded = set()
        self.now = 0.0

    def reduce_config(self, spec):
        workers = spec.workers + self.random.choice([0, 2])
        return self.random.choice([None, ReduceConfig(workers, starts_early=True)])

    def run(self, spec, later_specs):
        """Drive one scheduler to its end, and return its successor."""
        self.scheduler = Scheduler(spec, self.config, self.units, reduce_config=self.reduce_config(spec))
        self.unsent = []
        self.out = []
        self.ended = []
        self.fetching = []
        self.cancelled = set()
        for _ in range(100_000):
            for instruction in self.scheduler.advance(self.now):
                self.obey(instruction)
            if not spec.data_parallel:
                assert len(self.unsent) + len(self.out) <= spec.workers
            if self.scheduler.finished:
                return self.scheduler.successor
            waits_for_something = self.unsent or self.out or self.fetching or self.scheduler.deadline < math.inf
            assert waits_for_something, "the scheduler waits for nothing"
            self.now += self.random.choice([0, 0, 0.01, 0.1, 1])
            self.move(later_specs if spec.data_parallel else [])
        raise AssertionError("the scheduler does not finish")

    def obey(self, instruction):
        self.ledger.record(instruction)
        if isinstance(instruction, Start):
            self.unsent += instruction.tasks
        elif isinstance(instruction, Fetch):
            self.fetching.append(instruction.task)
        elif isinstance(instruction, Cancel):
            self.cancelled.update(task.id for task in instruction.tasks)
        elif isinstance(instruction, Decode):
            instruction.job.unit.progress.steps += 1
        elif isinstance(instruction, CommitSegment):
            self.commit(instruction.segment, instruction.segment_result)
        elif isinstance(instruction, DownloadCheckpoint):
            self.not_downloaded.discard(instruction.unit.index)
        elif isinstance(instruction, Prune):
            for unit in instruction.units:
                unit.progress.stopped = "halving"

    def commit(self, segment, result):
        assert segment.start == segment.unit.progress.steps, "a stale checkpoint"
        self.solo_steps += [(segment.model, step) for step in range(segment.start, result.progress.steps)]
        segment.unit.progress = replace(result.progress)
        if result.key:
            self.not_downloaded.add(segment.model)

    def move(self, later_specs):
        random = self.random
        move = random.random()
        if self.unsent and move < 0.6:
            task = self.take(self.unsent)
            if random.random() < (0.7 if task.id in self.cancelled else 0.1):
                self.ended.append(task)
                self.scheduler.ended(task, self.now, answered=False)  # It was never sent.
            else:
                self.out.append(task)
                self.scheduler.dispatched(task, self.now)
        elif self.out and move < 0.9:
            self.ended.append(self.take(self.out))
            self.end(self.ended[-1], answered=random.random() < 0.7)
        elif self.fetching and move < 0.95:
            self.scheduler.fetched(self.take(self.fetching), self.now, intact=random.random() < 0.8)
        elif self.ended and move < 0.98:
            self.end(random.choice(self.ended), answered=True)
        elif later_specs and not self.scheduler.successor:
            following = later_specs.pop()
            self.scheduler.switch(following, self.reduce_config(following))

    def take(self, tasks):
        return tasks.pop(self.random.randrange(len(tasks)))

    def end(self, task, *, answered):
        lost = []
        if task.slice and not task.slice.job.decodable:  # It started early, and can only give up or fail.
            self.scheduler.ended(task, self.now, answered=False)
            return
        if task.slice and not answered and self.random.random() < 0.3:
            lost = self.random.sample(list(task.slice.terms), min(2, len(task.slice.terms)))
            if task.id not in self.cancelled:
                self.ledger.lost.update(lost)
        results = [self.result_of(task.segments[0])] if task.segments and answered else None
        self.scheduler.ended(task, self.now, answered=answered, segment_results=results, compute_seconds=0.5, lost=lost)

    def result_of(self, segment):
        """A worker may return early, but not before its first step."""
        stop = self.random.randint(segment.start + segment.trains, segment.stop)
        reached = [losses for rung, losses in zip(self.rungs, self.losses, strict=True) if rung <= stop]
        ranks = tuple((losses[segment.model], 0.0) for losses in reached)
        return SegmentResult(Progress(steps=stop, scored=stop, ranks=ranks), "key" if segment.trains else None)


@settings(max_examples=600)
@given(st.lists(specs(), min_size=1, max_size=3), RULES, sweeps(), st.randoms(use_true_random=True))
def test_failed_lost_unsent_repeated_and_reordered_calls_across_switches(schemes, config, sweep, random):
    steps, rungs, factor = sweep
    chaos = Chaos(replace(config, halving=factor), steps, rungs, random)
    spec = schemes.pop()
    while spec:
        spec = chaos.run(spec, schemes)

    expected = steps_after_halving(steps, rungs, factor, chaos.losses)
    taken = sorted([*chaos.ledger.steps(), *chaos.solo_steps])
    assert taken == [(model, step) for model, count in enumerate(expected) for step in range(count)]
    assert not chaos.not_downloaded
