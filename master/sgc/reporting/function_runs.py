"""This module words the tables of a run of the user's function, for the terminal and for the report."""

from pathlib import Path

from sgc.messages import counted
from sgc.reporting.text_table import TextTable, dollars, duration
from sgc.results import FunctionRun, ListedItem

_MOST_COLUMNS = 6


def counts_of(run: FunctionRun) -> str:
    parts = [f"{run.ended:,} of {counted(run.items, run.noun)} have ended"]
    if run.pruned:
        parts.append(f"{run.pruned:,} pruned")
    if run.failed:
        parts.append(f"{run.failed:,} failed")
    return ", ".join(parts)


def function_tables(run: FunctionRun) -> list[TextTable]:
    tables = []
    if run.leaders:
        tables.append(leaders_table(run))
    if run.failures:
        which = "" if len(run.failures) == run.failed else f"The first {len(run.failures)} of "
        rows = [[str(item.number), item.error or ""] for item in run.failures]
        tables.append(TextTable(f"{which}{counted(run.failed, 'failure')}", [run.noun.capitalize(), "Cause"], rows))
    return [*tables, _totals(run)]


def leaders_table(run: FunctionRun) -> TextTable:
    names = list(dict.fromkeys(name for item in run.leaders for name in item.scores))[:_MOST_COLUMNS]
    has_steps = any(item.step is not None for item in run.leaders)
    has_params = any(item.params for item in run.leaders)

    def cells(item: ListedItem) -> list[str]:
        step = ["-" if item.step is None else f"{item.step:,}"] if has_steps else []
        scores = [f"{item.scores[name]:.4g}" if name in item.scores else "-" for name in names]
        params = [" ".join(f"{name}={value}" for name, value in item.params.items())] if has_params else []
        return [str(item.number), *scores, *step, item.state, *params]

    header = [run.noun.capitalize(), *names, *["Step"] * has_steps, "State", *["Parameters"] * has_params]
    title = "The latest scores" if run.command == "map" else "The best trials"
    return TextTable(title, header, list(map(cells, run.leaders)))


def compared(run: FunctionRun) -> dict[str, str]:
    """Return the run's column in a table of several runs."""
    best = {} if run.best_value is None else {"Best value": f"{run.best_value:.4g} (trial {run.leaders[0].number})"}
    return {"Status": run.stopped or run.status, "Function": run.function, "Items": counts_of(run), **best}


def _totals(run: FunctionRun) -> TextTable:
    extra = f"{run.backups:,} backups, {run.failed_calls:,} failed"
    rows = [
        [f"{run.noun.capitalize()}s", counts_of(run)],
        ["Time", duration(run.wall_seconds or 0)],
        ["Calls", f"{run.invocations:,}, lasting {run.invocation_seconds:,.0f} s; {extra}"],
    ]
    if run.fleet == "lambda":
        parts = ", ".join(f"{name.replace('_', ' ')} {dollars(cost)}" for name, cost in run.costs.items() if cost)
        rows.append(["Cost", f"about {dollars(run.cost_usd)}: {parts or 'nothing'}"])
    elif run.cost_usd:
        rows.append(["Priced", f"at {dollars(run.cost_usd)} for --max-cost, as if on Lambda"])
    if not run.detached:
        table = Path(run.out, "results.jsonl")
        rows.append(["Saved in", str(table if table.is_file() else run.out).removeprefix(f"{Path.cwd()}/")])
    return TextTable(f"sgc {run.command} of {run.function}", [], rows)
