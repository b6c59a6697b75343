"""These tables list runs, and set several runs side by side."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from sgc.reporting.function_runs import compared
from sgc.reporting.text_table import TextTable, dollars
from sgc.results import FunctionRun, ListedRun, RunList
from sgc.sweeps import ranking

if TYPE_CHECKING:
    from sgc.reporting.stored_runs import StoredRun

_MOST_COLUMNS = 4
"""More runs than this get a row each, in place of a column."""

_LONGEST_VALUE = 60
_RUN_SETTINGS = ("seed", "metric", "folds", "halving", "trials", "sampler", "jobs", "batch_size", "wire")


def run_list(result: RunList) -> TextTable:
    def cells(run: ListedRun) -> list[str]:
        first = [run.name, run.changed[:16].replace("T", " "), _status(run)]
        if run.status == "damaged":
            return [*first, "", "", ""]
        best = "" if run.best_score is None else f"{run.metric} {ranking.shown(run.best_score, run.metric or '')}"
        return [*first, f"{run.models:,}", best, _cost(run.fleet, run.cost_usd or 0)]

    header = ["Run", "Last started", "Status", "Models", "Best score", "Cost"]
    return TextTable("Runs, latest first", header, list(map(cells, result.runs)))


def side_by_side(runs: Sequence["StoredRun"]) -> list[TextTable]:
    """Return the scores of each run's best trial, and the settings in which those trials or their runs differ."""
    names = run_names(runs)
    settings = list(map(_settings, runs))
    differing = {key for each in settings for key in each if any(other.get(key) != each[key] for other in settings)}
    shown = [{key: _shown(key, value) for key, value in each.items() if key in differing} for each in settings]
    tables = [
        _table("The runs, each with its best trial", names, list(map(_scores, runs))),
        _table("The settings that differ", names, shown),
    ]
    return [table for table in tables if table]


def run_names(runs: Sequence["StoredRun"]) -> list[str]:
    """Name each run by its folder, or by its whole path if two folders have one name."""
    names = [run.folder.path.name for run in runs]
    if len(set(names)) == len(names):
        return names
    return [run.folder.shown for run in runs]


def _status(run: ListedRun) -> str:
    status = run.stopped or run.status
    if not run.detached or status == "detached":
        return status
    return "running in AWS" if status == "running" else f"{status}, not pulled"


def _cost(fleet: str | None, cost_usd: float) -> str:
    return dollars(cost_usd) if fleet == "lambda" else "none (local)"


def _scores(run: "StoredRun") -> dict[str, str]:
    result = run.result
    if isinstance(result, FunctionRun):
        return compared(result) | {"Cost": _cost(result.fleet, result.cost_usd)}
    index = ranking.best_first(result)[0]
    best = result.models[index]
    trial = ranking.trials_of(result)[0]
    metrics = [name for name in ranking.metrics_of(result) if name in trial.metrics]
    unit = "s" if result.clock == "wall" else "simulated s"
    return {
        "Status": result.stopped or result.status,
        "Models": f"{len(result.models):,}",
        "Best trial": "none yet" if best.loss is None else f"{trial.number} {trial.name}",
        **{ranking.title(name): ranking.shown_with_error(trial, name) for name in metrics},
        "Validation rows": f"{best.held_out_rows:,}" if best.data and result.status != "unfinished" else "-",
        "Its steps": f"{best.steps:,}",
        "Scheme": result.scheme,
        "Time": f"{result.seconds:,.1f} {unit}",
        "Cost": _cost(result.fleet, result.cost_usd),
    }


def _settings(run: "StoredRun") -> dict[str, Any]:
    if isinstance(run.result, FunctionRun):
        return run.config.run.model_dump(include={"seed", "wave"}, exclude_none=True)
    model = run.config.entries[ranking.best_first(run.result)[0]].settings
    found = run.config.run.model_dump(include=set(_RUN_SETTINGS), exclude_none=True)
    found |= model.model_dump(exclude={"name", "args"}, exclude_none=True)
    return found | {f"args.{name}": value for name, value in model.args.items()}


def _shown(setting: str, value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    return ranking.label(setting, value)[:_LONGEST_VALUE]


def _table(title: str, names: Sequence[str], cells: Sequence[dict[str, str]]) -> TextTable | None:
    keys = list(dict.fromkeys(key for each in cells for key in each))
    if "Cost" in keys:  # A metric that only a later run has belongs with the other metrics.
        keys.sort(key=lambda key: key in ("Validation rows", "Its steps", "Scheme", "Time", "Cost"))
    if not keys:
        return None
    if len(names) <= _MOST_COLUMNS:
        return TextTable(title, ["", *names], [[key, *(each.get(key, "-") for each in cells)] for key in keys])
    rows = [[name, *(each.get(key, "-") for key in keys)] for name, each in zip(names, cells, strict=True)]
    return TextTable(title, ["Run", *keys], rows)
