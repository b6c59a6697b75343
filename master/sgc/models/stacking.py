"""`plan_stacks` decides which models train together under `solo`.

Models can share a stack if they differ only in their seeds, their rows, and their settings for the optimizer,
the length and early stopping. They are stacked if that saves enough, is known to be safe, and times faster.
Larger stacks compute less in all, but leave more workers idle.
Their sizes follow from counted operations and from no timing, so one command always gives the same sizes.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from sgc.activity import tracked
from sgc.config.settings import RunSettings
from sgc.estimates.workload import Objective
from sgc.models.checks import stackability
from sgc.models.checks.profiling import count_step
from sgc.models.definition import ModelDefinition
from sgc.planning.unit_plans import ModelStats
from sgc.scheduling.config import ModelPlan, StackCost, StackPlan
from sgc_worker.stacking.stacked_model import StackedModel
from sgc_worker.train.trainer import Trainer
from sgc_worker.usercode.user_errors import USER_ERRORS, Failure
from sgc_worker.wire.protocol import FEWEST_STACKED

_START_SECONDS = 10.0
"""A run takes about this long before its first step, whatever its stacks are."""
_AS_FAST = 1.1
LEAST_SAVED_SHARE = 0.1
"""The counts are rough, so a stack must promise to save this share of its models' time."""
_USUAL_LIMIT = 32
_LEAST_SAVED_SECONDS = 1.0
"""By default, a smaller saving is not worth the checks."""
_STACK_BYTES = 2**28
_COPIES_OF_A_CHECKPOINT = 4
_REQUEST_BYTES = 2**21
_FEWEST_UNDER_TPE = 4
_UNCOUNTED_STEP_SECONDS = 0.005
"""A model that cannot be stacked is assumed to take this long. It only keeps a worker busy."""


class Group(NamedTuple):
    """The models of a group can share a stack. Each is given with the seconds that it would train for alone."""

    seconds: dict[int, float]
    cost: StackCost
    largest_stack: int

    def divided(self, size: int) -> list[list[int]]:
        """Return stacks of at most this size. A model that they would not speed up stands alone.

        Neighbours go to different stacks. They have similar settings, so halving would stop them together.
        """
        models = list(self.seconds)
        count = math.ceil(len(models) / min(size, self.largest_stack))
        stacks = []
        for stack in (models[first::count] for first in range(count)):
            if self.seconds_of(stack) <= (1 - LEAST_SAVED_SHARE) * sum(self.seconds[model] for model in stack):
                stacks.append(stack)
            else:
                stacks += [[model] for model in stack]
        return stacks

    def seconds_of(self, stack: Sequence[int]) -> float:
        """A stack gets narrower whenever one of its models ends."""
        lengths = sorted(self.seconds[model] for model in stack)
        if len(lengths) < FEWEST_STACKED:
            return sum(lengths)
        stretches = (later - earlier for earlier, later in zip([0.0, *lengths], lengths, strict=False))
        return sum(seconds * self.cost.in_single_steps(len(lengths) - ended) for ended, seconds in enumerate(stretches))


def best_size(groups: Sequence[Group], other_seconds: Sequence[float], workers: int, objective: Objective) -> int:
    """Return the size that computes least. For the objective `time`, it must be nearly as fast as the fastest.

    `other_seconds` belong to the models that are in no group.
    """
    sizes = range(1, max(group.largest_stack for group in groups) + 1)
    calls = {size: [group.seconds_of(stack) for group in groups for stack in group.divided(size)] for size in sizes}
    allowed = list(sizes)
    if objective == "time":
        ends = {size: _START_SECONDS + _last_end([*calls[size], *other_seconds], workers) for size in sizes}
        allowed = [size for size in sizes if ends[size] <= _AS_FAST * min(ends.values())]
    return min(allowed, key=lambda size: round(sum(calls[size]), 6))


def _last_end(seconds: Sequence[float], workers: int) -> float:
    """Give the longest work first, each to the worker that is free first, and return when all of it is done."""
    ends = [0.0] * min(workers, len(seconds))
    for each in sorted(seconds, reverse=True):
        heapq.heapreplace(ends, ends[0] + each)
    return max(ends)


class ModelToStack(NamedTuple):
    definition: ModelDefinition
    model_plan: ModelPlan
    stats: ModelStats

    def trainer(self) -> Trainer:
        return self.definition.trainer(self.model_plan)

    def stacked_model(self) -> StackedModel:
        return StackedModel(self.definition.trainer_spec(self.model_plan), self.definition.sources.__getitem__)

    def obstacle(self) -> str | None:
        return stackability.obstacle(self.trainer(), self.stacked_model())


class Stacks(NamedTuple):
    of_models: list[StackPlan | None]
    notes: list[str]
    """These say why models of one architecture are not stacked."""


def plan_stacks(candidates: Sequence[ModelToStack], run: RunSettings, workers: int) -> Stacks:
    planner = _Planner(candidates, run, workers)
    if run.stack_models is None or run.stack_models >= FEWEST_STACKED:
        with stackability.noticing_output():
            for wave in sorted({each.model_plan.wave for each in candidates}):
                planner.plan_wave(wave)
    return Stacks([planner.stacks.get(each.definition.index) for each in candidates], list(planner.notes))


def safe_stacks(candidates: Sequence[ModelToStack], stored: Sequence[StackPlan | None]) -> Stacks:
    """Return the stacks that a run began with, except any that an earlier release should not have made."""
    unsafe = {}
    with stackability.noticing_output():
        for first in {stack.first_model for stack in stored if stack}:
            members = [
                each for each, stack in zip(candidates, stored, strict=False) if stack and stack.first_model == first
            ]
            with suppress(*USER_ERRORS):  # The run marks the model when it gets there.
                ends = (stackability.constants_of(each.trainer()) for each in (members[0], members[-1]))
                why = members[0].obstacle() or stackability.first_difference(*ends)
                if why:
                    unsafe[first] = _not_stacked(members[0], why)
    kept = [None if stack and stack.first_model in unsafe else stack for stack in stored]
    return Stacks(kept, list(unsafe.values()))


def _not_stacked(candidate: ModelToStack, why: str) -> str:
    return f"The model {candidate.definition.settings.model} is not stacked, because {why}."


class _Planner:
    def __init__(self, candidates: Sequence[ModelToStack], run: RunSettings, workers: int) -> None:
        self._candidates = {each.definition.index: each for each in candidates if not each.definition.failure}
        self._run = run
        self._workers = workers
        self.stacks: dict[int, StackPlan] = {}
        self.notes: dict[str, None] = {}

    def plan_wave(self, wave: int) -> None:
        alike = defaultdict[str, list[int]](list)
        for index, candidate in self._candidates.items():
            if candidate.model_plan.wave == wave:
                alike[_kind_of(candidate)].append(index)

        groups = []
        other_seconds = []
        for models in alike.values():
            group = self._group_of(models)
            if group:
                groups.append(group)
            else:
                other_seconds += [self._candidates[each].model_plan.steps * _UNCOUNTED_STEP_SECONDS for each in models]
        if not groups:
            return

        if self._run.sampler == "tpe":  # Rounding steers what TPE draws, and that must not depend on the workers.
            size = self._run.stack_models or max(_FEWEST_UNDER_TPE, self._run.folds or 1)
        else:
            size = best_size(groups, other_seconds, self._workers, self._run.objective)
        for group in groups:
            self._check_and_keep(group, [stack for stack in group.divided(size) if len(stack) >= FEWEST_STACKED])

    def _group_of(self, models: Sequence[int]) -> Group | None:
        """Return the models as a group, unless stacking them is impossible or saves too little."""
        if len(models) < FEWEST_STACKED:
            return None
        first = self._candidates[models[0]]
        largest = min(len(models), self._run.stack_models or _USUAL_LIMIT, _most_that_fit(first))
        if largest < FEWEST_STACKED:
            self._note(first, "it is too large")
            return None
        try:
            seconds, cost = count_step(first.trainer())
        except USER_ERRORS:  # The run marks the model when it gets there.
            return None

        alone = {model: self._candidates[model].model_plan.steps * seconds for model in models}
        saved_share = 1 - cost.in_single_steps(largest) / largest
        if saved_share < LEAST_SAVED_SHARE:
            self._note(first, f"a stack of {largest} would save too little time")
            return None
        if not self._run.stack_models and saved_share * sum(alone.values()) < _LEAST_SAVED_SECONDS:
            return None

        try:
            obstacle = first.obstacle()
        except USER_ERRORS as error:
            obstacle = f"it fails when its parameters are replaced ({_first_sentence(error)})"
        if obstacle:
            self._note(first, obstacle, would_save_time=True)
            return None
        return Group(alone, cost, largest)

    def _check_and_keep(self, group: Group, stacks: Sequence[list[int]]) -> None:
        constants = None
        for number, models in enumerate(tracked("Trying the models in stacks", stacks)):
            first = self._candidates[models[0]]
            try:
                trainers = [self._candidates[model].trainer() for model in models]
                constants = constants or stackability.constants_of(trainers[0])
                differences = (
                    stackability.first_difference(constants, stackability.constants_of(each)) for each in trainers
                )
                difference = next(filter(None, differences), None)
                if difference:
                    self._note(first, difference, would_save_time=True)
                    continue
                model = first.stacked_model()
                verdicts = stackability.agreeing(trainers, model)
                is_timed = number == 0 and self._run.sampler != "tpe"  # A timing must not decide what TPE draws.
                if is_timed and not stackability.is_faster(trainers, model):
                    self._note(first, "a stack of it was timed here, and is slower")
                    return
            except USER_ERRORS as error:
                self._note(first, f"torch.vmap cannot run it ({_first_sentence(error)})", would_save_time=True)
                continue
            kept = [model for model, agrees in zip(models, verdicts, strict=True) if agrees]
            if len(kept) >= FEWEST_STACKED:
                self.stacks |= dict.fromkeys(kept, StackPlan(kept[0], group.cost))
            else:
                self._note(first, "it gives other results in a stack than alone", would_save_time=True)

    def _note(self, candidate: ModelToStack, why: str, *, would_save_time: bool = False) -> None:
        """A user who has not asked for stacks hears only of those that would have saved time."""
        if would_save_time or self._run.stack_models:
            self.notes[_not_stacked(candidate, why)] = None


def _kind_of(candidate: ModelToStack) -> str:
    """Each fold of `tabular` has its own `knots`. They end up in buffers, so only the sizes must be equal."""
    definition, model_plan, stats = candidate
    arguments = dict(definition.architecture.args)
    if not definition.architecture.source:
        arguments.pop("knots", None)
    inputs, targets = (array for _, array in definition.data.arrays[:2])
    return repr(
        (
            definition.architecture._replace(args=arguments),
            (definition.loss, definition.augment, definition.collate, definition.metric, definition.problem.kind),
            (stats.parameters, stats.saved_bytes),
            (inputs.shape[1:], inputs.dtype, targets.shape[1:], targets.dtype),
            (model_plan.batch_size, definition.settings.micro_batch, model_plan.eval_schedule.rungs),
        )
    )


def _most_that_fit(candidate: ModelToStack) -> int:
    """Return how many such models fit a worker's memory, and a request."""
    definition, model_plan, stats = candidate
    samples = max(model_plan.batch_size, min(definition.settings.micro_batch, stats.validation_rows))
    memory = _COPIES_OF_A_CHECKPOINT * (stats.checkpoint_bytes + stats.given_bytes) + samples * stats.activation_bytes
    return min(_STACK_BYTES // max(1, memory), _REQUEST_BYTES // len(repr(definition.refs)))


def _first_sentence(error: BaseException) -> str:
    return Failure.of(error).message.partition(". ")[0].rstrip(".")[:160]
