"""Ranks a run's models, and groups their scores by each swept setting."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

from sgc.config.handles import OBJECT_SETTINGS
from sgc.results import ListedRun, TrainedModel, Training
from sgc_worker.train.metrics import LESS_IS_BETTER

TITLES = {"loss": "Loss", "accuracy": "Accuracy", "f1": "F1", "auc": "AUC", "rmse": "RMSE", "mae": "MAE", "r2": "R²"}


def shown(number: float | None, metric: str) -> str:
    if number is None:
        return "-"
    if metric in LESS_IS_BETTER:
        if 1e4 <= number < 1e9:
            return f"{number:,.0f}"
        return f"{number:.4g}"
    if metric == "accuracy":
        return f"{number:.1%}"
    return f"{number:z.3f}"


def metric_of(run: Training) -> str:
    """Return the metric that ranks the run's models. A result of format 1 does not name one."""
    return run.metric or ("accuracy" if any(model.accuracy is not None for model in run.models) else "loss")


def value(model: TrainedModel, metric: str) -> float | None:
    return {"accuracy": model.accuracy, "loss": model.loss}.get(metric, model.metrics.get(metric))


def best_first(run: Training) -> list[int]:
    metric = metric_of(run)

    def rank(index: int) -> tuple[float, float]:
        model = run.models[index]
        loss = math.inf if model.loss is None else model.loss
        score = value(model, metric)
        if score is None:
            return math.inf, loss
        return (score if metric in LESS_IS_BETTER else -score), loss

    return sorted(range(len(run.models)), key=rank)


def best_score(run: Training) -> float | None:
    """Return the best model's validation score, or None if no model has one."""
    best = run.models[best_first(run)[0]]
    if best.accuracy is None and not best.metrics:
        return None
    return value(best, metric_of(run))


def listed_with(listed: ListedRun, result: Training) -> ListedRun:
    """Fill in a run's line of `sgc runs`."""
    score = best_score(result)
    return replace(
        listed,
        status=result.status,
        models=len(result.models),
        steps=result.jobs,
        metric=metric_of(result),
        best_score=score,
        best_model=None if score is None else result.models[best_first(result)[0]].name,
        fleet=result.fleet,
        cost_usd=result.cost_usd if result.fleet == "lambda" else 0.0,
        stopped=result.stopped,
    )


def by_setting(run: Training) -> dict[str, list[tuple[Any, TrainedModel]]]:
    """Return, for each swept setting, the models that have it and their values of it, best first."""
    found = defaultdict(list)
    for index in best_first(run):
        for name, setting_value in run.models[index].swept.items():
            found[name].append((setting_value, run.models[index]))
    return dict(sorted(found.items()))


def is_numeric(values: list[Any]) -> bool:
    return all(isinstance(each, int | float) and not isinstance(each, bool) for each in values)


def label(setting: str, setting_value: Any) -> str:
    """Return a value as a short label. A path is shown by its last part."""
    if setting in (*OBJECT_SETTINGS, "target"):
        return str(setting_value).rpartition("/")[2]
    return str(setting_value)
