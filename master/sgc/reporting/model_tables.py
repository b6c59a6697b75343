"""Builds the first tables of a run's summary: what was trained, which models won, and with which settings."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sgc.messages import counted
from sgc.reporting.text_table import Sparkline, TextTable
from sgc.results import TrainedModel, Training, guess_of
from sgc.runs import ranking

_MOST_MODELS = 12
_MOST_FAILURES = 5
_MOST_NAMES = 4
_MOST_VALUES = 8
_RANGES = 4


def model_tables(run: Training) -> list[TextTable]:
    return [table for table in (_overview(run), _models(run), _failures(run), _settings(run)) if table.rows]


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
    return {"patience": "by patience", "halving": "by halving", "error": "failed"}.get(
        model.stopped or "", model.stopped or ""
    )


def _listed(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    text = ", ".join(distinct[:_MOST_NAMES])
    if len(distinct) > _MOST_NAMES:
        text += f" and {len(distinct) - _MOST_NAMES} more"
    return text


def _basis(run: Training) -> str:
    """Return a line that says how far the scores can be trusted."""
    low, high = (pick(model.held_out_rows for model in run.models) for pick in (min, max))
    if not high:
        return "there is no validation data, so each loss is that of the last training batch"
    if low == high:
        text = f"on {low:,} validation rows"
    else:
        text = f"on {low:,} to {high:,} validation rows"
    best = run.models[ranking.best_first(run)[0]]
    if best.accuracy is None:
        return text
    count = best.held_out_rows + 4  # This is Agresti and Coull's interval, which stays valid near 100%.
    share = (best.accuracy * best.held_out_rows + 2) / count
    return f"{text}, so the best accuracy is good to ±{196 * math.sqrt(share * (1 - share) / count):.1f} points (95%)"


def _models(run: Training) -> TextTable:
    metric = ranking.metric_of(run)
    order = ranking.best_first(run)
    others = [name for name in ranking.TITLES if name != "loss"]
    header = ["#", "Model", "Steps", "Loss", *(ranking.TITLES[name] for name in others), "Curve", "Stopped"]
    header.append("Train loss")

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
    baseline = run.models[order[0]].baseline
    if baseline:
        rows.append(["", f"always {guess_of(baseline)}", "", "", *cells({**baseline}), "", "", ""])
    used = [column for column in range(len(header)) if any(row[column] for row in rows)]
    title = "Models, best first"
    if len(order) > _MOST_MODELS:
        where = "result.json" if run.status == "finished" else "sgc show --json"
        title = f"The best {_MOST_MODELS} of {len(order):,} models by {metric}; {where} has them all"
    return TextTable(title, [header[column] for column in used], [[row[column] for column in used] for row in rows])


def _curve(model: TrainedModel, metric: str) -> str:
    points = [point[metric] for point in model.curve if metric in point]
    if len(points) < 3:
        return ""
    return Sparkline.of(points)


def _failures(run: Training) -> TextTable:
    failed = [[str(index), model.name, model.error] for index, model in enumerate(run.models) if model.error]
    title = "Models that failed" + (f", the first of {len(failed):,}" if len(failed) > _MOST_FAILURES else "")
    return TextTable(title, ["#", "Model", "Error"], failed[:_MOST_FAILURES])


def _settings(run: Training) -> TextTable:
    """Return the scores by setting. They are left out if each model has its own row and only one setting varies."""
    metric = ranking.metric_of(run)
    swept = ranking.by_setting(run)
    rows = []
    if len(run.models) > _MOST_MODELS or len(swept) > 1:
        for name, pairs in swept.items():
            for place, (values, models) in enumerate(_groups(name, pairs)):
                scores = [score for model in models if (score := ranking.value(model, metric)) is not None]
                if scores:
                    best, median = (scores[0], statistics.median(scores))
                else:
                    best = None
                    median = None
                rows.append(
                    [
                        "" if place else name,
                        values,
                        str(len(models)),
                        ranking.shown(best, metric),
                        ranking.shown(median, metric),
                    ]
                )
    return TextTable(f"{ranking.TITLES[metric]} by setting", ["Setting", "Value", "Models", "Best", "Median"], rows)


def _groups(name: str, pairs: list[tuple[Any, TrainedModel]]) -> list[tuple[str, list[TrainedModel]]]:
    """Group the values of a setting.

    Many numbers are gathered into ranges. Of many words, only the best few are shown.
    """
    values = [setting_value for setting_value, _ in pairs]
    groups = defaultdict(list)
    if not ranking.is_numeric(values):
        for setting_value, model in pairs:
            groups[ranking.label(name, setting_value)].append(model)
        return list(groups.items())[:_MOST_VALUES]
    distinct = sorted(set(values))
    if len(distinct) <= _MOST_VALUES:
        size = 1
    else:
        size = math.ceil(len(distinct) / _RANGES)
    ranges = [distinct[start : start + size] for start in range(0, len(distinct), size)]
    return [
        (
            f"{low:g}" if low == high else f"{low:g} to {high:g}",
            [model for setting_value, model in pairs if low <= setting_value <= high],
        )
        for low, high in ((each[0], each[-1]) for each in ranges)
    ]
