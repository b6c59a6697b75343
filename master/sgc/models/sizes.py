"""These functions give models their default sizes, and check each model against its plan."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sgc.config.settings import ModelSettings, RunSettings
from sgc.data.dataset import BUILT_IN
from sgc.errors import InputError
from sgc.messages import Setting
from sgc.models.checks.memory import optimizer_moments
from sgc.models.definition import ModelDefinition
from sgc.planning.default_sizes import default_batch_size, default_sizes
from sgc.planning.model_plans import ModelStats
from sgc.runs.folder import SizeRule
from sgc.scheduling.config import ModelPlan


def with_default_sizes(definitions: Sequence[ModelDefinition], rule: SizeRule) -> list[ModelDefinition]:
    """All models of a trial get the sizes of its last fold, which has the most rows if they are ordered in time."""
    last = {definition.place.trial: definition for definition in definitions}
    sizes = {trial: _sizes_of(definition, rule) for trial, definition in last.items()}
    return [replace(each, settings=each.settings.model_copy(update=sizes[each.place.trial])) for each in definitions]


def _sizes_of(definition: ModelDefinition, rule: SizeRule) -> dict[str, Any]:
    """The built-in data keeps the paper's sizes."""
    settings = definition.settings
    data = definition.data
    if settings.batch_size:
        return {}
    batch_size = definition.loader_batch_size
    if rule.batch_follows_data and not batch_size:
        batch_size = default_batch_size(settings, data.train.sample_shape, len(data.train_rows))
    if rule.sizes_are_given or settings.steps or settings.data.lower() in BUILT_IN:
        return {"batch_size": batch_size}
    rows = (len(data.train_rows), len(data.validation_rows))
    return default_sizes(settings, data.train.sample_shape, *rows, rule.split_batch, batch_size)


def with_optimizer(stats: ModelStats, settings: ModelSettings, *, as_adam: bool = False) -> ModelStats:
    moments = 2 if as_adam else optimizer_moments(settings)
    return stats._replace(optimizer_moments=moments, keeps_best_weights=bool(settings.patience))


def check_against_plan(run: RunSettings, definition: ModelDefinition, stats: ModelStats, model_plan: ModelPlan) -> None:
    if definition.failure:
        return
    if stats.has_batch_norm and model_plan.batch_size < 2:
        raise batch_of_one(definition)
    if model_plan.validation_rows or definition.place.is_refit:
        return
    schedule = model_plan.eval_schedule
    needing = {
        "halving": schedule.rungs,
        "patience": schedule.patience,
        "eval_every": schedule.every,
        "sampler": run.sampler == "tpe",
        "refit": run.refit,
        "metric": run.has_own_metric,
    }
    setting = next((name for name, is_given in needing.items() if is_given), None)
    if setting:
        raise InputError(
            Setting(setting) + " needs validation data, and " + Setting("validation") + " is 0", remedy="raise it"
        )


def batch_of_one(definition: ModelDefinition) -> InputError:
    return InputError(definition.named("model") + " normalises over samples", remedy="raise " + Setting("batch_size"))
