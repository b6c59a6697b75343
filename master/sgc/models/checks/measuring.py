"""These functions run a model for the first time: one step for its sizes, and one evaluation for the user's metric."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from sgc.data.preprocessing.loss_probe import BroadcastWatcher
from sgc.machine import memory_bytes
from sgc.messages import Setting, listed
from sgc.models.checks.dry_run import BATCH, SAMPLES, DryRun
from sgc.models.checks.memory import need_of
from sgc.models.definition import ModelDefinition
from sgc.planning.unit_plans import ModelStats
from sgc.scheduling.unit import UnitPlan
from sgc.usercode.running import user_code
from sgc_worker.train.batch_loader import call
from sgc_worker.train.validator import Validator
from sgc_worker.usercode.state_scan import StateScan, is_dense, plain_name
from sgc_worker.usercode.user_errors import USER_ERRORS

_ROWS_FOR_THE_METRIC = 1024
_MOST_FAILURES = 3
_LOOP_METHODS = ("training_step", "validation_step", "test_step", "predict_step", "optimizer_step", "backward")
_LOOP_PREFIXES = ("configure_", "on_train_", "on_validation_", "on_before_", "on_after_", "on_fit_")
_FRAMEWORKS = ("torch.", "lightning", "pytorch_lightning")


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
        unit_plan = UnitPlan(steps=1, batch_size=SAMPLES)
        validator = sample.validator(unit_plan, sample.trainer(unit_plan).state())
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


def unused_parts(dry_run: DryRun) -> Iterator[str]:
    definition = dry_run.definition
    if not any(ref and ref.source for ref in definition.refs):
        return
    model = dry_run.model
    name = dry_run.name
    methods = _loop_methods(type(model))
    if methods:
        yield (
            f"Warning: {name} has {listed(methods)}, which sgc does not call. "
            "It trains the model's forward with --loss, --optimizer and --schedule."
        )
    outside = _unregistered_weights(dry_run)
    if outside:
        yield (
            f"Warning: with {name}, the loss depends on {listed(outside, 4)}, which are none of the model's parameters "
            "and are not trained. Keep layers in an nn.ModuleList or nn.ModuleDict of the model."
        )
    modules = dict(model.named_modules())
    switched = [each for each in dry_run.built.switched if isinstance(modules[each], _BatchNorm | _DropoutNd)]
    if switched:
        yield (
            f"Warning: {name} had {listed(switched, 4)} in evaluation mode, and sgc calls train() on the whole model. "
            "Override train() to keep that mode."
        )
    sparse = [key for key, value in model.state_dict().items() if isinstance(value, Tensor) and not is_dense(value)]
    if sparse:
        yield f"The saved weights of {name} lack the sparse {listed(sparse, 4)}, which the model builds itself."
    reshaping = dry_run.reshaping()
    if reshaping and len(definition.data.validation_rows) and not dry_run.takes_plain_samples():
        yield (
            f"Warning: {definition.named('augment')}{reshaping}. Validation is not augmented, and {name} fails on it. "
            "Pad or resize the samples back to their shape."
        )


def _loop_methods(kind: type) -> list[str]:
    """Return the methods that a trainer such as Lightning's would call."""
    own = (base for base in kind.__mro__ if not base.__module__.startswith(_FRAMEWORKS))
    names = (name for base in own for name, member in vars(base).items() if callable(member))
    found = (name for name in names if name in _LOOP_METHODS or name.startswith(_LOOP_PREFIXES))
    return list(dict.fromkeys(found))


def _unregistered_weights(dry_run: DryRun) -> list[str]:
    """Return the places of the tensors that get a gradient and belong to no registered layer."""
    leaves = set()
    seen = set()
    waiting: list[Any] = [dry_run.total(BATCH).grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += (following for following, _ in node.next_functions)
            if hasattr(node, "variable"):
                leaves.add(id(node.variable))
    leaves -= set(map(id, dry_run.model.parameters()))
    if not leaves:
        return []
    scan = StateScan({"": dry_run.model, "loss": dry_run.built.loss})
    return [plain_name(path) for path, tensor in scan.tensors.items() if id(tensor) in leaves]
