"""This module draws the best model's confusion matrix, or its predictions against the actual values."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sgc.reporting.charts import GREY, Chart, finish, new_axes
from sgc.runs.best_predictions import BestPredictions, Series

_OUTCOMES = ("true positive", "false negative", "false positive", "true negative")
_LONGEST_NAME = 18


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
