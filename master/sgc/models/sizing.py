"""This module gives each model its batch size, its number of steps and its evaluations, and fits the plan to them."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from sgc.config.run_config import Sweep
from sgc.config.settings import Trait, having
from sgc.errors import InputError
from sgc.messages import Setting
from sgc.models.defaults import check_against_plan, with_default_sizes, with_optimizer
from sgc.models.definition import ModelDefinition, ModelUnit
from sgc.models.model_set import ModelSet
from sgc.planning.plan import Plan
from sgc.planning.unit_plans import keep_rungs
from sgc.runs.folder import SizeRule
from sgc.scheduling.unit import UnitPlan
from sgc.sweeps.comparability import comparison_key
from sgc_worker.train.metrics import METRICS, Metric


class SizedModels(NamedTuple):
    plan: Plan
    units: list[ModelUnit]
    watched: Metric | None
    """Early stopping watches this metric, where that is not the metric which ranks the models."""
    has_default_length: bool
    """The user gave some model no length. The default length differs between `solo` and the other schemes."""
    size_rule: SizeRule | None
    warnings: Sequence[str] = ()


def size_models(models: ModelSet, plan: Plan, *, for_solo: bool, as_adam: bool = False) -> SizedModels:
    """A new model gets default sizes where the user gave none. A stored one has all of its sizes already.

    `as_adam` sizes every checkpoint as `sgc simulate --parameters` does, so that a simulated clock agrees with that.
    """
    manifest = models.manifest
    run = plan.settings
    rule = manifest.size_rule if manifest else _size_rule(plan, for_solo=for_solo)
    stored = models.definitions[: models.stored_models]
    new = models.definitions[models.stored_models :]
    if rule:
        new = with_default_sizes(new, rule)
    definitions = [*stored, *new]
    settings = [definition.settings for definition in definitions]
    defaulted = [
        model
        for model, given in zip(settings, models.definitions, strict=True)
        if model.epochs != given.settings.epochs
    ]

    mixes_losses = _mixes_losses(definitions, models.sweep)
    metric = (
        models.metric if run.has_own_metric else _ranking_metric(definitions, run.metric, mixes_losses=mixes_losses)
    )
    if run.refit and not manifest:
        _require_one_winner(definitions, models.sweep, str(metric), mixes_losses=mixes_losses)
    watched = manifest.watched if manifest else None
    if any(model.patience for model in defaulted) and not run.metric and not (mixes_losses and run.halving):
        # Accuracy on a few rows moves in jumps, and stands still for long while a rare class is learnt.
        watched = "loss"

    stats = [with_optimizer(models.stats_of(each), each.settings, as_adam=as_adam) for each in definitions]
    plan = plan.fitted([definition.entry for definition in definitions], stats, metric, watched)
    units = [
        ModelUnit(index=definition.index, definition=definition, plan=unit_plan, stats=models.stats_of(definition))
        for definition, unit_plan in zip(definitions, plan.unit_plans, strict=True)
    ]
    for unit in units:
        check_against_plan(run, unit)
    if manifest:
        keep_rungs(units, manifest.rungs or [[]] * len(stored))

    warnings = []
    if metric and not run.has_own_metric:
        for unit in units:
            warnings += _check_metric(unit.definition, unit.plan, metric, resumed=manifest is not None)
    return SizedModels(plan.of_units(units), units, watched, bool(defaulted), rule, warnings)


def _size_rule(plan: Plan, *, for_solo: bool) -> SizeRule:
    return SizeRule(
        sizes_are_given=plan.sizes_are_given,
        split_batch=None if for_solo else plan.settings.batch_size,
        batch_follows_data=plan.settings.defaults_ignore_workers and not plan.batch_size_is_given,
    )


def _check_metric(definition: ModelDefinition, unit_plan: UnitPlan, metric: str, *, resumed: bool) -> list[str]:
    """A metric with no value would rank all weights alike. The baseline has every metric that the models can have."""
    has_a_value = metric in definition.baseline or not definition.baseline
    if metric == "loss" or (metric in definition.metrics and has_a_value):
        return []
    why = "the task has no such metric"
    if metric in definition.metrics:
        why = f"the {unit_plan.validation_rows:,} validation rows give it no value"
    others = " or ".join(name for name in definition.metrics if name == "loss" or name in definition.baseline)
    schedule = unit_plan.eval_schedule
    steers = schedule.metric == metric and (schedule.patience or schedule.rungs)
    if not resumed and (steers or metric not in definition.metrics):
        raise InputError(Setting("metric", metric) + f" cannot rank the models, because {why}", remedy=f"use {others}")
    return [f"Warning: --metric {metric} cannot rank the models, because {why}."]


def _count_groups(definitions: Sequence[ModelDefinition], metric: str | None = None) -> int:
    """Count those of all the rows. Each segment has the same ones."""
    counted = (each.settings for each in definitions if not each.failure and each.settings.segment is None)
    return len({comparison_key(vars(settings), metric) for settings in counted})


def _searches(sweep: Sweep | None, settings: Collection[str]) -> bool:
    return bool(sweep and any(name.partition(".")[0] in settings for name in sweep.searched))


def _mixes_losses(definitions: Sequence[ModelDefinition], sweep: Sweep | None) -> bool:
    """Tell whether two trials of one data set have different losses, or may come to."""
    return _count_groups(definitions, "loss") > _count_groups(definitions) or _searches(sweep, having(Trait.LOSS))


def _require_one_winner(
    definitions: Sequence[ModelDefinition], sweep: Sweep | None, metric: str, *, mixes_losses: bool
) -> None:
    problem = Setting("refit") + " trains the best trial again, and these trials cannot be compared"
    if _count_groups(definitions) > 1 or _searches(sweep, having(Trait.ROWS_SCORED)):
        raise InputError(problem + ", because their data differs", remedy="give each data set a run of its own")
    if metric == "loss" and mixes_losses:
        raise InputError(
            problem + " by their different losses", remedy="give a " + Setting("metric") + " that they share"
        )


def _ranking_metric(definitions: Sequence[ModelDefinition], asked: str | None, *, mixes_losses: bool) -> str:
    offered = [tuple(dict.fromkeys(("loss", *METRICS[each.problem.kind], *each.metrics))) for each in definitions]
    if asked is None:
        if any(definition.loss_ignores_targets for definition in definitions):
            return "loss"
        if all("accuracy" in metrics for metrics in offered):
            return "accuracy"
        if mixes_losses and all("rmse" in metrics for metrics in offered):
            return "rmse"
        return "loss"
    for definition, metrics in zip(definitions, offered, strict=True):
        if asked not in metrics:
            if asked == "average-precision" and "accuracy" in metrics:
                problem = " predicts several classes for each sample"
            elif asked not in METRICS["amounts"]:
                problem = " predicts no classes"
            else:
                problem = " does no regression"
            raise InputError(
                definition.named("model") + problem, remedy="use " + Setting("metric") + " " + " or ".join(metrics)
            )
    return asked
