"""This module ranks a run's trials by their mean score, and groups the scores by each swept setting.

Trials are ranked only within a comparison group, whose scores are the same measure on the same rows.
Most runs have one such group.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any, Literal

from sgc import messages
from sgc.config.settings import Trait, having
from sgc.results import AnyRun, Blend, FunctionRun, ListedRun, TrainedModel, Training, Trial
from sgc.runs.run_unit import fold_suffix
from sgc.sweeps.comparability import comparison_key
from sgc_worker.train.metrics import LESS_IS_BETTER, Direction, direction_of

TITLES = {
    "loss": "Loss",
    "accuracy": "Accuracy",
    "f1": "F1",
    "auc": "AUC",
    "average-precision": "AP",
    "rmse": "RMSE",
    "mae": "MAE",
    "r2": "R²",
}
_STOPS: tuple[Literal["error", "diverged", "halving"], ...] = ("error", "diverged", "halving")
Scores = Sequence[tuple[int | None, float]]
"""Each of a trial's models has its fold here, and its score."""
_T_QUANTILES = (12.706, 4.303, 3.182, 2.776)
"""These are the two-sided 95% quantiles of Student's t, for 1 to 4 degrees of freedom."""


def title(metric: str) -> str:
    return TITLES.get(metric, metric)


def shown(number: float | None, metric: str) -> str:
    if number is None:
        return "-"
    if metric in LESS_IS_BETTER or metric not in TITLES:
        if 1e4 <= abs(number) < 1e9:
            return f"{number:,.0f}"
        return f"{number:.4g}"
    if metric == "accuracy":
        return f"{number:.1%}"
    return f"{number:z.3f}"


def shown_with_error(trial: Trial | Blend, metric: str) -> str:
    text = shown(trial.metrics.get(metric), metric)
    if metric not in trial.errors:
        return text
    error = trial.errors[metric]
    if metric in LESS_IS_BETTER or metric not in TITLES:
        return f"{text} ± {error:,.0f}" if 100 <= error < 1e9 else f"{text} ± {error:.2g}"
    return f"{text} ± {shown(error, metric)}"


def metric_of(run: Training) -> str:
    """Return the metric that ranks the run's trials. A result need not name one."""
    if run.metric:
        return run.metric
    has_accuracy = any(model.accuracy is not None for model in run.models)
    return "accuracy" if has_accuracy else "loss"


def metrics_of(run: Training) -> list[str]:
    """Return the metrics that a table of the run may show. The user's own comes right after the loss."""
    own = [] if metric_of(run) in TITLES else [metric_of(run)]
    return list(dict.fromkeys(["loss", *own, *TITLES]))


def scores_of(model: TrainedModel) -> dict[str, float]:
    """A model without validation data has its scores outside its `metrics`."""
    others = {"loss": model.loss, "accuracy": model.accuracy}
    return {name: score for name, score in others.items() if score is not None} | model.metrics


def value(model: TrainedModel, metric: str) -> float | None:
    return scores_of(model).get(metric)


def is_sound(model: TrainedModel) -> bool:
    """A model that has failed only in its validation has an error too, but its weights are sound."""
    return not (model.diverged or model.stopped == "error")


def rank_trials(models: Sequence[TrainedModel], metric: str, direction: Direction | None) -> list[Trial]:
    """Return the trials, group by group, and the best of each group first. Groups without a score come last."""
    groups = defaultdict[str, defaultdict[int, list[int]]](lambda: defaultdict(list))
    for index, model in enumerate(models):
        if not model.is_refit:
            groups[comparison_key(model.swept, metric)][index if model.trial is None else model.trial].append(index)
    ranked = [_ranked(members, models, metric, direction) for members in groups.values()]
    ranked.sort(key=lambda trials: metric not in trials[0].metrics)
    return [trial for trials in ranked for trial in trials]


def _ranked(
    members: Mapping[int, list[int]], models: Sequence[TrainedModel], metric: str, direction: Direction | None
) -> list[Trial]:
    """A trial that lacks more scores is worse. The loss breaks a tie only if all trials have the same one."""
    every_model = [models[index] for indices in members.values() for index in indices]
    scored_folds = defaultdict[str, set[int | None]](set)
    for model in every_model:
        for name in scores_of(model):
            scored_folds[name].add(model.fold)
    has_one_loss = len({comparison_key(model.swept, "loss") for model in every_model}) == 1

    def key(trial: Trial) -> tuple[int, float, float]:
        lacking = sum(value(models[index], metric) is None for index in trial.models)
        score, loss = _key(trial.metrics, metric, direction)
        return lacking, score, loss if has_one_loss else 0.0

    return sorted((_trial(number, indices, models, scored_folds) for number, indices in members.items()), key=key)


def _trial(
    number: int, indices: list[int], models: Sequence[TrainedModel], scored_folds: Mapping[str, set[int | None]]
) -> Trial:
    """A trial has no mean of a metric if it lacks a fold in which another trial has that metric."""
    own = [models[index] for index in indices]
    found = defaultdict[str, list[tuple[int | None, float]]](list)
    for model in own:
        for name, score in scores_of(model).items():
            found[name].append((model.fold, score))
    by_metric = {name: scores for name, scores in found.items() if {fold for fold, _ in scores} == scored_folds[name]}
    errors = {name: standard_error(scores) for name, scores in by_metric.items()}
    reasons = {model.stopped for model in own}
    return Trial(
        number=number,
        name=own[0].name.removesuffix(fold_suffix(own[0].fold)),
        settings=own[0].swept,
        metrics={name: fmean(score for _, score in scores) for name, scores in by_metric.items()},
        errors={name: error for name, error in errors.items() if error is not None},
        models=indices,
        stopped=next((reason for reason in _STOPS if reason in reasons), None),
    )


def _key(scores: dict[str, float], metric: str, direction: Direction | None) -> tuple[float, float]:
    """Return the metric, and the loss to break ties. Less is better."""
    loss = scores.get("loss", math.inf)
    if metric not in scores:
        return math.inf, loss
    if (direction or direction_of(metric)) == "maximize":
        return -scores[metric], loss
    return scores[metric], loss


def in_groups(trials: Sequence[Trial], metric: str) -> list[list[Trial]]:
    """Divide ranked trials into their comparison groups. A group without a score joins the one before it."""
    groups: list[list[Trial]] = []
    for _, group in itertools.groupby(trials, lambda trial: comparison_key(trial.settings, metric)):
        members = list(group)
        if groups and metric not in members[0].metrics:
            groups[-1] += members
        else:
            groups.append(members)
    return groups


def groups_of(run: Training) -> list[list[Trial]]:
    return in_groups(trials_of(run), metric_of(run))


def note_on_groups(run: Training) -> str | None:
    """Say why the run has several winners, if it has."""
    winners = [group[0] for group in groups_of(run)]
    if len(winners) < 2:
        return None
    why = "The trials have different losses, whose values are not compared. Give a --metric that they share."
    if len({comparison_key(trial.settings) for trial in winners}) > 1:
        why = "The trials differ in their data, target or split, so each is ranked only among those with the same."
    names = messages.listed(trial.name for trial in winners)
    return f"{why} The winners are {names}. Prediction uses the first, unless you choose with --model."


def with_trials(run: Training) -> Training:
    """Return the result with the ranking that follows from its models."""
    metric = metric_of(run)
    direction = run.direction or direction_of(metric)
    return replace(run, direction=direction, trials=rank_trials(run.models, metric, direction))


def trials_of(run: Training) -> list[Trial]:
    return run.trials or with_trials(run).trials


def best_first(run: Training) -> list[int]:
    """Return the models, trial by trial, and the best of each trial first. Refitted models come last."""
    metric = metric_of(run)

    def key(index: int) -> tuple[float, float]:
        return _key(scores_of(run.models[index]), metric, run.direction)

    ranked = [index for trial in trials_of(run) for index in sorted(trial.models, key=key)]
    numbers = {trial.number for trial in trials_of(run)}
    return ranked + [index for index, model in enumerate(run.models) if model.is_refit and model.trial in numbers]


def best_models(run: Training) -> list[int]:
    """Return the models that predict as `best`, or none if every model has failed.

    They are the refitted model, or else the best trial's folds, or else the best trial's best model.
    """
    if run.refit is not None:
        return [run.refit]
    sound = [index for index in best_first(run) if is_sound(run.models[index])]
    if not sound or run.models[sound[0]].fold is None:
        return sound[:1]
    trial = run.models[sound[0]].trial
    return sorted(index for index in sound if run.models[index].trial == trial and not run.models[index].is_refit)


def blended_models(run: Training) -> list[int]:
    members = run.blend.trials if run.blend else ()
    return sorted(index for trial in trials_of(run) if trial.number in members for index in trial.models)


def best_score(run: AnyRun) -> float | None:
    """Return the best trial's mean validation score, or the segments' total, or None if no model has one."""
    if isinstance(run, FunctionRun):
        return run.best_value
    if run.total:
        return run.total.get(metric_of(run))
    best = trials_of(run)[0]
    if not any(run.models[index].metrics or run.models[index].accuracy is not None for index in best.models):
        return None
    return best.metrics.get(metric_of(run))


def compares_trials(run: Training) -> bool:
    """Tell whether a table of the run needs a row for each trial, because one for each model would mislead."""
    trials = trials_of(run)
    return len(trials) > 1 and len(trials[0].models) > 1


def listed_with(listed: ListedRun, result: AnyRun) -> ListedRun:
    """Fill in a run's line of `sgc runs`."""
    score = best_score(result)
    if isinstance(result, FunctionRun):
        best = None if score is None else f"trial {result.leaders[0].number}"
        listed = replace(listed, models=result.items, metric=None if score is None else "value", best_model=best)
    else:
        name = f"each {result.by}'s best" if result.by else trials_of(result)[0].name
        best = None if score is None else name
        listed = replace(listed, models=len(result.models), metric=metric_of(result), best_model=best)
    return replace(
        listed,
        status=result.status,
        steps=result.jobs,
        best_score=score,
        fleet=result.fleet,
        cost_usd=result.cost_usd if result.fleet == "lambda" else 0.0,
        stopped=result.stopped,
    )


def by_setting(run: Training) -> dict[str, list[tuple[Any, Trial]]]:
    """Return, for each swept setting, the trials that have it and their values of it, best first.

    This is empty if the trials' scores cannot all be compared.
    """
    if len(groups_of(run)) > 1:
        return {}
    found = defaultdict(list)
    for trial in trials_of(run):
        for name, setting_value in trial.settings.items():
            found[name].append((setting_value, trial))
    return dict(sorted(found.items()))


def is_numeric(values: list[Any]) -> bool:
    return all(isinstance(each, int | float) and not isinstance(each, bool) for each in values)


def label(setting: str, setting_value: Any) -> str:
    """Return a value as a short label. A path is shown by its last part."""
    if setting in (*having(Trait.OBJECT), "target"):
        return str(setting_value).rpartition("/")[2]
    return str(setting_value)


def standard_error(scores: Scores) -> float | None:
    """Repeats of one fold share its rows, so they count as one observation."""
    return _error_of_mean(list(_observations(scores).values()))


def can_be_told_apart(first: Scores, second: Scores) -> bool:
    """Apply a t-test at 95% to the difference of two trials' means.

    Folds are compared in pairs. The correction of Nadeau and Bengio (2003) allows for their shared training rows.
    """
    ours = _observations(first)
    theirs = _observations(second)
    if first[0][0] is None:
        errors = [standard_error(first), standard_error(second)]
        count = min(len(ours), len(theirs))
        difference = fmean(ours.values()) - fmean(theirs.values())
        error = math.hypot(*(each or 0.0 for each in errors))
    else:
        differences = [ours[fold] - theirs[fold] for fold in ours if fold in theirs]
        count = len(differences)
        difference = fmean(differences or [0.0])
        error = (_error_of_mean(differences) or 0.0) * math.sqrt(1 + count / max(1, count - 1))
    return count > 1 and abs(difference) > _t_quantile(count - 1) * error


def _observations(scores: Scores) -> dict[int, float]:
    grouped = defaultdict(list)
    for position, (fold, score) in enumerate(scores):
        grouped[position if fold is None else fold].append(score)
    return {key: fmean(values) for key, values in grouped.items()}


def _error_of_mean(values: Sequence[float]) -> float | None:
    if len(values) < 2:
        return None
    mean = fmean(values)
    return math.hypot(*(value - mean for value in values)) / math.sqrt(len(values) * (len(values) - 1))


def _t_quantile(degrees: int) -> float:
    """Past the table, the first terms of the quantile's series are right to within half a percent."""
    if degrees <= len(_T_QUANTILES):
        return _T_QUANTILES[degrees - 1]
    return 1.96 + 2.372 / degrees + 2.823 / degrees**2 + 2.556 / degrees**3
