"""This module warns about models that do no better than a trivial baseline."""

import math
from collections.abc import Sequence

from sgc.results import TrainedModel, guess_of

_Z_95 = 1.64
"""This many standard errors give 95% confidence, one-sided."""
_MOST_NAMED = 8


def no_better_than_guessing(models: Sequence[TrainedModel]) -> list[str]:
    judged = {index: model for index, model in enumerate(models) if model.stopped != "halving" and _has_both(model)}
    poor = [index for index, model in judged.items() if not _is_clearly_better(model)]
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
    by_chance = [models[index] for index in poor if _gain(models[index]) > 0]
    if by_chance:
        beyond = f", beyond what chance may give on {by_chance[0].held_out_rows:,} validation rows"
    else:
        beyond = ""
    if len(poor) == len(judged):
        advice = " Check the target and the features, or train for longer."
    else:
        advice = ""
    return [f"{who} no better than always guessing {guess_of(models[poor[0]].baseline)}{beyond}.{advice}"]


def _has_both(model: TrainedModel) -> bool:
    return bool(model.baseline.keys() & model.metrics.keys() & {"accuracy", "rmse"})


def _gain(model: TrainedModel) -> float:
    if "accuracy" in model.baseline:
        return model.metrics["accuracy"] - model.baseline["accuracy"]
    if model.baseline["rmse"]:
        return 1 - (model.metrics["rmse"] / model.baseline["rmse"]) ** 2
    return 0.0


def _is_clearly_better(model: TrainedModel) -> bool:
    """Return whether the model clearly beats the baseline.

    A rare class leaves accuracy little room to rise. There, a clearly better AUC is enough if accuracy rises at all.
    """
    rows = model.held_out_rows
    gain = _gain(model)
    if "accuracy" not in model.baseline:
        return gain > 2 * _Z_95**2 / rows
    usual = model.baseline["accuracy"]
    variance = usual * (1 - usual)
    ranks_well = variance > 0 and model.metrics.get("auc", 0) - 0.5 > 2 * _Z_95 / math.sqrt(12 * rows * variance)
    return gain > 0 and (model.metrics["accuracy"] == 1 or ranks_well or gain > _Z_95 * math.sqrt(variance / rows))
