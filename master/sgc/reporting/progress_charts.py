"""This module draws the progress of runs from their event logs: steps and training loss, against time and dollars."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sgc.reporting.charts import Chart, Curve, curves
from sgc.runs.event_log import read_events
from sgc.runs.folder import RunFolder

_MOST_POINTS = 20_000
_POINTS_PER_MODEL = 100
_IDLE_SHARE = 0.01
"""A shorter wait than this share of the run's time is too small to see."""

_Events = list[dict[str, Any]]


class _Point(NamedTuple):
    time: float
    cost_usd: float
    model: int
    loss: float | None
    follows_a_wait: bool = False
    """The model was idle before this point, as it is while it waits for a worker or for a rung of halving."""


def progress_charts(groups: dict[str, list[RunFolder]], order: Sequence[int] = ()) -> list[Chart]:
    """Draw the charts. One run shows each model's loss, in `order`.

    Several runs show each run's mean over its models.
    """
    groups = {name: [folder for folder in group if folder.event_log.exists()] for name, group in groups.items()}
    folders = [folder for group in groups.values() for folder in group]
    clocks = {event["clock"] for folder in folders for event in read_events(folder.event_log, "start")}
    time = {"wall": "seconds", "simulated": "simulated seconds"}.get("".join(clocks), "seconds, some simulated")
    events = {folder: _thinned(folder) for folder in folders}
    runs = {name: [_losses(*events[folder]) for folder in group] for name, group in groups.items()}
    configs = [folder.read_config()[0] for folder in folders]
    caption = "The loss of training batches, averaged over the models."
    if len(folders) == 1:
        models = configs[0].models
        by_model = defaultdict(list)
        for point in next(run for group in runs.values() for run in group):
            by_model[point.model].append(point)
        runs = {f"{index} {models[index].name}": [by_model[index]] for index in order or range(len(models))}
        caption = "The loss of training batches. A line has a gap where its model waited."
    axes = [("Loss against time", time, "time")]
    if any(point.cost_usd for group in runs.values() for run in group for point in run):
        is_spent = all(config.run.fleet == "lambda" for config in configs)
        axes.append(("Loss against dollars", "estimated dollars" if is_spent else "dollars, if on Lambda", "cost_usd"))
    charts = []
    for title, label, key in axes:
        losses = {
            # A local run on the wall clock has no price, so it has no line against dollars.
            name: [_mean_loss(run, key, gaps=len(folders) == 1) for run in group if run and getattr(run[-1], key)]
            for name, group in runs.items()
        }
        charts.append(curves(title, caption, (label, "loss"), losses, log=True))
    done = {name: [_steps_done(*events[folder]) for folder in group] for name, group in groups.items()}
    return [*charts, curves("Steps against time", "Steps taken, over all models.", (time, "steps"), done)]


def _thinned(folder: RunFolder) -> tuple[_Events, _Events]:
    """Return the jobs and segments to draw.

    For a long run, these are evenly spaced ones of each model, and its last.
    """
    kept: defaultdict[tuple[str, int], _Events] = defaultdict(list)
    counts = Counter[tuple[str, int]]()
    last: dict[tuple[str, int], dict[str, Any]] = {}
    stride = 1
    points = 0
    for event in read_events(folder.event_log, "job", "leg"):
        key = (event["event"], event["model"])
        event["waited"] = _wait_before(event, last.get(key))
        last[key] = event
        if not counts[key] % stride:
            kept[key].append(event)
            points += _weight(event)
        counts[key] += 1
        if points > _MOST_POINTS + _POINTS_PER_MODEL * len(kept):
            for events in kept.values():
                del events[1::2]
            stride = 2 * stride
            points = sum(_weight(each) for events in kept.values() for each in events)
    for key, events in kept.items():
        if events[-1] is not last[key]:
            events.append(last[key])
    jobs, segments = (
        [each for key, events in kept.items() if key[0] == kind for each in events] for kind in ("job", "leg")
    )
    return jobs, segments


def _wait_before(event: dict[str, Any], before: dict[str, Any] | None) -> float:
    """Return the model's idle time so far. A total stays true when the events between two others are left out."""
    if before is None:
        return 0.0
    began_at = event.get("started_at", before["time"])
    return float(before["waited"] + max(0.0, began_at - before["time"]))


def _weight(event: dict[str, Any]) -> int:
    return 1 + len(event.get("losses", ()))


def _losses(jobs: _Events, segments: _Events) -> list[_Point]:
    """Return the losses over time.

    A segment's steps are spread evenly over its time. If a step was repeated after a crash, the last one counts.
    """
    visible = _IDLE_SHARE * max((event["time"] for event in (*jobs, *segments)), default=0)
    waited: defaultdict[int, float] = defaultdict(float)

    def has_waited(event: dict[str, Any]) -> bool:
        before = waited[event["model"]]
        waited[event["model"]] = event["waited"]
        return bool(event["waited"] - before > visible)

    points = {
        (job["model"], job["step"]): _Point(job["time"], job["cost_usd"], job["model"], job["loss"], has_waited(job))
        for job in jobs
    }
    times = np.sort([0, *(segment["time"] for segment in segments)])
    costs = np.sort([0, *(segment["cost_usd"] for segment in segments)])
    for segment in segments:
        model = segment["model"]
        began = segment["started_at"]
        follows_a_wait = has_waited(segment)
        for step, loss in segment["losses"]:
            share = (step + 1 - segment["start"]) / max(1, segment["stop"] - segment["start"])
            time = began + share * (segment["time"] - began)
            cost = float(np.interp(time, times, costs))
            points[model, step] = _Point(time, cost, model, loss, follows_a_wait)
            follows_a_wait = False
    return sorted(points.values(), key=lambda point: point.time)


def _steps_done(jobs: _Events, segments: _Events) -> Curve:
    ends = [(job["time"], job["model"], job["step"] + 1) for job in jobs]
    ends += [(segment["time"], segment["model"], segment["stop"]) for segment in segments]
    reached: defaultdict[int, int] = defaultdict(int)
    total = 0
    times = []
    totals = []
    for time, model, steps in sorted(ends):
        total += max(0, steps - reached[model])
        reached[model] = max(steps, reached[model])
        times.append(time)
        totals.append(total)
    return times, totals


def _mean_loss(points: list[_Point], key: str, *, gaps: bool) -> Curve:
    latest: dict[int, float] = {}
    total = 0.0
    x = []
    y = []
    for point in points:
        if gaps and point.follows_a_wait:
            x.append(math.nan)
            y.append(math.nan)
        if point.loss is not None:
            total = total - latest.get(point.model, 0.0) + point.loss
            latest[point.model] = point.loss
            x.append(getattr(point, key))
            y.append(total / len(latest))
    return x, y
