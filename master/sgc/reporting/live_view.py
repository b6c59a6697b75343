"""This module shows a run as it trains. A terminal gets a table that changes, and anything else gets plain lines."""

import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from statistics import fmean

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from sgc.messages import counted, printable
from sgc.reporting.function_runs import counts_of, leaders_table
from sgc.reporting.text_table import dollars, duration
from sgc.results import FunctionRun, TrainedModel, Training
from sgc.runs.status import RunStatus
from sgc.sweeps import ranking

_LOG_EVERY_SECONDS = 10
_MOST_ROWS = 10
_OTHER_LINES = 8
_WIDE_COLUMNS = 120
_BAR_WIDTH = 20
_NO_SCORES_YET = "No model has a validation score, so the training loss ranks them."
_SCORES_AT_THE_END = "Validation comes at the end. --eval-every STEPS shows it on the way."


@contextmanager
def showing_status(console: Console, *, live: bool) -> Iterator[Callable[[RunStatus], None]]:
    # FORCE_COLOR makes rich take a pipe for a terminal.
    if live and console.is_interactive and console.file.isatty() and not console.quiet:
        # What the user's own code prints stands above the table, unless it goes to a file.
        with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=sys.stdout.isatty()) as display:
            yield lambda status: display.update(live_table(status, console.width, console.height), refresh=True)
        return
    logged_at = time.monotonic()

    def log(status: RunStatus) -> None:
        nonlocal logged_at
        if live and time.monotonic() - logged_at >= _LOG_EVERY_SECONDS:
            logged_at = time.monotonic()
            console.print(printable(status_line(status)), soft_wrap=True)

    yield log


def status_line(status: RunStatus) -> str:
    result = status.result
    if isinstance(result, FunctionRun):
        value = "" if result.best_value is None else f"best value {result.best_value:.4g}"
        return "; ".join(filter(None, [counts_of(result), value, _spent(status), time_left(status)])) + "."
    parts = [steps_of(status), models_of(status)]
    best = _leaders(result)[0]
    score = ranking.best_score(result)
    if score is not None:
        metric = ranking.metric_of(result)
        trial = ranking.trials_of(result)[0]
        who = f"trial {trial.number}" if len(trial.models) > 1 else f"model {best}"
        parts.append(f"best validation {metric} {ranking.shown(score, metric)} ({who})")
    elif result.models[best].train_loss is not None:
        parts.append(f"lowest training loss {ranking.shown(result.models[best].train_loss, 'loss')} (model {best})")
    return "; ".join(filter(None, [*parts, _spent(status), time_left(status)])) + "."


def live_table(status: RunStatus, columns: int, lines: int) -> RenderableType:
    result = status.result
    progress = Table.grid(padding=(0, 1))
    progress.add_column(width=min(_BAR_WIDTH, columns // 5))
    progress.add_column(no_wrap=True)
    progress.add_row(ProgressBar(result.jobs + status.steps_left, result.jobs), steps_of(status))
    times = filter(None, [f"{duration(result.wall_seconds or 0)} so far", time_left(status), _spent(status)])
    rows = max(1, min(_MOST_ROWS, lines - _OTHER_LINES))
    if isinstance(result, FunctionRun):
        title = Text(f"\nsgc {result.command} of {printable(result.function)}", style="bold")
        return Group(title, progress, Text(", ".join(times)), *([_items(result, rows)] if result.leaders else []))
    parts: list[RenderableType] = [
        Text(f"\n{counted(len(result.models), 'model')}: {models_of(status)}", style="bold"),
        progress,
        Text(", ".join(times)),
        _models(status, result, columns, rows),
    ]
    if ranking.best_score(result) is None:
        parts.append(Text(_NO_SCORES_YET if status.awaits_scores else _SCORES_AT_THE_END, style="dim"))
    return Group(*parts)


def steps_of(status: RunStatus) -> str:
    if isinstance(status.result, FunctionRun):
        return counts_of(status.result)
    total = status.result.jobs + status.steps_left
    return f"{status.result.jobs:,} of {'up to ' if status.may_stop_early else ''}{total:,} steps"


def models_of(status: RunStatus) -> str:
    counts = Counter(status.states())
    later = f", and {status.later_models:,} to come" if status.later_models else ""
    return ", ".join(f"{counts[state]:,} {state}" for state in ("running", "stopped", "done")) + later


def time_left(status: RunStatus) -> str:
    if status.seconds_left is None:
        return "time left not known yet"
    if status.may_stop_early:
        return f"about {duration(status.seconds_left)} left if no more models stop early"
    return f"about {duration(status.seconds_left)} left"


def _spent(status: RunStatus) -> str:
    """A local run spends nothing, whatever its simulated clock would cost."""
    return f"{dollars(status.result.cost_usd)} spent" if status.result.fleet == "lambda" else ""


def _leaders(result: Training) -> list[int]:
    if ranking.best_score(result) is not None:
        return ranking.best_first(result)

    def rank(index: int) -> tuple[bool, float]:
        model = result.models[index]
        return bool(model.stopped) or model.train_loss is None, model.train_loss or 0

    return sorted(range(len(result.models)), key=rank)


def _rows(status: RunStatus, result: Training, count: int) -> dict[int, tuple[TrainedModel, str]]:
    """Return the leading models with their states. Where trials have several models, one row stands for a trial."""
    all_rows = [(model, model.stopped or state) for model, state in zip(result.models, status.states(), strict=True)]
    if not _shows_trials(result):
        return {index: all_rows[index] for index in _leaders(result)[:count]}
    rows: dict[int, tuple[TrainedModel, str]] = {}
    for trial in ranking.trials_of(result)[:count]:
        models, states = zip(*(all_rows[index] for index in trial.models), strict=True)
        losses = [model.train_loss for model in models if model.train_loss is not None]
        mean = replace(
            models[0],
            name=trial.name,
            steps=sum(model.steps for model in models) // len(models),
            metrics=trial.metrics,
            train_loss=fmean(losses) if losses else None,
        )
        state = "running" if "running" in states else trial.stopped
        rows[trial.number] = mean, state or "done"
    return rows


def _shows_trials(result: Training) -> bool:
    return ranking.compares_trials(result) and ranking.best_score(result) is not None


def _items(result: FunctionRun, count: int) -> Table:
    """Half of the rows may go to items that are still running."""
    running = [item for item in result.leaders if item.state == "running"]
    others = [item for item in result.leaders if item.state != "running"][: count - min(len(running), count // 2)]
    _, header, rows = leaders_table(replace(result, leaders=[*others, *running][:count]))
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0), pad_edge=False)
    for title in header:
        table.add_column(Text(printable(title)), no_wrap=title != "Parameters")
    for row in rows:
        table.add_row(*(Text(printable(cell), no_wrap=True, overflow="ellipsis") for cell in row))
    return table


def _models(status: RunStatus, result: Training, columns: int, rows: int) -> Table:
    shown = _rows(status, result, rows)
    leaders = {index: model for index, (model, _) in shown.items()}
    subject = "Trial" if _shows_trials(result) else "Model"
    known = {name for model in leaders.values() for name in model.metrics}
    wanted = [ranking.metric_of(result), "loss"]
    if columns >= _WIDE_COLUMNS:
        wanted += ranking.TITLES
    metrics = [name for name in dict.fromkeys(wanted) if name in known]
    shows_training = not metrics or columns >= _WIDE_COLUMNS

    def cells(index: int, model: TrainedModel) -> list[str]:
        scores = [ranking.shown(model.metrics.get(name), name) for name in metrics]
        if shows_training:
            scores.append(ranking.shown(model.train_loss, "loss"))
        return [str(index), model.name, f"{model.steps:,}", *scores, shown[index][1]]

    titles = ["Val. loss" if name == "loss" else ranking.title(name) for name in metrics]
    if shows_training:
        titles.append("Train loss")
    header = ["#", subject, "Steps", *titles, "State"]
    body = [list(map(printable, cells(index, model))) for index, model in leaders.items()]
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    room_for_name = max(len(subject), columns - sum(widths) + widths[1] - 2 * len(widths))
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0), pad_edge=False)
    for title in header:
        is_text = title in (subject, "State")
        most = room_for_name if title == subject else None
        table.add_column(title, justify="left" if is_text else "right", no_wrap=True, max_width=most)
    for row in body:
        table.add_row(*map(Text, row))
    return table
