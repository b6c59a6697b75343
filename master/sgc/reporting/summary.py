"""This module builds each command's closing tables. The terminal and the HTML report show the same tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table as RichTable

from sgc.messages import counted, printable
from sgc.reporting.console import make_console
from sgc.reporting.function_runs import function_tables
from sgc.reporting.model_tables import model_tables
from sgc.reporting.run_tables import run_list
from sgc.reporting.text_table import BARS, TextTable, dollars
from sgc.results import (
    Candidate,
    Cleaning,
    Comparison,
    Export,
    FunctionRun,
    Prediction,
    Probing,
    Pulled,
    Reproduction,
    Result,
    RunList,
    Simulation,
    Spread,
    Training,
    Tuning,
    guess_of,
)
from sgc.sweeps import ranking


def tables(result: Result) -> list[TextTable]:

    if isinstance(result, Training):
        return [*model_tables(result), fleet_table(result)]
    if isinstance(result, FunctionRun):
        return function_tables(result)
    if isinstance(result, RunList):
        return [run_list(result)] if result.runs else []
    if isinstance(result, Pulled):
        return [_pulled(result)]
    if isinstance(result, Export):
        return [_export(result)]
    if isinstance(result, Simulation):
        return [fleet_table(result)]
    if isinstance(result, Prediction):
        return _prediction(result)
    if isinstance(result, Tuning):
        best = f"The best of each scheme for {result.objective}, of {result.searched:,} settings (simulated)"
        trade_off = "Time against cost (simulated)"
        return [
            _candidates(best, result.candidates, result.jobs),
            _candidates(trade_off, result.trade_off, result.jobs),
        ]
    if isinstance(result, Comparison):
        return [_comparison(result)]
    if isinstance(result, Reproduction):
        main = [item for item in result.items if item.name == "table-1" and item.rows]
        return [
            *(TextTable(f"Table 1 ({item.status})", item.header, item.rows) for item in main),
            reproduced_items(result),
        ]
    if isinstance(result, Cleaning):
        rows = [["Runs cleared", f"{result.runs:,}"], ["Deleted", f"{result.bytes_deleted / 1e6:,.1f} MB"]]
        return [TextTable("The store", [], [*rows, ["Live runs spared", f"{result.live_runs:,}"]])]
    assert isinstance(result, Probing)
    rows = [[str(load), f"{median:.3f}"] for load, median in zip(result.loads, result.median_seconds, strict=True)]
    return [TextTable(f"{result.workers} workers ({result.clock} clock)", ["Samples per call", "Median seconds"], rows)]


def print_summary(result: Result) -> None:
    print_tables(tables(result), result.notes)


def print_tables(text_tables: Sequence[TextTable], notes: Sequence[str]) -> None:
    console = make_console()
    plain = {}
    if console.options.ascii_only:
        plain = str.maketrans(BARS, "_.,-=+*#")
    for title, header, rows in text_tables:
        table = RichTable(
            box=box.SIMPLE_HEAD if header else None,
            show_header=bool(header),
            show_edge=False,
            padding=(0, 0 if header else 1),
        )
        for name in header or [""] * len(rows[0]):
            table.add_column(printable(name), overflow="fold")
        for row in rows:
            table.add_row(*(printable(cell).translate(plain) for cell in row))
        console.print(f"\n{title}", style="bold")
        console.print(table)
    console.print()
    for note in notes:
        console.print(printable(note), soft_wrap=True)


def fleet_table(run: Simulation) -> TextTable:
    unit = "s" if run.clock == "wall" else "simulated s"
    if run.load_bound is None:
        bound = ""
    else:
        bound = f" (lower bound {run.load_bound:.4g})"
    items = ", ".join(f"{name.replace('_', ' ')} {dollars(cost)}" for name, cost in run.costs.items() if cost)
    extra = f"{run.backups:,} backups, {run.failed_calls:,} failed"
    solo = run.scheme.startswith("solo")
    per_step = run.seconds / max(1, run.jobs)
    rows = [["Time", f"{run.seconds:,.2f} {unit} for {run.jobs:,} steps, {per_step:.3g} per step"]]
    if run.total_seconds is not None:
        parts = [
            f"{name.replace('_', ' ')} {seconds:,.0f}" for name, seconds in run.overheads.items() if seconds >= 0.5
        ]
        rows.append(["In all", f"{run.total_seconds:,.0f} {unit}, with {', '.join(parts)}"])
    if not solo:
        rows.append(["Load", f"{run.load:.4g} of a batch per call{bound}"])
    if run.rounds:
        rows.append(["Rounds", f"{run.rounds:,}, with {run.stragglers:,} stragglers and {run.wait_outs:,} wait-outs"])
    rows.append(["Calls", f"{run.invocations:,}, lasting {run.invocation_seconds:,.0f} s; {extra}"])
    if not (isinstance(run, Training) and (run.fleet, run.clock) == ("local", "wall")):
        where = "Cost" if run.clock == "wall" else "On Lambda"
        cost = f"about {dollars(run.cost_usd)}"
        if run.costs or not run.cost_usd:  # An unfinished run may have only the total.
            cost += f": {items or 'nothing'}"
        moved = f"{run.bytes_moved / 1e6:,.0f} MB, of which {run.bytes_to_master / 1e6:,.0f} to the master"
        rows += [["Moved", moved], [where, cost]]
    elif run.cost_usd:
        rows.append(["Priced", f"at {dollars(run.cost_usd)} for --max-cost, as if on Lambda"])
    if isinstance(run, Training):
        master = []
        if run.decode_seconds:
            master = [f"{run.decode_seconds * 1e3:.1f} ms to decode a gradient"]
        if run.dispatch_seconds:
            master.append(f"{run.dispatch_seconds * 1e3:.1f} ms to dispatch a round")
        if run.bandwidth_mbps:
            master.append(f"{run.bandwidth_mbps:,.0f} Mbit/s")
        if master:
            rows.append(["Master", ", ".join(master)])
        if run.max_gradient_error is not None:
            if solo:
                what = "error of the weights after a segment"
            else:
                what = "gradient error"
            rows.append(["Verified", f"largest relative {what} {run.max_gradient_error:.2e}"])
    title = f"{run.scheme} on {counted(run.busy_workers or run.workers, 'worker')}"
    if run.decode == "fleet":
        title += ", reduced by the fleet"
    return TextTable(title, [], rows)


def reproduced_items(result: Reproduction) -> TextTable:
    rows = [[item.name, item.title, item.status] for item in result.items]
    spent = f", for about {dollars(result.cost_usd)}" if result.cost_usd else ""
    return TextTable(f"The items of {result.page}{spent}", ["Item", "What it shows", "How"], rows)


def _who(models: Sequence[int], by: str | None = None) -> str:
    if by:
        return f"each {by}'s own models"
    if models[1:]:
        return f"an ensemble of {len(models):,} models"
    return f"model {models[0]}"


def _pulled(result: Pulled) -> TextTable:
    weights = f"model {result.models[0]}" if len(result.models) == 1 else counted(len(result.models), "model")
    rows = [["Status", result.status], ["Weights", weights], ["Saved in", result.out.removeprefix(f"{Path.cwd()}/")]]
    if not result.models:
        del rows[1]
    return TextTable(f"Pulled {result.name}", [], rows)


def _export(result: Export) -> TextTable:
    def tensor(described: dict[str, Any]) -> str:
        return f"{described['name']}: {described['dtype']} of shape ({', '.join(map(str, described['shape']))})"

    rows = [["Input", tensor(each)] for each in result.inputs]
    rows += [
        ["Output", tensor(result.output)],
        ["Checked", f"against sgc predict on {result.checked_on}; largest error {result.largest_error:.1e}"],
        ["Saved in", f"{result.out}, and described in {result.description}"],
    ]
    return TextTable(f"Exported {_who(result.models)}", [], rows)


def _prediction(result: Prediction) -> list[TextTable]:
    predictor = _who(result.models, result.by)
    written = TextTable(f"Predicted {counted(result.rows, 'row')}", [], [["With", predictor], ["Saved in", result.out]])
    if not result.metrics:
        return [written]
    scored = {predictor: result.metrics, f"always {guess_of(result.baseline)}": result.baseline}
    rows = [
        [who, *(ranking.shown(metrics.get(name), name) for name in result.metrics)] for who, metrics in scored.items()
    ]
    return [
        written,
        TextTable("Against the data's own targets", ["", *map(ranking.TITLES.__getitem__, result.metrics)], rows),
    ]


def _candidates(title: str, candidates: Sequence[Candidate], jobs: int) -> TextTable:
    rows = [
        [
            candidate.scheme,
            f"{candidate.seconds_per_job:#.3g}",
            f"{candidate.invocation_seconds_per_job:.3g}",
            dollars(candidate.cost_usd),
        ]
        for candidate in candidates
    ]
    header = ["--scheme", "Seconds per job", "Call seconds per job", f"{jobs:,} jobs"]
    if any(candidate.decode == "fleet" for candidate in candidates):
        header.append("--decode")
        rows = [[*row, candidate.decode or ""] for row, candidate in zip(rows, candidates, strict=True)]
    return TextTable(title, header, rows)


def _comparison(comparison: Comparison) -> TextTable:
    def spread(values: Spread, scale: float = 1, digits: int = 2) -> str:
        return f"{values.mean * scale:,.{digits}f} ± {values.deviation * scale:,.{digits}f}"

    rows = [
        [
            row.label,
            f"{row.load:.4f}",
            spread(row.seconds),
            dollars(row.cost_usd.mean),
            spread(row.decode_seconds, 1e3, 1),
        ]
        for row in comparison.schemes
    ]
    title = f"{comparison.jobs:,} jobs, {counted(comparison.repeats, 'run')} of each scheme ({comparison.clock} clock)"
    return TextTable(title, ["Scheme", "Load", "Run time, s", "Cost", "Decoding, ms"], rows)
