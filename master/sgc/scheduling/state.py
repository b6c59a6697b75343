"""`SchedulerState` holds what outlives a change of scheme: the steps left to do, and the calls in flight.

All of its fields are private, and only its own methods write them. Nothing outside `sgc.scheduling` may import it.
"""

import heapq
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from sgc.coding.layout import Layout
from sgc.scheduling import halving
from sgc.scheduling.config import ReduceConfig
from sgc.scheduling.instructions import (
    Cancel,
    Decode,
    Instruction,
    Job,
    Prune,
    Reason,
    Segment,
    Shard,
    Slice,
    Slots,
    Start,
    Task,
)
from sgc.scheduling.unit import Unit, units_by_call
from sgc_worker.train.progress import Progress, Stop
from sgc_worker.wire.protocol import FEWEST_STACKED


@dataclass(eq=False, kw_only=True)
class _Standing(Unit):
    """This is the scheduler's own copy of a unit, because the master applies a step later than it is decoded."""

    last_turn: int = 0
    stack: Sequence[Unit] = ()


class SchedulerState:
    """A unit has at most one job or segment open, so no gradient is ever stale.

    Each unit is ready, busy, waiting for its wave, waiting at a rung of successive halving, or retired.
    A unit that is due an evaluation stays busy until the evaluation is in.
    """

    def __init__(
        self, units: Sequence[Unit], halving_factor: float | None, *, first_round: int, tasks_issued: int
    ) -> None:
        self._standings = {
            unit: _Standing(index=unit.index, plan=unit.plan, progress=replace(unit.progress)) for unit in units
        }
        for stack in units_by_call(units):
            for unit in stack if stack[1:] else ():
                self._standings[unit].stack = stack
        # An attempt begins with the units that are behind, so that none starves when attempts are short.
        for turn, unit in enumerate(sorted(units, key=self.steps_of), -len(units)):
            self._standings[unit].last_turn = turn
        self._halving_factor = halving_factor
        self._rungs_decided: dict[halving.Contest, int] = {}
        self._wave = 0
        self._in_later_waves: list[Unit] = []

        self._ready: list[tuple[int, Unit]] = []
        """This heap holds each ready unit after its last turn, so that units take turns. No two turns are equal."""
        self._turn = 0
        self._busy = set(units)
        self._at_rung: set[Unit] = set()
        self._to_evaluate: deque[Unit] = deque()
        self._retired: deque[Unit] = deque()

        self._dispatched_at: dict[int, float | None] = {}
        """Every call in flight has an entry, by task id. A cancelled call keeps its entry until it ends."""
        self._abandoned: set[int] = set()
        """Rounds have abandoned these calls. As in the paper, nothing waits for their slots."""
        self._tasks_issued = tasks_issued
        self._next_round = first_round

        self._reduce_config: ReduceConfig | None = None
        self._to_reduce: deque[Job] = deque()
        self._resume_after_reduce: set[Unit] = set()
        """These units will take another step once their gradient is reduced."""
        self._reduce_calls_out = 0
        self._reduce_calls_queued = 0

        self._instructions: list[Instruction] = []
        self._starting: list[Task] = []
        self._paused = False
        self._halted = False

        for unit, standing in self._standings.items():
            # A stack's next call begins with the evaluations that are due, so its units stay together.
            stays_in_stack = standing.stack and self.steps_of(unit) < self.step_limit(unit)
            self._release(unit, needs_evaluation=unit.needs_evaluation and not stays_in_stack)

    # The run as a whole

    @property
    def finished(self) -> bool:
        return not self._busy and (self._halted or not self._ready)

    @property
    def can_change_scheme(self) -> bool:
        """Tell whether a pause has taken effect, with steps still left to do."""
        return self._paused and not self._busy and not self.finished

    def pause(self) -> None:
        """Open no more work until `begin_scheme` is called."""
        self._paused = True

    def begin_scheme(self, reduce_config: ReduceConfig | None) -> None:
        self._paused = False
        self._reduce_config = reduce_config

    def halt(self) -> None:
        """Open no more work, and finish once the open work is done."""
        self._halted = True

    def give_up(self) -> None:
        """Finish at once, and leave the open work undone."""
        self._halted = True
        self._busy.clear()

    def emit(self, instruction: Instruction) -> None:
        self._instructions.append(instruction)

    def take_instructions(self) -> list[Instruction]:
        instructions = self._instructions
        self._instructions = []
        return instructions

    def number_round(self, *, has_calls: bool) -> int:
        """Return the next round's number. A round with no calls does not use its number up."""
        number = self._next_round
        if has_calls:
            self._next_round += 1
        return number

    # Units

    @property
    def unit_count(self) -> int:
        return len(self._standings)

    def steps_of(self, unit: Unit) -> int:
        return self._standings[unit].progress.steps

    @property
    def ready_units(self) -> int:
        """Count the units that could open a job or a segment now."""
        if self._paused or self._halted:
            return 0
        return len(self._ready)

    @property
    def has_evaluations_due(self) -> bool:
        return bool(self._to_evaluate)

    def step_limit(self, unit: Unit) -> int:
        """Return the step at which the unit ends, or must wait at a rung."""
        plan = unit.plan
        rung = self._rungs_decided.get(plan.contest, 0)
        return min([plan.steps, *plan.eval_schedule.rungs[rung : rung + 1]])

    @property
    def next_unit(self) -> Unit:
        return self._ready[0][1]

    def take_next_unit(self) -> Unit:
        _, unit = heapq.heappop(self._ready)
        self._begin_turn(unit)
        return unit

    def take_next_stack(self) -> tuple[list[Unit], Slots]:
        """Take the next unit and the ready units of its stack. Return them, the one furthest behind first.

        Of those that are equally far behind, the one with the most steps left comes first.
        Also return the stack's slots. A stack that has too few is split up for good.
        """
        stack = self._standings[self.next_unit].stack
        if not stack:
            return [self.take_next_unit()], []
        ready = {unit for _, unit in self._ready}
        units = sorted(
            filter(ready.__contains__, stack), key=lambda unit: (self.steps_of(unit), -self.step_limit(unit))
        )
        slots = [(unit, self.steps_of(unit)) for unit in stack if self.steps_of(unit) >= self.steps_of(units[0])]
        if len(slots) < FEWEST_STACKED:
            self._forget_stack(units[0])
            return [self.take_next_unit()], []
        self._ready = sorted(entry for entry in self._ready if self._standings[entry[1]].stack is not stack)
        for unit in units:
            self._begin_turn(unit)
        return units, slots

    def split_stack(self, units: Sequence[Unit]) -> None:
        """These busy units of one stack have taken no step, and train alone from now on."""
        self._forget_stack(units[0])
        for unit in units:
            self._release(unit, needs_evaluation=False)

    def take_unit_to_evaluate(self) -> Unit:
        return self._to_evaluate.popleft()

    def take_retired_units(self) -> Iterator[Unit]:
        while self._retired:
            yield self._retired.popleft()

    def stop_unit(self, unit: Unit, reason: Stop) -> None:
        progress = self._standings[unit].progress
        progress.stopped = progress.stopped or reason
        if unit not in self._busy:
            self._ready = sorted(entry for entry in self._ready if entry[1] != unit)
            self._at_rung.discard(unit)
            self._move_on_if_idle()

    def add_step(self, unit: Unit, batch_size: int) -> None:
        unit.plan = replace(unit.plan, steps=self.steps_of(unit) + 1, batch_size=batch_size)
        self._place(unit)

    def commit_segment(self, unit: Unit, progress: Progress) -> None:
        standing = self._standings[unit]
        standing.progress = replace(progress, stopped=progress.stopped or standing.progress.stopped)
        self._release(unit, needs_evaluation=False)

    # Jobs

    def open_job(self, layout_of: Callable[[int], Layout], now: float) -> Job | None:
        """Open the next unit's next job. `layout_of` takes a batch size."""
        if not self.ready_units:
            return None
        unit = self.take_next_unit()
        layout = layout_of(unit.plan.batch_size)
        slices = 0
        if self._reduce_config:
            slices = self._reduce_config.slices(unit.plan.size.gradient, len(layout.chunks))
        return Job(unit, self.steps_of(unit), layout, now, slices)

    def complete_job(self, job: Job, now: float) -> None:
        """Take a job that has all its partial gradients, and queue it for reducing or decode it."""
        if not job.slices:
            self.decode_job(job, now)
            return
        self.queue_for_reducing(job)
        if job.step + 1 < self.step_limit(job.unit):
            self._resume_after_reduce.add(job.unit)

    def decode_job(self, job: Job, now: float) -> None:
        self.emit(Decode(job, now))
        self._resume_after_reduce.discard(job.unit)
        step = job.step + 1
        self._standings[job.unit].progress.steps = step
        self._release(job.unit, needs_evaluation=job.unit.plan.eval_schedule.is_due(step))

    # Reducing in the fleet

    @property
    def reduce_config(self) -> ReduceConfig | None:
        return self._reduce_config

    @property
    def waits_for_reduce(self) -> bool:
        """Tell whether no job can open until some gradient has been reduced."""
        return bool(self._resume_after_reduce) and not (self._ready or self._paused or self._halted)

    @property
    def slots_for_reducing(self) -> int:
        if self._reduce_config is None:
            return 0
        return self._reduce_config.workers - self.calls_in_flight + len(self._abandoned)

    @property
    def slots_for_round(self) -> float:
        """Count the calls that a round may start now. Only calls that reduce can hold a round back."""
        queued = self._reduce_calls_queued + sum(job.slices for job in self._to_reduce)
        if self._reduce_config and (queued or self._reduce_calls_out):
            return self.slots_for_reducing - queued
        return math.inf

    def queue_for_reducing(self, job: Job) -> None:
        """A job that is queued before it has all its partial gradients is queued again once it has them."""
        if job not in self._to_reduce:
            self._to_reduce.append(job)

    def take_jobs_to_reduce(self) -> Iterator[Job]:
        while self._to_reduce:
            yield self._to_reduce.popleft()

    def count_reduce_calls(self, *, out: int, queued: int) -> None:
        self._reduce_calls_out = out
        self._reduce_calls_queued = queued

    # Calls

    @property
    def calls_in_flight(self) -> int:
        return len(self._dispatched_at)

    def start_task(
        self,
        reason: Reason,
        *,
        shards: Sequence[Shard] = (),
        round_number: int | None = None,
        segments: Sequence[Segment] = (),
        slots: Slots = (),
        reduce_slice: Slice | None = None,
    ) -> Task:
        """Emit a new task. Tasks that start one after another share a `Start`."""
        if segments:
            samples = sum((each.stop - each.start) * each.unit.plan.batch_size for each in segments)
        else:
            samples = sum([job.layout.samples[layer][worker] for job, layer, worker in shards])
        self._tasks_issued += 1
        task = Task(self._tasks_issued, shards, samples, reason, round_number, segments, slots, reduce_slice)
        self._dispatched_at[task.id] = None

        if not (self._instructions and isinstance(self._instructions[-1], Start)):
            self._starting = []
            self.emit(Start(self._starting))
        self._starting.append(task)
        return task

    def mark_dispatched(self, task: Task, now: float) -> bool:
        """Record a call's dispatch. Return False if that is known already, or the call has ended."""
        if self._dispatched_at.get(task.id, now) is not None:
            return False
        self._dispatched_at[task.id] = now
        return True

    def end_task(self, task: Task, now: float) -> float | None:
        """Free a dispatched call's slot and return its duration, or None if it has ended before."""
        dispatched_at = self._dispatched_at.pop(task.id, None)
        if dispatched_at is None:
            return None
        self._abandoned.discard(task.id)
        return now - dispatched_at

    def abandon(self, tasks: Sequence[Task]) -> None:
        """Cancel the calls that a round leaves behind."""
        self.emit(Cancel(tasks))
        self._abandoned.update(task.id for task in tasks)

    def _begin_turn(self, unit: Unit) -> None:
        self._standings[unit].last_turn = self._turn
        self._turn += 1
        self._busy.add(unit)

    def _forget_stack(self, unit: Unit) -> None:
        for member in self._standings[unit].stack:
            self._standings[member].stack = ()

    def _release(self, unit: Unit, *, needs_evaluation: bool) -> None:
        if needs_evaluation and not self._standings[unit].progress.stopped:
            self._to_evaluate.append(unit)
            return
        self._busy.discard(unit)
        self._place(unit)
        self._move_on_if_idle()

    def _place(self, unit: Unit) -> None:
        if self._standings[unit].progress.stopped or self.steps_of(unit) >= unit.plan.steps:
            self._retired.append(unit)
        elif unit.plan.wave > self._wave:
            self._in_later_waves.append(unit)
        elif self.steps_of(unit) >= self.step_limit(unit):
            self._at_rung.add(unit)
        else:
            heapq.heappush(self._ready, (self._standings[unit].last_turn, unit))

    def _move_on_if_idle(self) -> None:
        """Once no unit can take a step, decide the rung. Once none is left at a rung, begin the next wave."""
        while not (self._busy or self._ready):
            if self._at_rung and self._halving_factor:
                self._decide_rung(self._halving_factor)
            if self._ready or self._at_rung or not self._in_later_waves:
                return
            waiting = self._in_later_waves
            self._in_later_waves = []
            self._wave = min(unit.plan.wave for unit in waiting)
            for unit in waiting:
                self._place(unit)

    def _decide_rung(self, factor: float) -> None:
        self._rungs_decided, losers = halving.decide_for(self._standings.values(), factor)
        waiting = sorted(self._at_rung, key=lambda unit: unit.index)
        self._at_rung = set()
        pruned = [unit for unit in waiting if self._standings[unit] in losers]
        for unit in pruned:
            self._standings[unit].progress.stopped = "halving"
        if pruned:
            self.emit(Prune(pruned))
        for unit in waiting:
            self._place(unit)
