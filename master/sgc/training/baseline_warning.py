"""This module warns about models that do no better than a trivial baseline, by the metric that ranks them."""

import math

from sgc.results import TrainedModel, Training, guess_of
from sgc.sweeps import ranking

_Z_95 = 1.64
"""This many standard errors give 95% confidence, one-sided."""
_MOST_NAMED = 8
_SUBSTITUTE_METRICS = {
    "r2": ("rmse",),
    "mse": ("rmse",),
    "huber": ("rmse", "mae"),
    "cross-entropy": ("accuracy", "auc"),
    "binary-cross-entropy": ("accuracy", "auc"),
}
"""These metrics judge in the place of a metric or a loss. The user's own, and a quantile, have no baseline."""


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

    named = ", ".join(map(str, poor[:_MOST_NAMED]))
    if len(poor) > _MOST_NAMED:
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
