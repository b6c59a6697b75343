"""This module draws the models' validation curves, their scores by each swept setting, and the best one's errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sgc.reporting.charts import GREY, Chart, add_legend, curves, finish, make_logarithmic, new_axes
from sgc.results import TrainedModel, Training, Trial
from sgc.runs.best_predictions import BestPredictions, Series
from sgc.sweeps import ranking

_MOST_SETTINGS = 11
_MOST_WORDS = 12
_WIDE_RANGE = 20
_OUTCOMES = ("true positive", "false negative", "false positive", "true negative")
_LONGEST_NAME = 18


def model_charts(run: Training) -> list[Chart]:
    metric = ranking.metric_of(run)
    charts = [_validation(run, each) for each in dict.fromkeys((metric, "accuracy", "r2", "loss"))]
    settings = list(ranking.by_setting(run).items())[:_MOST_SETTINGS]
    charts += [_against(name, pairs, metric) for name, pairs in settings]
    return [chart for chart in charts if chart]


def best_of_each(runs: Mapping[str, Training]) -> list[Chart]:
    """Draw the validation curves of each run's best model together, for each metric that ranks a run."""
    best = {name: run.models[ranking.best_first(run)[0]] for name, run in runs.items()}
    metrics = dict.fromkeys([*map(ranking.metric_of, runs.values()), "loss"])
    caption = "The {} of each run's best model on its validation rows."
    charts = [_curves_of(best, metric, caption) for metric in metrics]
    return [chart for chart in charts if chart]


def _validation(run: Training, metric: str) -> Chart | None:
    models = {f"{index} {run.models[index].name}": run.models[index] for index in ranking.best_first(run)}
    return _curves_of(models, metric, "Each model's {} on the validation rows, best first.")


def _curves_of(models: Mapping[str, TrainedModel], metric: str, caption: str) -> Chart | None:
    groups = {}
    for label, model in models.items():
        points = [point for point in model.curve if metric in point]
        if points:
            groups[label] = [([point["step"] for point in points], [point[metric] for point in points])]
    if all(len(steps) < 2 for ((steps, _),) in groups.values()):
        return None
    if metric in ("loss", "accuracy"):
        name = metric
    else:
        name = ranking.title(metric)
    return curves(f"Validation {name}", caption.format(name), ("step", name), groups, log=metric == "loss")


def _against(name: str, pairs: list[tuple[Any, Trial]], metric: str) -> Chart | None:
    scored = [(x, trial.metrics[metric], trial) for x, trial in pairs if metric in trial.metrics]
    if not scored:
        return None
    values = [x for x, _, _ in scored]
    axes = new_axes("", metric)
    caption = "A dot is a trial."
    axes.set_xlabel(name, parse_math=False)
    numeric = ranking.is_numeric(values)
    if not numeric:
        words = list(dict.fromkeys(ranking.label(name, value) for value in values))[:_MOST_WORDS]
        labelled = [(ranking.label(name, x), score, trial) for x, score, trial in scored]
        scored = [(words.index(word), score, trial) for word, score, trial in labelled if word in words]
        axes.set_xticks(range(len(words)), [word[:20] for word in words], rotation=20, ha="right", parse_math=False)
    handles = {}
    for title, colour, halved in (("stopped by halving", GREY, True), ("the others", "C0", False)):
        points = [(x, score) for x, score, trial in scored if (trial.stopped == "halving") == halved]
        if points:
            (handles[title],) = axes.plot(*zip(*points, strict=True), "o", color=colour, markersize=4)
    errors = [(x, score, trial.errors[metric]) for x, score, trial in scored if metric in trial.errors]
    if errors:
        xs, means, bars = zip(*errors, strict=True)
        axes.errorbar(xs, means, bars, fmt="none", ecolor=GREY, elinewidth=1, zorder=1)
        caption += " Its bar is one standard error each way."
    if len(handles) > 1:
        add_legend(axes, handles)
    axes.plot(*scored[0][:2], "o", markersize=10, markerfacecolor="none", color="C1")
    if numeric and max(values) > _WIDE_RANGE * min(values) > 0:
        make_logarithmic(axes, "x")
    elif numeric and all(isinstance(value, int) for value in values):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    scores = [score for _, score, _ in scored]
    if metric == "loss" and max(scores) > _WIDE_RANGE * min(scores) > 0:
        make_logarithmic(axes, "y")
    caption += " The best is ringed."
    unscored = sum(metric not in trial.metrics for _, trial in pairs)
    if unscored:
        caption += f" {unscored} with no score are left out."
    return finish(f"{ranking.title(metric)} against {name}", caption, axes)


def prediction_charts(found: BestPredictions) -> list[Chart]:
    basis = f"Model {found.model}, the best, on {found.rows:,} validation rows."
    if found.kind == "amounts":
        return [_against_actual(series, basis) for series in found.series if series.points]
    return [_matrix(found, basis)] if found.names else []


def _matrix(found: BestPredictions, basis: str) -> Chart:
    is_classes = found.kind == "classes"
    counts = np.array(found.counts)
    shares = counts / np.maximum(1, counts.sum(1, keepdims=True))
    is_large = len(counts) > 8
    figure = Figure(figsize=(5.2, 4.6 if is_large else 3.3), layout="constrained")
    axes = new_axes("predicted" if is_classes else "", "actual" if is_classes else "", figure)
    axes.grid(False)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    names = [name[:_LONGEST_NAME] for name in found.names]
    columns = names if is_classes else _OUTCOMES
    is_crowded = sum(map(len, columns)) > 40
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axes.set_xticks(range(len(columns)), columns, parse_math=False, fontsize=8, **slant)
    axes.set_yticks(range(len(names)), names, parse_math=False, fontsize=8)
    for (row, column), count in np.ndenumerate(counts):
        if count or not is_large:
            colour = "white" if shares[row, column] > 0.5 else "black"
            axes.text(column, row, f"{count:,}", ha="center", va="center", color=colour, fontsize=7 if is_large else 9)
    return finish("Confusion matrix", f"{basis} The colour is a cell's share of its row.", axes)


def _against_actual(series: Series, basis: str) -> Chart:
    axes = new_axes("", "predicted")
    axes.set_xlabel(f"actual {series.name[:60]}", parse_math=False)
    points = np.array(series.points)
    ends = [points.min(), points.max()]
    axes.plot(ends, ends, color=GREY, linewidth=1.5, zorder=1)
    axes.plot(*points.T, "o", markersize=3, alpha=0.6 if len(points) < 300 else 0.3, markeredgewidth=0)
    return finish("Predicted against actual", f"{basis} A perfect prediction lies on the line.", axes)
