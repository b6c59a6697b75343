"""`SchedulerState` holds what outlives a change of scheme: the steps left to do, and the calls in flight.

All of its fields are private, and only its own methods write them. Nothing outside `sgc.scheduling` may import it.
"""

import heapq
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from sgc.coding.layout import Layout
from sgc.scheduling import halving
from sgc.scheduling.config import ModelPlan, ReduceConfig, models_by_call
from sgc.scheduling.instructions import (
    Cancel,
    Decode,
    Instruction,
    Job,
    Prune,
    Reason,
    SegmentCall,
    Shard,
    Slice,
    Start,
    Task,
)
from sgc_worker.train.progress import Progress
from sgc_worker.wire.protocol import FEWEST_STACKED


class SchedulerState:
    """A model has at most one job or segment open, so no gradient is ever stale.

    Each model is ready, busy, waiting for its wave, waiting at a rung of successive halving, or retired.
    A model that is due an evaluation stays busy until the evaluation is in.
    """

    def __init__(
        self,
        model_plans: Sequence[ModelPlan],
        progress: Sequence[Progress],
        halving_factor: float | None,
        *,
        first_round: int,
        tasks_issued: int,
    ) -> None:
        self._plans = list(model_plans)
        self._steps = [model_progress.steps for model_progress in progress]
        self._stopped = {model for model, model_progress in enumerate(progress) if model_progress.stopped}

        self._stacks = {model: models for models in models_by_call(model_plans) if models[1:] for model in models}

        self._halving_factor = halving_factor
        self._progress = [replace(model_progress) for model_progress in progress]
        """Only the scores in these count. Steps and stops have their own fields."""
        self._rungs_decided: dict[halving.Contest, int] = {}
        self._wave = 0
        self._in_later_waves: list[int] = []

        self._ready: list[tuple[int, int]] = []
        """This heap holds each ready model's last turn and its index, so that models take turns."""
        behind_first = sorted(range(len(model_plans)), key=self._steps.__getitem__)
        self._last_turns = {model: place - len(model_plans) for place, model in enumerate(behind_first)}
        """An attempt begins with the models that are behind, so that none starves when attempts are short."""
        self._turn = 0
        self._busy = set(range(len(model_plans)))
        self._at_rung: set[int] = set()
        self._to_evaluate: deque[int] = deque()
        self._retired: deque[int] = deque()

        self._dispatched_at: dict[int, float | None] = {}
        """Every call in flight has an entry, by task id. A cancelled call keeps its entry until it ends."""
        self._abandoned: set[int] = set()
        """Rounds have abandoned these calls. As in the paper, nothing waits for their slots."""
        self._tasks_issued = tasks_issued
        self._next_round = first_round

        self._reduce_config: ReduceConfig | None = None
        self._to_reduce: deque[Job] = deque()
        self._resume_after_reduce: set[int] = set()
        """These models will take another step once their gradient is reduced."""
        self._reduce_calls_out = 0
        self._reduce_calls_queued = 0

        self._instructions: list[Instruction] = []
        self._starting: list[Task] = []
        self._paused = False
        self._halted = False

        for model, (plan, model_progress) in enumerate(zip(model_plans, progress, strict=True)):
            # A stack's next call begins with the evaluations that are due, so its models stay together.
            stays_in_stack = model in self._stacks and self._steps[model] < self.step_limit(model)
            is_due = model_progress.needs_evaluation(plan.eval_schedule)
            self._release(model, needs_evaluation=is_due and not stays_in_stack)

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

    # Models

    @property
    def model_plans(self) -> Sequence[ModelPlan]:
        return self._plans

    @property
    def steps(self) -> Sequence[int]:
        return self._steps

    @property
    def ready_models(self) -> int:
        """Count the models that could open a job or a segment now."""
        if self._paused or self._halted:
            return 0
        return len(self._ready)

    @property
    def next_model(self) -> int:
        """Return the ready model whose last turn was longest ago."""
        return self._ready[0][1]

    @property
    def has_evaluations_due(self) -> bool:
        return bool(self._to_evaluate)

    def step_limit(self, model: int) -> int:
        """Return the step at which the model ends, or must wait at a rung."""
        plan = self._plans[model]
        rung = self._rungs_decided.get(plan.contest, 0)
        return min([plan.steps, *plan.eval_schedule.rungs[rung : rung + 1]])

    def take_next_model(self) -> int:
        _, model = heapq.heappop(self._ready)
        self._begin_turn(model)
        return model

    def take_next_stack(self) -> tuple[list[int], list[tuple[int, int]]]:
        """Take the next model and the ready models of its stack. Return them, the one furthest behind first.

        Of those that are equally far behind, the one with the most steps left comes first.
        Also return the stack's slots, as `SegmentCall` has them. A stack that has too few is split up for good.
        """
        stack = self._stacks.get(self.next_model)
        if stack is None:
            return [self.take_next_model()], []
        ready = {model for _, model in self._ready}
        models = sorted(
            ready.intersection(stack), key=lambda model: (self._steps[model], -self.step_limit(model), model)
        )
        slots = [(model, self._steps[model]) for model in stack if self._steps[model] >= self._steps[models[0]]]
        if len(slots) < FEWEST_STACKED:
            self._forget_stack(self.next_model)
            return [self.take_next_model()], []
        self._ready = sorted(entry for entry in self._ready if self._stacks.get(entry[1]) is not stack)
        for model in models:
            self._begin_turn(model)
        return models, slots

    def split_stack(self, models: Sequence[int]) -> None:
        """These busy models of one stack have taken no step, and train alone from now on."""
        self._forget_stack(models[0])
        for model in models:
            self._release(model, needs_evaluation=False)

    def take_model_to_evaluate(self) -> int:
        return self._to_evaluate.popleft()

    def take_retired_models(self) -> Iterator[int]:
        while self._retired:
            yield self._retired.popleft()

    def stop_model(self, model: int) -> None:
        self._stopped.add(model)
        if model not in self._busy:
            self._ready = sorted(entry for entry in self._ready if entry[1] != model)
            self._at_rung.discard(model)
            self._move_on_if_idle()

    def add_step(self, model: int, batch_size: int) -> None:
        self._plans[model] = replace(self._plans[model], steps=self._steps[model] + 1, batch_size=batch_size)
        self._place(model)

    def commit_segment(self, model: int, progress: Progress) -> None:
        self._steps[model] = progress.steps
        self._progress[model] = replace(progress)
        if progress.stopped:
            self._stopped.add(model)
        self._release(model, needs_evaluation=False)

    # Jobs

    def open_job(self, layout_of: Callable[[int], Layout], now: float) -> Job | None:
        """Open the next model's next job. `layout_of` takes a batch size."""
        if not self.ready_models:
            return None
        model = self.take_next_model()
        layout = layout_of(self._plans[model].batch_size)
        slices = 0
        if self._reduce_config:
            slices = self._reduce_config.slices(model, len(layout.chunks))
        return Job(model, self._steps[model], layout, now, slices)

    def complete_job(self, job: Job, now: float) -> None:
        """Take a job that has all its partial gradients, and queue it for reducing or decode it."""
        if not job.slices:
            self.decode_job(job, now)
            return
        self.queue_for_reducing(job)
        if job.step + 1 < self.step_limit(job.model):
            self._resume_after_reduce.add(job.model)

    def decode_job(self, job: Job, now: float) -> None:
        self.emit(Decode(job, now))
        self._resume_after_reduce.discard(job.model)
        step = job.step + 1
        self._steps[job.model] = step
        self._release(job.model, needs_evaluation=self._plans[job.model].eval_schedule.is_due(step))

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
        segment_call: SegmentCall | None = None,
        reduce_slice: Slice | None = None,
    ) -> Task:
        """Emit a new task. Tasks that start one after another share a `Start`."""
        if segment_call:
            samples = sum(
                (each.stop - each.start) * self._plans[each.model].batch_size for each in segment_call.segments
            )
        else:
            samples = sum([job.layout.samples[layer][worker] for job, layer, worker in shards])
        self._tasks_issued += 1
        task = Task(self._tasks_issued, shards, samples, reason, round_number, segment_call, reduce_slice)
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

    def _begin_turn(self, model: int) -> None:
        self._last_turns[model] = self._turn
        self._turn += 1
        self._busy.add(model)

    def _forget_stack(self, model: int) -> None:
        for member in self._stacks[model]:
            del self._stacks[member]

    def _release(self, model: int, *, needs_evaluation: bool) -> None:
        if needs_evaluation and model not in self._stopped:
            self._to_evaluate.append(model)
            return
        self._busy.discard(model)
        self._place(model)
        self._move_on_if_idle()

    def _place(self, model: int) -> None:
        if model in self._stopped or self._steps[model] >= self._plans[model].steps:
            self._retired.append(model)
        elif self._plans[model].wave > self._wave:
            self._in_later_waves.append(model)
        elif self._steps[model] >= self.step_limit(model):
            self._at_rung.add(model)
        else:
            heapq.heappush(self._ready, (self._last_turns[model], model))

    def _move_on_if_idle(self) -> None:
        """Once no model can take a step, decide the rung. Once none is left at a rung, begin the next wave."""
        while not (self._busy or self._ready):
            if self._at_rung and self._halving_factor:
                self._decide_rung(self._halving_factor)
            if self._ready or self._at_rung or not self._in_later_waves:
                return
            waiting = self._in_later_waves
            self._in_later_waves = []
            self._wave = min(self._plans[model].wave for model in waiting)
            for model in waiting:
                self._place(model)

    def _decide_rung(self, factor: float) -> None:
        self._rungs_decided, losers = halving.decide_for_plans(self._progress, self._plans, self._stopped, factor)
        waiting = sorted(self._at_rung)
        self._at_rung = set()
        pruned = [model for model in waiting if model in losers]
        if pruned:
            self._stopped.update(pruned)
            self.emit(Prune(pruned))
        for model in waiting:
            self._place(model)
