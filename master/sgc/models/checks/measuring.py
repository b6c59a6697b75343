"""These functions run a model for the first time: one step for its sizes, and one evaluation for the user's metric."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sgc.machine import memory_bytes
from sgc.messages import Setting
from sgc.models.broadcasting import BroadcastWatcher
from sgc.models.checks.dry_run import SAMPLES, DryRun
from sgc.models.checks.memory import need_of
from sgc.models.checks.unused_parts import unused_parts
from sgc.models.definition import ModelDefinition
from sgc.models.error_context import user_code
from sgc.planning.model_plans import ModelStats
from sgc.scheduling.config import ModelPlan
from sgc_worker.train.batch_loader import call
from sgc_worker.train.validator import Validator
from sgc_worker.usercode.user_errors import USER_ERRORS

_ROWS_FOR_THE_METRIC = 1024
_MOST_FAILURES = 3


def measure(definition: ModelDefinition) -> tuple[ModelStats, list[str]]:
    """Make the dry run. Return the model's sizes, and warnings."""
    with user_code(definition.named("model")):
        dry_run = DryRun(definition)
        activation_bytes = dry_run.activation_bytes()
        least = ModelStats(0, 0, activation_bytes=activation_bytes)
        need = need_of(definition, least, SAMPLES, "batch_size", solo=False)
        need._replace(remedy="use smaller samples, or a smaller model").require(memory_bytes(), "this machine")
        return dry_run.stats(activation_bytes), list(unused_parts(dry_run))


def try_metric(definition: ModelDefinition, text: str) -> list[str]:
    """Score the untrained model on some validation rows, and return warnings.

    The rows have every class, because some metrics need that.
    """
    data = definition.data
    rows = data.validation_rows
    if not len(rows):
        return []
    chosen = np.linspace(0, len(rows) - 1, min(len(rows), _ROWS_FOR_THE_METRIC)).astype(int)
    if definition.problem.kind == "classes" and data.validation.targets.ndim == 1:
        chosen = np.union1d(chosen, np.unique(data.validation.targets[rows], return_index=True)[1])
    sample = replace(definition, data=replace(data, validation_rows=rows[chosen]))
    with user_code(Setting("metric") + f" {text}", hint="it is called as metric(outputs, targets), with tensors"):
        model_plan = ModelPlan(steps=1, batch_size=SAMPLES)
        validator = sample.validator(model_plan, sample.trainer(model_plan).state())
        validator.evaluate(0)
    if not _metric_broadcasts(validator):
        return []
    return [
        f"Warning: the metric {text} compares each output with the targets of all samples. "
        "It gets outputs and targets of one shape, so reshape neither."
    ]


@torch.no_grad()
def _metric_broadcasts(validator: Validator) -> bool:
    rows = validator.rows[:SAMPLES]
    metric = validator.custom_metric([rows])
    assert metric is not None
    with suppress(*USER_ERRORS):  # So few rows may lack a class.
        inputs, targets = validator.loader.plain(rows)
        metric.add(call(validator.model, inputs), targets)
        outputs, targets = metric.arguments()
        if isinstance(outputs, Tensor) and outputs.shape == targets.shape:
            watcher = BroadcastWatcher([outputs], targets)
            with watcher:
                metric.value(outputs, targets)
            return watcher.has_broadcast
    return False


def failure_warnings(definitions: Sequence[ModelDefinition]) -> list[str]:
    failed = {each.place.trial: each for each in definitions if each.failure}
    lines = [
        f"Warning: trial {trial} ({each.settings.name}) failed its dry run, and will not train: {each.failure}"
        for trial, each in failed.items()
    ]
    if len(lines) > _MOST_FAILURES:
        lines[_MOST_FAILURES:] = [f"Warning: {len(lines) - _MOST_FAILURES:,} more trials failed their dry run."]
    return lines
