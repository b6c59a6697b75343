"""The first tables of a run's summary say what was trained, which models won, and with which settings."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from sgc.messages import counted, first_few
from sgc.reporting.text_table import Sparkline, TextTable
from sgc.results import Blend, TrainedModel, Training, Trial, guess_of
from sgc.sweeps import ranking
from sgc.sweeps.segments import by_segment

_MOST_MODELS = 12
_MOST_SEGMENTS = 50
_LONGEST_SEGMENT = 40
_MOST_FAILURES = 5
_MOST_NAMES = 4
_MOST_VALUES = 8
_RANGES = 4
_FEWEST_FOR_RANGES = 4


def model_tables(run: Training) -> list[TextTable]:
    if run.segments:
        return [table for table in (_overview(run), _segments(run), _failures(run)) if table.rows]
    groups = ranking.groups_of(run)
    scores = [_trials(run), _models(run)]
    if len(groups) > 1:
        scores = [
            table
            for number, trials in enumerate(groups[:_MOST_MODELS], 1)
            for table in _of_one_group(run, trials, number)
        ]
    tables = (_overview(run), *scores, _blend(run), _failures(run), _settings(run))
    return [table for table in tables if table.rows]


def _overview(run: Training) -> TextTable:
    models = run.models
    is_finished = run.status == "finished"
    rows = [
        ["Data", _listed(ranking.label("data", model.data) for model in models)],
        ["Loss", _listed(ranking.label("loss", model.loss_name) for model in models)],
        ["Scores", _basis(run) if models[0].data and (is_finished or models[0].held_out_rows) else ""],
        ["Stopped", ", ".join(f"{count:,} {why}" for why, count in Counter(map(_why, models)).items() if why)],
        ["Saved in", f"AWS, as {run.detached}" if run.detached else run.out.removeprefix(f"{Path.cwd()}/")],
    ]
    if not is_finished:
        return TextTable(f"{run.status.title()}: {counted(len(models), 'model')}", [], [row for row in rows if row[1]])
    if run.wall_seconds is None:
        took = ""
    else:
        took = f" in {run.wall_seconds:,.1f} s of real time"
    return TextTable(f"Trained {counted(len(models), 'model')}{took}", [], [row for row in rows if row[1]])


def _why(model: TrainedModel) -> str:
    reason = model.stopped or ""
    return {"patience": "by patience", "halving": "by halving", "error": "failed"}.get(reason, reason)


def _listed(names: Iterable[str]) -> str:
    return first_few(list(dict.fromkeys(names)), _MOST_NAMES)


def _basis(run: Training) -> str:
    """Return a line that says how far the scores can be trusted."""
    if run.segments:
        return "on each segment's own validation rows; in the total, a segment counts by its rows"
    validated = [model for model in run.models if not model.is_refit]
    if validated[0].fold is not None:
        folds = {model.fold: model.held_out_rows for model in validated[::-1]}
        return f"means of {len(folds)} folds ± their standard error, on {sum(folds.values()):,} validation rows in all"
    low, high = (pick(model.held_out_rows for model in validated) for pick in (min, max))
    if not high:
        return "there is no validation data, so each loss is that of the last training batch"
    if low == high:
        text = f"on {low:,} validation rows"
    else:
        text = f"on {low:,} to {high:,} validation rows"
    best = run.models[ranking.best_first(run)[0]]
    if best.accuracy is None or len(ranking.groups_of(run)) > 1:
        return text
    count = best.held_out_rows + 4  # This is Agresti and Coull's interval, which stays valid near 100%.
    share = (best.accuracy * best.held_out_rows + 2) / count
    return f"{text}, so the best accuracy is good to ±{196 * math.sqrt(share * (1 - share) / count):.1f} points (95%)"


def _of_one_group(run: Training, trials: list[Trial], number: int) -> list[TextTable]:
    """Scores that cannot be compared stand in tables of their own."""
    group = replace(run, trials=trials)
    return [table._replace(title=f"Group {number}: {table.title}") for table in (_trials(group), _models(group))]


def _trials(run: Training) -> TextTable:
    """Return each trial's mean scores. Only the metric that ranks them has its standard error, to save room."""
    trials = ranking.trials_of(run)
    metric = ranking.metric_of(run)
    metrics = [name for name in ranking.metrics_of(run) if name in trials[0].metrics]

    def cell(trial: Trial, name: str) -> str:
        if name == metric:
            return ranking.shown_with_error(trial, name)
        return ranking.shown(trial.metrics.get(name), name)

    rows = []
    if ranking.compares_trials(run):
        for trial in trials[:_MOST_MODELS]:
            scores = [cell(trial, name) for name in metrics]
            rows.append([str(trial.number), trial.name, *scores, trial.stopped or ""])
    title = f"Trials, best first, each the mean of {len(trials[0].models)} models"
    if len(trials) > _MOST_MODELS:
        title = f"The best {_MOST_MODELS} of {len(trials):,} trials by {metric}; {_where_all_are(run)} has them all"
    return _without_empty_columns(title, ["#", "Trial", *map(ranking.title, metrics), "Stopped"], rows)


def _blend(run: Training) -> TextTable:
    blend = run.blend
    if blend is None:
        return TextTable("", [], [])
    metric = ranking.metric_of(run)
    best = ranking.trials_of(run)[0]
    members = ", ".join(f"{trial} ({weight:.0%})" for trial, weight in zip(blend.trials, blend.weights, strict=True))
    rows = [
        ["Trials", members],
        [ranking.title(metric), f"{ranking.shown_with_error(blend, metric)}, on folds that did not choose the weights"],
        ["Best trial", f"{ranking.shown_with_error(best, metric)}, on the folds that chose it"],
    ]
    return TextTable("The blend of the trials; --model blend predicts with it", [], rows)


def _segments(run: Training) -> TextTable:
    """Of many segments, the table has the largest. The total and the model of all rows come last."""
    metric = ranking.metric_of(run)
    of_all_rows = by_segment(run)[None].trials
    whole = of_all_rows[0]
    names = dict.fromkeys(name for trial in of_all_rows for name in trial.settings)
    varied = [
        name for name in names if any(trial.settings.get(name) != whole.settings.get(name) for trial in of_all_rows)
    ]
    metrics = [name for name in ranking.metrics_of(run) if name in run.total or name in whole.metrics]
    trials = {trial.number: trial for trial in run.trials}

    def cells(trial: Trial, blend: Blend | None) -> list[str]:
        scores = {name: ranking.shown(trial.metrics.get(name), name) for name in metrics}
        if metric in scores:
            scores[metric] = ranking.shown_with_error(trial, metric)
        swept = (f"{name}={ranking.label(name, value)}" for name, value in trial.settings.items() if name in varied)
        blended = ranking.shown_with_error(blend, metric) if blend else ""
        return [" ".join([str(trial.number), *swept]), *scores.values(), blended]

    largest = {segment.value for segment in sorted(run.segments, key=lambda each: -each.rows)[:_MOST_SEGMENTS]}
    rows = []
    for segment in (each for each in run.segments if each.value in largest):
        rest = ["that of all rows", *[""] * (len(metrics) + 1)]
        if segment.trial is not None:
            rest = cells(trials[segment.trial], segment.blend)
        value = segment.value[:_LONGEST_SEGMENT] + "..." * (len(segment.value) > _LONGEST_SEGMENT)
        rows.append([value or "(missing)", f"{segment.rows:,}", *rest])
    trained = sum(segment.rows for segment in run.segments if segment.trial is not None)
    rows.append(["(total)", f"{trained:,}", "", *(ranking.shown(run.total.get(name), name) for name in metrics), ""])
    rows.append(["(all rows)", f"{sum(segment.rows for segment in run.segments):,}", *cells(whole, run.blend)])
    title = f"Segments by {run.by}"
    if len(run.segments) > _MOST_SEGMENTS:
        title = f"The largest {_MOST_SEGMENTS} of {len(run.segments):,} segments by {run.by}; result.json has them all"
    header = ["Segment", "Rows", "Best trial", *map(ranking.title, metrics), f"Blend's {ranking.title(metric)}"]
    return _without_empty_columns(title, header, rows)


def _where_all_are(run: Training) -> str:
    return "result.json" if run.status == "finished" else "sgc show --json"


def _without_empty_columns(title: str, header: list[str], rows: list[list[str]]) -> TextTable:
    used = [column for column in range(len(header)) if any(row[column] for row in rows)]
    return TextTable(title, [header[column] for column in used], [[row[column] for column in used] for row in rows])


def _models(run: Training) -> TextTable:
    """Where the trials have a table of their own, this one has only the best trial's models."""
    metric = ranking.metric_of(run)
    trials = ranking.trials_of(run)
    order = [index for index in ranking.best_first(run) if not run.models[index].is_refit]
    title = "Models, best first"
    if ranking.compares_trials(run):
        order = order[: len(trials[0].models)]
        title = f"The models of trial {trials[0].number}, best first"
    others = ranking.metrics_of(run)[1:]
    header = ["#", "Model", "Steps", "Loss", *map(ranking.title, others), "Curve", "Stopped", "Train loss"]

    def cells(values: dict[str, float | None]) -> list[str]:
        return ["" if values.get(name) is None else ranking.shown(values[name], name) for name in others]

    rows = []
    for index in order[:_MOST_MODELS]:
        model = run.models[index]
        if model.diverged and model.loss is None:
            loss = "diverged"
        else:
            loss = ranking.shown(model.loss, "loss")
        if model.stopped == "patience":
            stopped = f"best at {model.best_step}"
        else:
            stopped = model.stopped or ""
        scores = cells({name: ranking.value(model, name) for name in others})
        rows.append([str(index), model.name, str(model.steps), loss, *scores, _curve(model, metric), stopped])
        rows[-1].append("" if run.status == "finished" else ranking.shown(model.train_loss, "loss"))
    if trials[0].errors:
        error = "standard error" if run.models[order[0]].fold is not None else "standard error of the seeds"
        for name, scores_of_trial in (("mean", trials[0].metrics), (error, trials[0].errors)):
            loss = ranking.shown(scores_of_trial.get("loss"), "loss")
            rows.append(["", name, "", loss, *cells({**scores_of_trial}), "", "", ""])
    baselines = [run.models[index].baseline for index in trials[0].models]
    if baselines[0]:
        baseline = {name: statistics.fmean(each[name] for each in baselines if name in each) for name in baselines[0]}
        rows.append(["", f"always {guess_of(baseline)}", "", "", *cells({**baseline}), "", "", ""])
    if len(order) > _MOST_MODELS:
        title = f"The best {_MOST_MODELS} of {len(order):,} models by {metric}; {_where_all_are(run)} has them all"
    return _without_empty_columns(title, header, rows)


def _curve(model: TrainedModel, metric: str) -> str:
    points = [point[metric] for point in model.curve if metric in point]
    if len(points) < 3:
        return ""
    return Sparkline.of(points)


def _failures(run: Training) -> TextTable:
    """Models of one trial that failed alike have one row."""
    distinct: dict[object, list[str]] = {}
    for index, model in enumerate(run.models):
        if model.error:
            trial = index if model.trial is None else model.trial
            distinct.setdefault((trial, model.is_refit, model.error), [str(index), model.name, model.error])
    failed = list(distinct.values())
    title = "Models that failed"
    if len(failed) > _MOST_FAILURES:
        title += f", the first of {len(failed):,}"
    return TextTable(title, ["#", "Model", "Error"], failed[:_MOST_FAILURES])


def _settings(run: Training) -> TextTable:
    """Return the scores by setting. They are left out if each trial has its own row and only one setting varies."""
    metric = ranking.metric_of(run)
    swept = ranking.by_setting(run)
    rows = []
    if len(ranking.trials_of(run)) > _MOST_MODELS or len(swept) > 1:
        for name, pairs in swept.items():
            for place, (values, trials) in enumerate(_groups(name, pairs, is_range=name in run.searched_ranges)):
                scores = [trial.metrics[metric] for trial in trials if metric in trial.metrics]
                best = None
                median = None
                if scores:
                    best = scores[0]
                    median = statistics.median(scores)
                shown = [ranking.shown(best, metric), ranking.shown(median, metric)]
                rows.append(["" if place else name, values, str(len(trials)), *shown])
    return TextTable(f"{ranking.title(metric)} by setting", ["Setting", "Value", "Trials", "Best", "Median"], rows)


def _groups(name: str, pairs: list[tuple[Any, Trial]], *, is_range: bool) -> list[tuple[str, list[Trial]]]:
    """Group the values of a setting.

    Many numbers, or those that were drawn from a range, are gathered into ranges.
    Of many words, only the best few are shown.
    """
    values = [setting_value for setting_value, _ in pairs]
    groups = defaultdict(list)
    if not ranking.is_numeric(values):
        for setting_value, trial in pairs:
            groups[ranking.label(name, setting_value)].append(trial)
        return list(groups.items())[:_MOST_VALUES]
    distinct = sorted(set(values))
    if len(distinct) > _MOST_VALUES or (is_range and len(distinct) >= _FEWEST_FOR_RANGES):
        size = max(2, math.ceil(len(distinct) / _RANGES))
    else:
        size = 1
    ranges = []
    for start in range(0, len(distinct), size):
        numbers = distinct[start : start + size]
        label = f"{numbers[0]:g}"
        if len(numbers) > 1:
            label += f" to {numbers[-1]:g}"
        ranges.append((label, [trial for setting_value, trial in pairs if setting_value in numbers]))
    return ranges
