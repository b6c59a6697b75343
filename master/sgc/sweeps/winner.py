"""These functions say what a finished run's ranking means: which model is its refit, and how sure its winner is.

They also warn of models that do no better than a trivial baseline.
"""

import math
from collections.abc import Sequence

from sgc.config.run_config import Config
from sgc.messages import first_few
from sgc.results import TrainedModel, Training, Trial, guess_of
from sgc.sweeps import ranking
from sgc.sweeps.ranking import Scores, can_be_told_apart

_MOST_NAMED = 6

_Z_95 = 1.64
"""This many standard errors give 95% confidence, one-sided."""
_MOST_POOR_MODELS = 8
_SUBSTITUTE_METRICS = {
    "r2": ("rmse",),
    "mse": ("rmse",),
    "huber": ("rmse", "mae"),
    "cross-entropy": ("accuracy", "auc"),
    "binary-cross-entropy": ("accuracy", "auc"),
}
"""These metrics judge in the place of a metric or a loss. The user's own, and a quantile, have no baseline."""


def finished_refit(result: Training) -> int | None:
    """A run that was extended may also hold refits of earlier winners. Only the last model can be the current one."""
    trials = {trial.number for trial in result.trials}
    index = next(index for index in reversed(range(len(result.models))) if result.models[index].trial in trials)
    last = result.models[index]
    if last.is_refit and last.trial == result.trials[0].number and ranking.is_sound(last) and not result.stopped:
        return index
    return None


def remarks_on_ranking(result: Training, config: Config) -> list[str]:
    if result.segments:
        return _lacking_folds(result)
    return [*_not_compared(result), *_lacking_folds(result), *_too_close(result), *_of_prediction(result, config)]


def _not_compared(result: Training) -> list[str]:
    note = ranking.note_on_groups(result)
    return [note] if note else []


def _lacking_folds(result: Training) -> list[str]:
    metric = ranking.metric_of(result)
    lacking = [
        trial.number
        for trial in result.trials
        if metric not in trial.metrics and any(metric in result.models[index].metrics for index in trial.models)
    ]
    if not lacking:
        return []
    return [f"Some folds gave no {metric} for {_named(lacking)}. Such a trial has no mean, and ranks below the others."]


def _named(trials: Sequence[int]) -> str:
    noun = "trial" if len(trials) == 1 else "trials"
    return f"{noun} {first_few(trials, _MOST_NAMED)}"


def _too_close(result: Training) -> list[str]:
    metric = ranking.metric_of(result)

    def scores(trial: Trial) -> Scores:
        models = (result.models[index] for index in trial.models)
        return [(model.fold, model.metrics[metric]) for model in models if metric in model.metrics]

    best, *others = result.trials
    rivals = [trial for trial in others if not trial.stopped and metric in trial.metrics and len(scores(trial)) > 1]
    if len(scores(best)) < 2 or not rivals or len(ranking.groups_of(result)) > 1:
        return []
    basis = "folds" if result.models[best.models[0]].fold is not None else "repeats"
    close = [trial.number for trial in rivals if not can_be_told_apart(scores(best), scores(trial))]
    if not close:
        return [f"Trial {best.number} beats the other trials by more than the noise between {basis} (95%)."]
    return [
        f"The best trial, {best.number}, cannot be told apart from {_named(close)}: "
        f"the difference in {metric} is within the noise between {basis} (95%)."
    ]


def _of_prediction(result: Training, config: Config) -> list[str]:
    if result.refit is not None:
        return [f"Model {result.refit} is the best trial, refitted on all the rows. `sgc predict` uses it."]
    if result.models[-1].is_refit and not result.stopped:
        return ["The refit has failed, so `sgc predict` uses the models that were validated."]
    if config.run.folds and config.entries[result.trials[0].models[0]].settings.time:
        return ["`sgc predict` uses the last fold's model, which has seen the latest rows. --refit trains on all rows."]
    return []


def no_better_than_guessing(run: Training) -> list[str]:
    models = run.models
    metric = ranking.metric_of(run)
    judging = {
        index: _metrics_to_judge_by(model, metric) for index, model in enumerate(models) if model.stopped != "halving"
    }
    judged = {index: names for index, names in judging.items() if names}
    poor = [
        index for index, names in judged.items() if not any(_is_clearly_better(models[index], name) for name in names)
    ]
    if not poor:
        return []

    named = ", ".join(map(str, poor[:_MOST_POOR_MODELS]))
    if len(poor) > _MOST_POOR_MODELS:
        named += " and others"
    if len(poor) == len(models) > 1:
        who = "Every model does"
    elif poor[1:]:
        who = f"Models {named} do"
    else:
        who = f"Model {named} does"
    by_chance = [models[index] for index in poor if _gain(models[index], judged[index][0]) > 0]
    if by_chance:
        beyond = f", beyond what chance may give on {by_chance[0].held_out_rows:,} validation rows"
    else:
        beyond = ""
    if len(poor) == len(judged):
        advice = " Check the target and the features, or train for longer."
    else:
        advice = ""
    return [f"{who} no better than always guessing {guess_of(models[poor[0]].baseline)}{beyond}.{advice}"]


def _metrics_to_judge_by(model: TrainedModel, metric: str) -> list[str]:
    """Return the metrics by which the model is judged. It passes if it is better in any of them."""
    measure = model.loss_name if metric == "loss" else metric
    return [
        name
        for name in _SUBSTITUTE_METRICS.get(measure, (measure,))
        if name in model.baseline and name in model.metrics
    ]


def _gain(model: TrainedModel, metric: str) -> float:
    if metric not in ("rmse", "mae"):
        return model.metrics[metric] - model.baseline[metric]
    if model.baseline[metric]:
        return 1 - (model.metrics[metric] / model.baseline[metric]) ** 2
    return 0.0


def _is_clearly_better(model: TrainedModel, metric: str) -> bool:
    """Return whether the model clearly beats the baseline.

    A rare class leaves accuracy and F1 little room to rise. There, a clearly better AUC is enough if they rise at all.
    """
    rows = model.held_out_rows
    gain = _gain(model, metric)
    if metric in ("rmse", "mae"):
        return gain > 2 * _Z_95**2 / rows
    usual = model.baseline["accuracy"]
    variance = usual * (1 - usual)
    ranks_well = variance > 0 and model.metrics.get("auc", 0) - 0.5 > 2 * _Z_95 / math.sqrt(12 * rows * variance)
    accuracy_rises = _gain(model, "accuracy") > _Z_95 * math.sqrt(variance / rows)
    return gain > 0 and (model.metrics[metric] == 1 or ranks_well or accuracy_rises)
