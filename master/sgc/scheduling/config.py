"""The scheduler's settings give each model's steps, the length of segments, and the slices of a reduction."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from sgc.coding.codes import CodeName
from sgc_worker.train.progress import EvalSchedule
from sgc_worker.wire.protocol import FEWEST_STACKED

Close = Literal["paper", "early"]
"""A round ends by the paper's rule, or as early as is safe."""

_BYTES_PER_SLICE = 48_000_000
"""A function reads this many bytes in the time that a call takes anyway."""
_BYTES_PER_REQUEST = 15_000
"""A function reads this many bytes in the time that S3 allows for each request to one prefix."""


class StackCost(NamedTuple):
    """A step of a stack takes `fixed + each * models` times as long as a step of one model alone."""

    fixed: float
    each: float

    def in_single_steps(self, models: int) -> float:
        """Fewer models than a stack needs train one after another."""
        if models < FEWEST_STACKED:
            return models
        return self.fixed + self.each * models


class StackPlan(NamedTuple):
    """Under `solo`, the models with the same `first_model` train together, in one call."""

    first_model: int
    cost: StackCost


@dataclass(frozen=True, kw_only=True)
class ModelPlan:
    """These steps and evaluations lie ahead of one model.

    `steps` counts from the run's start. `sample_seconds` is a worker's expected speed, until segments measure it.
    """

    steps: int
    batch_size: int
    sample_seconds: float = 0.0
    eval_schedule: EvalSchedule = field(default_factory=EvalSchedule)
    validation_rows: int = 0
    checkpoint_bytes: int = 0
    trial: int | None = None
    """Halving keeps or stops the models of one trial together. With None, the model is compared by itself."""
    wave: int = 0
    """The model starts once all models of earlier waves have ended. Halving compares the trials of one wave."""
    stack: StackPlan | None = None
    comparison_group: int = 0
    """Within a wave, halving compares only the trials of one group. They are scored alike, on the same data."""
    loss_breaks_ties: bool = True
    """This is false if the trials of the group have different losses."""

    @property
    def contest(self) -> tuple[int, int]:
        return self.wave, self.comparison_group

    @property
    def step_seconds(self) -> float:
        return self.sample_seconds * self.batch_size

    def stacked_step_seconds(self, models: int) -> float:
        """Return the time of a step in a call that has this many slots. A model that trains alone has none."""
        if self.stack and models:
            return self.step_seconds * self.stack.cost.in_single_steps(models)
        return self.step_seconds

    def evaluations_between(self, start: int, stop: int) -> int:
        every = self.eval_schedule.every or self.steps + 1
        return max(stop // every - start // every, self.eval_schedule.is_due(stop))


def at_speeds(model_plans: Sequence[ModelPlan], sample_seconds: Sequence[float]) -> tuple[ModelPlan, ...]:
    return tuple(
        replace(model_plan, sample_seconds=seconds)
        for model_plan, seconds in zip(model_plans, sample_seconds, strict=True)
    )


def with_stacks(model_plans: Sequence[ModelPlan], stacks: Sequence[StackPlan | None]) -> tuple[ModelPlan, ...]:
    """Give the first models these stacks."""
    given = (replace(model_plan, stack=stack) for model_plan, stack in zip(model_plans, stacks, strict=False))
    return (*given, *model_plans[len(stacks) :])


def models_by_call(model_plans: Sequence[ModelPlan]) -> list[list[int]]:
    """Return the models of each stack, and each other model by itself."""
    calls = defaultdict[int, list[int]](list)
    for model, model_plan in enumerate(model_plans):
        calls[model_plan.stack.first_model if model_plan.stack else model].append(model)
    return list(calls.values())


@dataclass(frozen=True, kw_only=True)
class SegmentConfig:
    """These fields limit the length of segments."""

    overhead_seconds: float = 1.0
    """A call adds this time to its computation and its transfers, until calls have measured it."""
    store_seconds_per_byte: float = 0.0
    longest_seconds: float = 75.0
    backups: bool = True
    downloads: bool = True
    """Without this, checkpoints stay in the store."""
    download_seconds: float = 0.0
    download_seconds_per_byte: float = 0.0
    """These two decide how much work must be at risk before an unfinished model's checkpoint is downloaded."""
    verify: bool = False


@dataclass(frozen=True)
class ReduceConfig:
    """These are the settings of `--decode fleet`."""

    workers: int
    """At most this many calls may be in flight."""
    result_bytes: tuple[int, ...]
    """Each model's partial gradients have this size."""
    starts_early: bool = False
    """Under `hedged`, idle workers may begin to reduce a job while its last partial gradients are still computed."""

    def slices(self, model: int, results: int) -> int:
        """Return the number of slices.

        More slices are each read sooner. But every slice reads every partial gradient, and S3 limits the request rate.
        """
        size = self.result_bytes[model]
        most = min(self.workers, math.isqrt(size // _BYTES_PER_REQUEST))
        return max(1, min(math.ceil(results * size / _BYTES_PER_SLICE), most))


def split_evenly(jobs: int, models: int) -> list[int]:
    """Return each model's number of steps."""
    return [jobs // models + (model < jobs % models) for model in range(models)]


@dataclass(frozen=True, kw_only=True)
class SchedulerConfig:
    """These fields and the scheme decide a schedule."""

    batch_size: int
    """If the models' batch sizes differ, this is the largest."""
    code: CodeName = "groups"
    close: Close = "early"
    mu: float = 1.0
    max_amplification: float = math.inf
    pairs: bool = False
    halving: float | None = None
    segment_config: SegmentConfig = field(default_factory=SegmentConfig)
