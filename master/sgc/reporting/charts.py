"""Helpers that the report's charts share. Each chart is a PNG image inside the page."""

import base64
import io
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

_MOST_LABELS = 10
_MOST_COLOURED = 5
_LEGEND_CHARACTERS = 72
_LEGEND_ROW_INCHES = 0.17
GREY = "#cbd5e1"

Curve = tuple[Sequence[float], Sequence[float]]


class Chart(NamedTuple):
    title: str
    caption: str
    png_base64: str
    wide: bool = False


def new_axes(
    x_label: str, y_label: str, figure: Figure | None = None, position: tuple[int, int, int] = (1, 1, 1)
) -> Axes:
    axes = (figure or Figure(figsize=(5.2, 3.3), layout="constrained")).add_subplot(*position)
    axes.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e5e7eb")
    return axes


def make_logarithmic(axes: Axes, name: str) -> None:
    axes.set(**{f"{name}scale": "log"})
    axis = axes.xaxis if name == "x" else axes.yaxis
    low, high = axes.get_xlim() if name == "x" else axes.get_ylim()
    if high > 300 * low:
        axis.set_major_locator(LogLocator(subs=(1,)))
    elif high > 4 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    else:
        axis.set_major_locator(MaxNLocator(6))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def add_legend(axes: Axes, handles: Mapping[str, Any]) -> None:
    """Put the legend below the chart, and make the figure taller by its height."""
    labels = list(handles)[:_MOST_LABELS]
    figure = axes.get_figure(root=True)
    if not (labels and figure):
        return
    texts = [label if len(label) <= _LEGEND_CHARACTERS else label[: _LEGEND_CHARACTERS - 1] + "…" for label in labels]
    columns = max(1, _LEGEND_CHARACTERS // (max(map(len, texts)) + 8))
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_INCHES * math.ceil(len(labels) / columns))
    legend = figure.legend(
        [handles[label] for label in labels], texts, loc="outside lower left", ncols=columns, frameon=False, fontsize=8
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def finish(title: str, caption: str, axes: Axes, *, wide: bool = False) -> Chart:
    figure = axes.get_figure(root=True)
    image = io.BytesIO()
    assert figure is not None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The font may lack a name's script. The tables show it.
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return Chart(title, caption, base64.b64encode(image.getvalue()).decode(), wide)


def _known(values: Sequence[float]) -> list[float]:
    return [value for value in values if not math.isnan(value)]


def _marked(values: Sequence[float]) -> list[bool]:
    """Mark all points of a short curve. Of a long one, mark those that no line reaches."""
    is_gap = [True, *map(math.isnan, values), True]
    return [len(values) < 10 or (is_gap[place] and is_gap[place + 2]) for place in range(len(values))]


def _zoom_to(axes: Axes, values: Sequence[float], *, log: bool) -> None:
    """A few very poor models would otherwise flatten the curves that matter."""
    if not values or min(values) == max(values):
        return
    margin = max(values) - min(values)
    low, high = axes.get_ylim()
    low = max(low, min(values) - margin)
    if log and min(values) > 0:
        low = max(low, min(values) / 2)
    axes.set_ylim(low, min(high, max(values) + margin))


def curves(
    title: str, caption: str, labels: tuple[str, str], groups: Mapping[str, Sequence[Curve]], *, log: bool = False
) -> Chart:
    """Draw curves, with one colour for each group. If there are many groups, only the first few get a colour.

    A NaN in a curve leaves a gap.
    """
    axes = new_axes(*labels)
    handles = {}
    if len(groups) <= _MOST_LABELS:
        coloured = len(groups)
    else:
        coloured = _MOST_COLOURED
    rest = [list(zip(x, y, strict=True)) for group in list(groups.values())[coloured:] for x, y in group if len(x)]
    if rest:
        axes.add_collection(LineCollection(rest, colors=GREY, linewidths=0.6, zorder=1))
    for index, (name, group) in enumerate(list(groups.items())[:coloured]):
        for x, y in group:
            (handles[name],) = axes.plot(x, y, color=f"C{index}", linewidth=1.2, marker=".", markevery=_marked(y))
    if rest:
        shown = [value for group in list(groups.values())[:coloured] for _, y in group for value in _known(y)]
        _zoom_to(axes, shown, log=log)
    if log and all(min(_known(y), default=1) > 0 for group in groups.values() for _, y in group):
        make_logarithmic(axes, "y")
    add_legend(axes, handles)
    return finish(title, caption, axes)
