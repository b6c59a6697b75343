"""These tables and figures show how a scheme's parameters decide its load and its run time."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sgc.coding.codes import CodeSource
from sgc.coding.specs import RoundSpec
from sgc.coding.stragglers import Bursty
from sgc.coding.user_calls import UnsupportedError
from sgc.messages import counted
from sgc.reproduction import published
from sgc.reproduction.experiment import Experiment, results_of
from sgc.reproduction.items import DARK, Item, add_legend, mean_and_deviation, panels
from sgc.reproduction.tasks import Guess

_WORKERS = 20
_BURST = 3
_STRAGGLERS = 4
_WINDOWS = range(_BURST + 1, 32)
_MOST_LINES = 10
_LONGEST_SHOWN = 1.6
"""A panel ends at this many times its best estimate."""


def loads_against_the_bound(experiment: Experiment) -> Item:
    figure, (axes,) = panels(("window W", "normalised load"))
    codes: dict[str, CodeSource] = {str(entry.plan.code): entry.plan.code for entry in experiment.entries}
    for name, code in codes.items():
        for family, marker in (("m-sgc", "o"), ("sr-sgc", "s")):
            loads: dict[int, float] = {}
            for spec in (RoundSpec(family, _WORKERS, _STRAGGLERS, _BURST, window) for window in _WINDOWS):
                with suppress(UnsupportedError):
                    loads |= {} if spec.problem() else {spec.window: spec.loads(code)[0]}
            if name == experiment.setup.settings.code:
                axes.plot(list(loads), list(loads.values()), f"{marker}-", markersize=4, label=family)
            elif loads:
                axes.plot(list(loads), list(loads.values()), ".:", label=f"{family} --code {experiment.label(name)}")
    bounds = [Bursty(_BURST, window, _STRAGGLERS).load_bound(_WORKERS) for window in _WINDOWS]
    axes.plot(_WINDOWS, bounds, "--", color=DARK, label="lower bound")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_ylim(bottom=0)
    add_legend(axes)
    notes = [
        f"As in the paper, n = {_WORKERS}, B = {_BURST} and lambda = {_STRAGGLERS}. SR-SGC needs B to divide W - 1.",
        "The bound holds for any scheme that tolerates the bursty model.",
    ]
    return Item(status="computed", notes=notes, figure=figure)


def landscape(experiment: Experiment) -> Item:
    rounds = published.ROUNDS_OF_THE_LANDSCAPE
    search = experiment.start_guesses(experiment.setup, rounds)
    best = experiment.best_of(search)
    families = ["sr-sgc", "m-sgc", *(family for family in best if family not in published.TABLE_1)]
    labels = [("", f"estimated seconds for {rounds} rounds"), *[("", "")] * (len(families) - 1)]
    figure, all_axes = panels(*labels)
    figure.set_size_inches(5 * len(families), 4.4)
    notes = []
    for axes, family in zip(all_axes, families, strict=True):
        guesses = [guess for guess in search.result() if guess.family == family]
        varied = _plot_settings(axes, guesses)
        chosen = best[family]
        axes.plot(_place(chosen, varied), chosen.seconds, "o", color="blue", label="shortest", zorder=3)
        notes.append(f"The shortest is {experiment.label(chosen.scheme)}, with {chosen.seconds:.1f} s.")
        paper = published.TABLE_1.get(family)
        for guess in (guess for guess in guesses if paper and guess.scheme == paper.scheme):
            axes.plot(_place(guess, varied), guess.seconds, "x", color=DARK, label="the paper's choice", zorder=4)
            notes[-1] += f" The paper chose {guess.scheme}, which takes {guess.seconds:.1f} s here."
        axes.set_title(experiment.label(family), fontsize=10, parse_math=False)
        axes.set_ylim(0.95 * chosen.seconds, min(axes.get_ylim()[1], _LONGEST_SHOWN * chosen.seconds))
        add_legend(axes, loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=3)
    return Item(status="simulated", notes=notes, figure=figure)


def _plot_settings(axes: Axes, guesses: Sequence[Guess]) -> str:
    """The parameter with the most values runs along the axis, and is returned. The others make the lines."""
    names = guesses[0].parameters
    varied = max(names, key=lambda name: len({guess.parameters.get(name) for guess in guesses}), default="")
    lines: defaultdict[str, list[Guess]] = defaultdict(list)
    for guess in guesses:
        lines[", ".join(f"{name}={value}" for name, value in guess.parameters.items() if name != varied)].append(guess)
    shown = sorted(lines, key=lambda label: min(guess.seconds for guess in lines[label]))[:_MOST_LINES]
    for label in filter(shown.__contains__, lines):
        places = [_place(guess, varied) for guess in lines[label]]
        axes.plot(places, [guess.seconds for guess in lines[label]], linewidth=1, label=label)
    axes.set_xlabel(varied)
    return varied


def _place(guess: Guess, parameter: str) -> float | str:
    value = guess.parameters.get(parameter, "")
    return value if isinstance(value, int | float) else str(value)


def chosen_parameters(experiment: Experiment) -> Item:
    setup = experiment.setup
    searches = [experiment.start_guesses(setup, rounds) for rounds in published.PROBE_ROUNDS]
    chosen = list(map(experiment.best_of, searches))
    started = {
        guess.scheme: experiment.start(setup.changed(scheme=guess.scheme), experiment.fewer_repeats)
        for best in chosen
        for guess in best.values()
    }
    rows = []
    for family in chosen[0]:
        for place, (rounds, best) in enumerate(zip(published.PROBE_ROUNDS, chosen, strict=True)):
            scheme = best[family].scheme
            plan = setup.changed(scheme=scheme).plan()
            seconds = [run.seconds for run in results_of(started[scheme])]
            load, _ = plan.spec.loads(plan.code)
            row = [str(rounds), experiment.label(scheme), f"{load:.6f}", *mean_and_deviation(seconds, 1)]
            if family in published.TABLE_3:
                paper = published.TABLE_3[family][place]
                row += [paper.scheme, f"{paper.load:.6f}", f"{paper.seconds:.2f}", f"{paper.deviation:.2f}"]
            rows.append(row)
    header = ["Probe rounds", "Chosen", "Load", "Simulated run time, s", "Deviation, s"]
    header += ["Published choice", "Published load", "Published run time, s", "Published deviation, s"]
    notes = [
        "The parameters are chosen from the latencies of a few uncoded rounds, the probe rounds.",
        f"Each choice then has {counted(experiment.fewer_repeats, 'run')}. The paper has {published.REPEATS}.",
    ]
    if setup.settings.trace:
        notes.append("The runs replay the same trace that chose their parameters, which favours them.")
    return Item(
        status="simulated", notes=notes, header=header, rows=[row + [""] * (len(header) - len(row)) for row in rows]
    )
