"""These figures show the workers' latencies."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sgc.estimates.latency.call_latency import fit_slope
from sgc.estimates.latency.traces import Trace
from sgc.planning.plan import Plan
from sgc.planning.trace_reader import read_trace
from sgc.reporting.fleet_charts import burst_lengths, stragglers
from sgc.reproduction import published
from sgc.reproduction.experiment import Experiment
from sgc.reproduction.items import DARK, Item, add_legend, panels
from sgc.reproduction.tasks import first_rounds
from sgc.results import ItemStatus

_CDF_LABELS = ("completion time, s", "share of the workers")
_LOADS = (0, 0.25, 0.5, 0.75, 1)


def response_times(experiment: Experiment) -> Item:
    plan = experiment.setup.plan()
    trace = _recorded_rounds(plan)
    late = stragglers(trace, plan.settings.mu)
    lengths, counts = np.unique(burst_lengths(late), return_counts=True)

    figure, (cells, bursts, cdf) = panels(("worker", "round"), ("burst length, rounds", "bursts"), _CDF_LABELS)
    cells.imshow(late, cmap="gray", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    cells.grid(False)
    bars = bursts.bar(lengths, counts)
    if len(lengths) <= 8:
        bursts.bar_label(bars, fontsize=8)
    bursts.set_xlim(0.4, max(4, lengths.max(initial=0)) + 0.6)
    bursts.xaxis.set_major_locator(MaxNLocator(integer=True))
    _plot_cdf(cdf, trace)
    for axes, title in zip(figure.axes, ("(a) Stragglers, in white", "(b) Bursts", "(c) Empirical CDF"), strict=True):
        axes.set_title(title, fontsize=10)
    notes = [
        f"In {len(late)} rounds, {late.mean():.1%} of the calls straggle, "
        f"and the slowest call of a round takes {trace.seconds.max(axis=1).mean():.2f} s on average.",
        "The shade is the standard deviation over the rounds.",
        "The paper finds short bursts and a long tail. "
        f"Its uncoded rounds took {published.TABLE_1['uncoded'].seconds / published.JOBS:.2f} s on average.",
    ]
    return Item(status=_status(plan), notes=notes, figure=figure)


def time_against_load(experiment: Experiment) -> Item:
    plan = experiment.setup.plan()
    batch_size = plan.workload().scheduler_config.batch_size
    path = experiment.loads_trace or plan.settings.trace
    if path:
        trace = read_trace(Path(path))
        if fit_slope(trace) is None:
            return Item(status="skipped", notes=["The trace's loads give no slope. sgc probe records several loads."])
        samples = np.unique(trace.samples[trace.answered])
        by_load = [trace.seconds[trace.answered & (trace.samples == each)] for each in samples]
        how = "Each point is the mean of the recorded calls of one size."
    else:
        samples = np.maximum(np.array(_LOADS) * batch_size, batch_size / plan.workers)
        rounds = published.RECORDED_ROUNDS
        base = plan.latencies.base[:, : plan.workers]
        by_load = [base[place * rounds :][:rounds] + plan.latencies.slope * each for place, each in enumerate(samples)]
        how = "The simulation assumes a straight line, so only a trace of several loads can test it."
    loads = samples / batch_size
    means = [seconds.mean() for seconds in by_load]
    slope, intercept = np.polyfit(loads, means, 1)

    figure, (axes,) = panels(("normalised load", "mean run time of a call, s"))
    axes.errorbar(loads, means, [seconds.std() for seconds in by_load], fmt="o", capsize=3, label="mean and deviation")
    axes.plot(loads, intercept + slope * loads, "--", color=DARK, label=f"fit: {intercept:.2f} + {slope:.2f} x load")
    axes.set_ylim(bottom=0)
    add_legend(axes)
    notes = [how, f"A load of 1 is a batch of {batch_size:,} samples.", "The paper finds a straight line."]
    return Item(status="measured" if path else "simulated", notes=notes, figure=figure)


def resnet_response_times(experiment: Experiment) -> Item:
    plan = experiment.resnet.plan()
    trace = _recorded_rounds(plan)
    figure, (axes,) = panels(_CDF_LABELS)
    _plot_cdf(axes, trace)
    notes = [
        f"The median call takes {np.median(trace.seconds):.1f} s.",
        f"The shade is the deviation over {len(trace.seconds)} rounds.",
        resnet_source(plan),
        "The paper finds that writing the gradients to EFS makes the times longer and more varied.",
    ]
    return Item(status=_status(plan), notes=notes, figure=figure)


def resnet_source(plan: Plan) -> str:
    if plan.settings.trace:
        return f"The latencies are those of {Path(plan.settings.trace).name}."
    return "The latencies follow the quantiles of a recording by the authors. --resnet-trace replays a recording."


def _status(plan: Plan) -> ItemStatus:
    return "measured" if plan.settings.trace else "simulated"


def _recorded_rounds(plan: Plan) -> Trace:
    """No round of a trace is shown twice."""
    return first_rounds(plan, min(published.RECORDED_ROUNDS, plan.latencies.rounds))


def _plot_cdf(axes: Axes, trace: Trace) -> None:
    grid = np.linspace(0, 1.05 * trace.seconds.max(), 1000)
    shares = np.array([np.searchsorted(np.sort(row), grid, side="right") / len(row) for row in trace.seconds])
    mean = shares.mean(axis=0)
    deviation = shares.std(axis=0)
    axes.plot(grid, mean)
    axes.fill_between(grid, np.clip(mean - deviation, 0, 1), np.clip(mean + deviation, 0, 1), alpha=0.25, linewidth=0)
    axes.set_xlim(left=0)
