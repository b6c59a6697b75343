"""This module draws the charts of a fleet's latencies."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import NDArray

from sgc.coding.specs import HedgedSpec, RoundSpec
from sgc.estimates.latency.traces import Trace
from sgc.planning.tuning.screening import Estimate
from sgc.reporting.charts import Chart, add_legend, finish, make_logarithmic, new_axes

_MAP_COLOURS = ("#ffffff", "#dfe6ee", "#c2410c", "#111827")


def stragglers(trace: Trace, mu: float) -> NDArray[np.bool_]:
    seconds = np.where(trace.answered, trace.seconds, np.inf)
    slow = seconds > (1 + mu) * seconds.min(axis=1, keepdims=True)
    return np.asarray(~np.isnan(trace.seconds) & (slow | ~trace.answered))


def burst_lengths(late: NDArray[np.bool_]) -> NDArray[np.intp]:
    steps = np.diff(late.T.astype(int), prepend=0, append=0).reshape(-1)
    return np.flatnonzero(steps < 0) - np.flatnonzero(steps > 0)


def straggler_map(trace: Trace, mu: float) -> Chart:
    late = stragglers(trace, mu)
    made = ~np.isnan(trace.seconds)
    axes = new_axes("worker", "round")
    axes.grid(False)
    cells = made.astype(int) + late + (made & ~trace.answered)
    axes.imshow(cells, cmap=ListedColormap(_MAP_COLOURS), vmin=0, vmax=3, aspect="auto", interpolation="nearest")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    caption = (
        f"Orange: slower than {1 + mu:g} times the round's fastest call. Black: never answered. "
        f"Together, {late.sum() / made.sum():.1%} of the calls."
    )
    return finish("Straggler map", caption, axes)


def bursts(trace: Trace, mu: float) -> Chart:
    lengths, counts = np.unique(burst_lengths(stragglers(trace, mu)), return_counts=True)
    axes = new_axes("rounds in a row", "bursts")
    axes.bar_label(axes.bar(lengths, counts, color=_MAP_COLOURS[2]), fontsize=8)
    axes.set_xlim(0.4, max(5, lengths.max(initial=0)) + 0.6)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish("Burst lengths", "How long a worker that straggles goes on straggling.", axes)


def latency_distribution(trace: Trace) -> Chart:
    seconds = trace.seconds[trace.answered]
    shares = np.linspace(0, 1, 2001)
    axes = new_axes("seconds", "share of calls answered")
    axes.plot(np.quantile(seconds, shares), shares)
    if seconds.max() > 10 * seconds.min() > 0:
        make_logarithmic(axes, "x")
    median, percentile_99, slowest = np.quantile(seconds, (0.5, 0.99, 1))
    caption = f"Median {median:.2f} s, 99th percentile {percentile_99:.2f} s, slowest {slowest:.2f} s."
    return finish("Latency distribution", caption, axes)


def latency_against_load(trace: Trace, slope: float | None) -> Chart:
    samples = trace.samples[trace.answered]
    seconds = trace.seconds[trace.answered]
    loads = np.unique(samples)
    low, median, high = np.array([np.quantile(seconds[samples == load], (0.1, 0.5, 0.9)) for load in loads]).T
    axes = new_axes("samples in the call", "seconds")
    axes.errorbar(loads, median, (median - low, high - median), fmt="o", capsize=3)
    if slope is not None:
        axes.plot(loads, np.median(seconds - slope * samples) + slope * loads, "--", color="#6b7280")
    axes.set_ylim(bottom=0)
    axes.set_xlim(-0.05 * loads[-1], 1.05 * loads[-1] + 1)
    if slope is None:
        fit = "These loads give no slope; sgc probe records more."
    else:
        fit = f"Each sample adds {slope:.3g} s."
    return finish("Latency against load", f"The median, and the 10th to 90th percentile. {fit}", axes)


def landscape(estimates: Iterable[Estimate], caption: str) -> Chart:
    panels: dict[str, dict[str, dict[int, float]]] = defaultdict(lambda: defaultdict(dict))
    for spec, seconds, *_ in estimates:
        if isinstance(spec, HedgedSpec):
            line = panels["hedged"][f"copies={spec.copies}"]
            line[spec.shards] = min(seconds, line.get(spec.shards, seconds))
        elif isinstance(spec, RoundSpec) and spec.window:
            panels[spec.family][f"B={spec.burst}, W={spec.window}"][spec.max_stragglers] = seconds
        elif isinstance(spec, RoundSpec):
            panels["gc"]["s=0 is uncoded"][spec.max_stragglers] = seconds
    figure = Figure(figsize=(16, 4), layout="constrained")
    for index, (family, lines) in enumerate(panels.items(), 1):
        x_label = {"gc": "s", "hedged": "shards"}.get(family, "lambda")
        axes = new_axes(x_label, "seconds per job" if index == 1 else "", figure, (1, len(panels), index))
        handles = {name: axes.plot(list(line), list(line.values()), linewidth=1)[0] for name, line in lines.items()}
        seconds, x = min((seconds, x) for line in lines.values() for x, seconds in line.items())
        axes.plot(x, seconds, "o", color=_MAP_COLOURS[3])
        axes.set_xscale("symlog", base=2, linthresh=1, linscale=0.5)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.set(title=family, xlim=(int(family == "hedged") * 0.9, None))
        add_legend(axes, handles)
    return finish("Parameter landscape", caption, axes, wide=True)
