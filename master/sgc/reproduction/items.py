"""An item is one table or figure of the paper. This module has its record, and what the figures share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from sgc.reporting.charts import new_axes
from sgc.results import ItemStatus

DARK = "#111827"
_STYLES = ("-", "-", "--", "-", "-.", ":")
"""Two schemes may have the same times. A dashed line leaves the one below it visible."""


@dataclass(frozen=True, kw_only=True)
class Item:
    status: ItemStatus
    notes: Sequence[str]
    """These say how the item was made, and what the paper found."""
    figure: Figure | None = None
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()


def panels(*labels: tuple[str, str]) -> tuple[Figure, list[Axes]]:
    """Return a figure with one panel for each pair of axis labels."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    return figure, [new_axes(*pair, figure, (1, len(labels), place)) for place, pair in enumerate(labels, 1)]


def add_legend(axes: Axes, **options: Any) -> None:
    """By default, the legend stands to the right of the panel. A label is the user's text, and never a formula."""
    place = options or {"loc": "center left", "bbox_to_anchor": (1.01, 0.5)}
    for text in axes.legend(frameon=False, fontsize=9, **place).get_texts():
        text.set_parse_math(False)


def plot_over_time(axes: Axes, curves: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> None:
    """Each curve has the times and the values of its runs, by run and then by point. A shade shows their deviation."""
    for index, (label, (times, values)) in enumerate(curves.items()):
        colour = f"C{index}"
        style = _STYLES[index % len(_STYLES)]
        times = np.asarray(times)
        values = np.broadcast_to(values, times.shape)
        grid = np.linspace(times[:, 0].mean(), times[:, -1].mean(), 500)
        on_grid = np.array([np.interp(grid, *run) for run in zip(times, values, strict=True)])
        deviation = on_grid.std(axis=0)
        axes.plot(times.mean(axis=0), values.mean(axis=0), color=colour, linestyle=style, linewidth=1.4, label=label)
        middle = np.interp(grid, times.mean(axis=0), values.mean(axis=0))
        axes.fill_between(grid, middle - deviation, middle + deviation, color=colour, alpha=0.25, linewidth=0)
    axes.set_xlim(left=0)


def mean_and_deviation(values: Sequence[float], digits: int) -> list[str]:
    deviation = f"{np.std(values, ddof=1):.{digits}f}" if len(values) > 1 else ""
    return [f"{np.mean(values):.{digits}f}", deviation]
