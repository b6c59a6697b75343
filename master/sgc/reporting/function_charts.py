"""This module draws the charts of a run of the user's function, from its log of results."""

import math
from collections import defaultdict

from sgc.reporting.charts import Chart, Curve, add_legend, curves, finish, new_axes
from sgc.results import FunctionRun
from sgc.runs.folder import RunFolder
from sgc.runs.results_log import read_log
from sgc.runs.scores import finite
from sgc_worker.functions.report import Entry
from sgc_worker.wire import plain

_MOST_CURVES = 256
_MOST_CHARTS = 6


def function_charts(folder: RunFolder, run: FunctionRun) -> list[Chart]:
    leaders = [item.number for item in run.leaders]
    points = defaultdict[str, dict[int, dict[int, float]]](dict)
    values: dict[int, list[float]] = {}
    for entry in (record for record in read_log(folder.results_log) if isinstance(record, Entry)):
        for step, scores in entry.scores:
            for name, score in finite(scores).items():
                if len(points[name]) < _MOST_CURVES or entry.number in points[name] or entry.number in leaders:
                    points[name].setdefault(entry.number, {})[step] = score
        trial = plain.loads(entry.value)["trial"] if entry.trial is not None and entry.state == "done" else None
        if trial and trial["state"] == "COMPLETE" and all(map(math.isfinite, trial["values"])):
            values[entry.number] = trial["values"]

    charts = [_values(values, leaders)] if values else []
    for name, by_item in list(points.items())[:_MOST_CHARTS]:
        groups: dict[str, list[Curve]] = {}
        for number in dict.fromkeys([*filter(by_item.__contains__, leaders), *sorted(by_item)]):
            steps = sorted(by_item[number])
            groups[f"{run.noun} {number}"] = [(steps, [by_item[number][step] for step in steps])]
        caption = f"Each {run.noun} that has logged it, up to {_MOST_CURVES}."
        charts.append(curves(f"{name} against the step", caption, ("step", name), groups))
    return charts


def _values(values: dict[int, list[float]], leaders: list[int]) -> Chart:
    """One objective is drawn against the trial's number, and several against each other."""
    is_single = len(next(iter(values.values()))) == 1
    axes = new_axes(*(("trial", "value") if is_single else ("value 0", "value 1")))
    handles = {}
    for label, numbers in (("all trials", list(values)), ("the best trials", [*filter(values.__contains__, leaders)])):
        pairs = [(number, *values[number]) if is_single else values[number] for number in numbers]
        handles[label] = axes.scatter([pair[0] for pair in pairs], [pair[1] for pair in pairs], s=14)
    add_legend(axes, handles)
    return finish("The trials' values", "Each dot is a trial that is complete.", axes)
