"""This module times a model's step on one core, estimates it for a worker, and picks the fastest memory format."""

import functools
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch

from sgc.activity import tracked
from sgc.estimates.latency.call_latency import DEFAULT_SLOPE
from sgc.models.definition import ModelDefinition, first_of_each_trial
from sgc.scheduling.config import ModelPlan
from sgc_worker import models
from sgc_worker.usercode.user_errors import USER_ERRORS
from sgc_worker.wire.tensors import relative_distance

TIMED_BATCH = 64
_LARGEST_BATCH = 1024
_QUICK_SECONDS = 0.005
_REPEATS = 4
_PAIRS = 7
_LEAST_STEPS_TO_TRY_A_LAYOUT = 200
_LAYOUT_BELOW_SHARE = 0.97
_SAME_GRADIENT = 1e-4


class StepTime(NamedTuple):
    sample_seconds: float
    channels_last: bool = False

    @property
    def worker_sample_seconds(self) -> float:
        return self.sample_seconds * DEFAULT_SLOPE / _reference_seconds()


def step_times(
    definitions: Sequence[ModelDefinition], model_plans: Sequence[ModelPlan], *, try_layouts: bool
) -> list[StepTime]:
    """Time each signature once for each power of two of its batch size. `try_layouts` also tries `channels_last`."""
    groups: defaultdict[tuple[str, int], list[int]] = defaultdict(list)
    for index, (definition, model_plan) in enumerate(zip(first_of_each_trial(definitions), model_plans, strict=True)):
        groups[definition.signature, model_plan.batch_size.bit_length()].append(index)

    times: dict[int, StepTime] = {}
    for indices in tracked("Timing each model's step", groups.values()):
        definition = definitions[indices[0]]
        steps = 0
        if try_layouts and not definition.optimizer:
            steps = sum(model_plans[index].steps for index in indices)
        times |= dict.fromkeys(indices, _measure(definition, model_plans[indices[0]], steps))
    return [times[index] for index in range(len(definitions))]


def _measure(definition: ModelDefinition, model_plan: ModelPlan, steps: int) -> StepTime:
    """`steps` counts the steps that would gain from a faster layout, and so decides whether to try one."""
    small = replace(model_plan, batch_size=min(model_plan.batch_size, TIMED_BATCH))
    try:
        seconds = _fastest(definition.trainer(small).step)
        if seconds < _QUICK_SECONDS and model_plan.batch_size > TIMED_BATCH:
            # Much of so short a step does not grow with the batch, so time a larger one.
            small = replace(model_plan, batch_size=min(model_plan.batch_size, _LARGEST_BATCH))
            seconds = _fastest(definition.trainer(small).step)
    except USER_ERRORS:
        return StepTime(_reference_seconds())

    with suppress(*USER_ERRORS):  # A `view` in the model may fail in the other layout.
        other = replace(definition, channels_last=True)
        if steps >= _LEAST_STEPS_TO_TRY_A_LAYOUT and _agrees(definition, other, small):
            share = share_of_time(other.trainer(small).step, definition.trainer(small).step)
            if share < _LAYOUT_BELOW_SHARE:
                return StepTime(share * seconds / small.batch_size, channels_last=True)
    return StepTime(seconds / small.batch_size)


def _fastest(step: Callable[[], object]) -> float:
    return min(_time(step, time.perf_counter) for _ in range(_REPEATS))


def share_of_time(step: Callable[[], object], other: Callable[[], object]) -> float:
    """Compare two timings. They alternate and use the thread's CPU clock, so that a busy machine favours neither."""
    return statistics.median(_time(step, time.thread_time) / _time(other, time.thread_time) for _ in range(_PAIRS))


def _time(step: Callable[[], object], clock: Callable[[], float]) -> float:
    started = clock()
    step()
    return clock() - started


def _agrees(definition: ModelDefinition, other: ModelDefinition, model_plan: ModelPlan) -> bool:
    """Return whether the memory format applies to the model and leaves its gradient unchanged."""
    gradients = []
    for variant in (definition, other):
        trainer = variant.trainer(model_plan)
        if all(parameter.ndim != 4 for parameter in trainer.model.parameters()):
            return False
        trainer.backward()
        found = [parameter.grad for parameter in trainer.model.parameters()]
        gradients.append(torch.cat([gradient.reshape(-1) for gradient in found if gradient is not None]))
    return relative_distance([(gradients[0], gradients[1])]) <= _SAME_GRADIENT


@functools.cache
def _reference_seconds() -> float:
    """Return this machine's seconds per sample for the paper's CNN, whose time on Lambda is known."""
    model = models.cnn()
    inputs = torch.rand(TIMED_BATCH, 1, 28, 28)
    return _fastest(lambda: model(inputs).sum().backward()) / TIMED_BATCH
