"""These tables and figures compare whole runs under each scheme."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
from matplotlib.axes import Axes

from sgc.messages import counted
from sgc.reproduction import published
from sgc.reproduction.experiment import Experiment, results_of
from sgc.reproduction.items import DARK, Item, add_legend, mean_and_deviation, panels, plot_over_time
from sgc.reproduction.latency_items import resnet_source
from sgc.reproduction.tasks import Run
from sgc.results import ItemStatus

_JOBS = "completed jobs"

_Value = TypeVar("_Value")


def run_times(experiment: Experiment) -> Item:
    runs = experiment.main_runs()
    means = {label: float(np.mean([run.seconds for run in each])) for label, each in runs.items()}
    ours = {entry.paper: means[entry.label] for entry in experiment.entries if entry.paper}
    rows = []
    for entry in experiment.entries:
        own_runs = runs[entry.label]
        waits = f"{np.mean([run.wait_outs for run in own_runs]):.0f}" if entry.has_rounds else ""
        row = [entry.label, f"{entry.load:.4f}", *mean_and_deviation([run.seconds for run in own_runs], 1), waits]
        paper = published.TABLE_1.get(entry.paper or "")
        rows.append(
            row + ([f"{paper.load:.3f}", f"{paper.seconds:.2f}", f"{paper.deviation:.2f}"] if paper else [""] * 3)
        )
    theirs = {family: row.seconds for family, row in published.TABLE_1.items()}
    notes = [
        f"Each scheme has {counted(experiment.repeats, 'run')}.",
        "A wait-out is a round that stayed open after its cutoff.",
        f"M-SGC takes {_against(ours, 'gc')} time than GC here, and {_against(theirs, 'gc')} in the paper.",
    ]
    header = ["Scheme", "Load", f"{experiment.clock} run time, s", "Deviation, s", "Wait-outs"]
    header += ["Published load", "Published run time, s", "Published deviation, s"]
    return Item(status=_status(experiment), notes=notes, header=header, rows=rows)


def jobs_against_time(experiment: Experiment) -> Item:
    figure, (axes,) = panels((_time_label(experiment), _JOBS))
    _plot_jobs(axes, experiment.main_runs())
    notes = [f"Each line is the mean of {counted(experiment.repeats, 'run')}, and its shade is their deviation."]
    if experiment.entries[0].plan.jobs == published.JOBS:
        for index, entry in enumerate(experiment.entries):
            paper = published.TABLE_1.get(entry.paper or "")
            if paper:
                axes.errorbar(
                    paper.seconds, published.JOBS, xerr=paper.deviation, fmt="D", color=f"C{index}", capsize=3
                )
        axes.plot([], [], "D", color=DARK, label="published run time")
        axes.set_xlim(0, 1.04 * axes.dataLim.xmax)
        notes.append("The diamonds are the run times of the paper's Table 1.")
    add_legend(axes)
    return Item(status=_status(experiment), notes=notes, figure=figure)


def loss_against_time(experiment: Experiment) -> Item:
    runs = experiment.main_runs()
    if experiment.trained:
        losses = {label: [run.first_models_losses for run in each] for label, each in runs.items()}
        how = "Every run was trained on Lambda."
    else:
        losses = {label: [experiment.start_training().result()] for label in runs}
        how = "Each scheme gives the exact gradient, so the CNN was trained once. The times are simulated."
    figure, (axes,) = panels((_time_label(experiment), "training loss of the first model"))
    plot_over_time(axes, {label: ([run.first_models_ends for run in runs[label]], losses[label]) for label in runs})
    axes.set_ylim(bottom=0)
    add_legend(axes)
    notes = [how, "The data is the built-in sample of 5,000 MNIST digits. The paper uses all of MNIST."]
    return Item(status="trained", notes=notes, figure=figure)


def switching(experiment: Experiment) -> Item:
    setup = experiment.setup
    rounds = min(published.ROUNDS_BEFORE_THE_SWITCH, max(1, experiment.entries[0].plan.jobs // 2))
    repeats = range(experiment.fewer_repeats)
    searches = [experiment.start_guesses(setup, rounds, repeat) for repeat in repeats]
    uncoded = experiment.start(setup.changed(scheme="uncoded"), len(repeats))
    started = {"uncoded": uncoded}
    for repeat, search in enumerate(searches):
        for family, guess in experiment.best_of(search).items():
            future = experiment.start_one(setup.changed(scheme=guess.scheme), repeat, rounds)
            started.setdefault(family, []).append(future)
    runs = {family: results_of(futures) for family, futures in _in_the_papers_order(started).items()}

    figure, (whole, near) = panels(("simulated seconds", _JOBS), ("simulated seconds", _JOBS))
    switched_at = float(np.mean([run.job_ends[rounds - 1] for run in runs["uncoded"]]))
    for axes in (whole, near):
        _plot_jobs(axes, {experiment.label(family): each for family, each in runs.items()})
        axes.axvline(switched_at, color=DARK, linestyle=":", label=f"the switch, after {rounds} rounds")
    whole.set_title("The whole run", fontsize=10)
    near.set(xlim=(0.75 * switched_at, 1.5 * switched_at), ylim=(0.75 * rounds, 1.7 * rounds))
    near.set_title("Around the switch", fontsize=10)
    add_legend(whole, loc="lower right")
    means = {family: float(np.mean([run.seconds for run in each])) for family, each in runs.items()}
    notes = [
        f"Each of {counted(len(repeats), 'run')} starts uncoded, and takes its parameters from {rounds} rounds.",
        "The search takes no simulated time. In the paper, it took up to 8 s.",
        f"M-SGC takes {_against(means, 'gc')} time than GC, and {_against(means, 'uncoded')} than no coding. "
        "The paper reports clear gains over both.",
    ]
    return Item(status="simulated", notes=notes, figure=figure)


def resnet_jobs_against_time(experiment: Experiment) -> Item:
    setup = experiment.resnet
    best = experiment.best_of(experiment.start_guesses(setup, published.RESNET_PROBE_ROUNDS))
    schemes = _in_the_papers_order({family: guess.scheme for family, guess in best.items()} | {"uncoded": "uncoded"})
    started = {family: experiment.start(setup.changed(scheme=scheme), 1) for family, scheme in schemes.items()}
    runs = {family: results_of(futures) for family, futures in started.items()}
    figure, (axes,) = panels(("simulated seconds", _JOBS))
    _plot_jobs(axes, {experiment.label(schemes[family]): each for family, each in runs.items()})
    add_legend(axes)
    seconds = {family: run.seconds for family, (run,) in runs.items()}
    gains = published.RESNET_GAINS
    notes = [
        f"Each scheme has one run, with mu = {published.RESNET_MU:g}. "
        f"Its parameters were chosen from {published.RESNET_PROBE_ROUNDS} uncoded rounds.",
        resnet_source(setup.plan()),
        "A call that returns several gradients takes no longer for it here, which favours M-SGC.",
        f"M-SGC takes {_against(seconds, 'gc')} time than GC, and {_against(seconds, 'uncoded')} than no coding. "
        f"The paper has {gains['gc']:.1%} less and {gains['uncoded']:.1%} less.",
    ]
    return Item(status="simulated", notes=notes, figure=figure)


def _in_the_papers_order(by_family: Mapping[str, _Value]) -> dict[str, _Value]:
    """Each scheme then has the same colour in all figures."""
    return {family: by_family[family] for family in (*published.TABLE_1, *by_family) if family in by_family}


def _plot_jobs(axes: Axes, runs: Mapping[str, Sequence[Run]]) -> None:
    jobs = {label: np.arange(1, len(each[0].job_ends) + 1) for label, each in runs.items()}
    plot_over_time(axes, {label: ([run.job_ends for run in each], jobs[label]) for label, each in runs.items()})
    axes.set_ylim(bottom=0)


def _against(seconds: Mapping[str, float], other: str) -> str:
    gain = 1 - seconds["m-sgc"] / seconds[other]
    return f"{abs(gain):.1%} {'less' if gain >= 0 else 'more'}"


def _status(experiment: Experiment) -> ItemStatus:
    return "trained" if experiment.trained else "simulated"


def _time_label(experiment: Experiment) -> str:
    return "seconds" if experiment.trained else "simulated seconds"
