"""This module builds the page of `sgc report` from runs, comparisons and traces."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jinja2

from sgc.coding.specs import parse
from sgc.config.settings import RunSettings
from sgc.detached.link import require_pulled
from sgc.errors import InputError, writing
from sgc.estimates.latency.call_latency import fit_slope
from sgc.estimates.latency.traces import Trace, from_calls
from sgc.estimates.workload import Workload
from sgc.messages import Say, Setting
from sgc.planning.plan import Plan
from sgc.planning.plan_builder import make_plan
from sgc.planning.simulation import simulate
from sgc.planning.trace_reader import read_trace
from sgc.planning.tuning.candidates import Candidates
from sgc.planning.tuning.offline import tune
from sgc.planning.tuning.screening import screen
from sgc.reporting import fleet_charts
from sgc.reporting.charts import Chart, Curve, curves
from sgc.reporting.function_charts import function_charts
from sgc.reporting.model_charts import best_of_each, model_charts, prediction_charts
from sgc.reporting.model_tables import model_tables
from sgc.reporting.progress_charts import progress_charts
from sgc.reporting.run_tables import run_names, side_by_side
from sgc.reporting.stored_runs import StoredRun, read_run
from sgc.reporting.summary import fleet_table, tables
from sgc.reporting.text_table import TextTable
from sgc.results import Comparison, FunctionRun, Training
from sgc.runs.best_predictions import read_predictions
from sgc.runs.contents import Contents
from sgc.runs.event_log import read_calls, read_events
from sgc.runs.folder import COMPARISON, RunFolder, read_result
from sgc.runs.lookup import find_run
from sgc.scheduling.events import Event
from sgc.scheduling.instructions import Decode, Instruction
from sgc.scheduling.scheduler import Scheduler
from sgc.sweeps import ranking
from sgc_worker.storage.atomic import replacing

_TITLE_START = b"<title>sgc"
"""Each report begins with this title."""
_HEAD_BYTES = 1024
_ROUNDS_TO_TUNE_ON = 80
_MOST_CALLS = 2**17
_ONLY_THE_START = f"From the first {_MOST_CALLS:,} calls."


@dataclass
class Section:
    title: str
    tables: list[TextTable] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)
    notes: Sequence[str] = ()
    losses: Sequence[str] = ()


def write_report(paths: Sequence[Path], out: Path | None, trace_settings: RunSettings, say: Say) -> Path:
    """`say` is told of each file that the page needs and that is missing or short."""
    paths = [path if path.is_file() or (path / COMPARISON).is_file() else find_run(path) for path in paths]
    first = paths[0]
    is_named = bool(out and not out.is_dir())
    if out is None:
        out = first if first.is_dir() else first.with_name(f"{first.stem}.report.html")
    if out.is_dir():
        out = out / "report.html"
    if not is_named and out.is_file() and _TITLE_START not in out.read_bytes()[:_HEAD_BYTES]:
        raise InputError(f"{out} exists, and sgc did not write it", remedy="name the page with " + Setting("out"))
    if out.exists() and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(Setting("out") + f" {out} exists and is no HTML page", remedy="choose another name")
    sections = []
    runs = []
    for path in paths:
        if (path / COMPARISON).is_file():
            sections.append(_comparison(path))
        elif path.is_dir():
            folder = RunFolder.existing(path)
            require_pulled(folder, with_result=False)
            runs.append(read_run(folder))
            sections += _run(runs[-1])
        else:
            sections.append(_trace(path, trace_settings))
    if len(runs) > 1:
        sections.insert(0, _together(runs))
    for section in sections:
        for loss in section.losses:
            say(loss)
    with writing(out, "give an " + Setting("out") + " in a folder that you may write to"), replacing(out) as partial:
        partial.write_text(page_of(sections), "utf-8", "replace")
    return out


def page_of(sections: Sequence[Section]) -> str:
    pages = jinja2.Environment(loader=jinja2.PackageLoader("sgc.reporting", ""), autoescape=True, trim_blocks=True)
    return pages.get_template("report.html.jinja").render(sections=sections)


def _together(runs: Sequence[StoredRun]) -> Section:
    named = dict(zip(run_names(runs), runs, strict=True))
    trainings = {name: run.result for name, run in named.items() if isinstance(run.result, Training)}
    charts = []
    if trainings:
        charts = [*best_of_each(trainings), *progress_charts({name: [named[name].folder] for name in trainings})]
    return Section("The runs together", side_by_side(runs), charts)


def _run(run: StoredRun) -> list[Section]:
    """Return the section of one run. The models come first, and the fleet follows."""
    folder = run.folder
    result = run.result
    if isinstance(result, FunctionRun):
        lost = Contents(folder, folder.read_config()[1]).faults([folder.results_log])
        return [Section(f"Run {folder.path.name}", tables(result), function_charts(folder, result), result.notes, lost)]
    models = Section(f"Run {folder.path.name}", model_tables(result), model_charts(result), losses=_losses(folder))
    fleet = Section("Its workers", [fleet_table(result)])
    if result.status == "finished":
        fleet.notes = result.notes
        if folder.predictions.exists():
            try:
                models.charts += prediction_charts(read_predictions(folder))
            except InputError as error:
                models.losses = [*models.losses, f"{error.problem}."]
    else:
        models.notes = ["This run has not finished.", *result.notes]
    order = ranking.best_first(result)
    if folder.event_log.exists():
        *losses, jobs = progress_charts({folder.path.name: [folder]}, order)
        models.charts += losses
        fleet.charts = [jobs, *_fleet_of(folder)]
    return [models, fleet]


def _losses(folder: RunFolder) -> list[str]:
    needed = [folder.event_log, folder.result, folder.predictions, folder.status]
    if not folder.result.exists():
        needed.append(folder.scores)
    faults = Contents(folder, folder.read_config()[1]).faults(needed)
    if not (faults or folder.event_log.exists()):
        faults = [f"{folder.event_log} is missing."]
    return [f"{fault} This report may be incomplete." for fault in faults]


def _comparison(path: Path) -> Section:
    result = read_result(path / COMPARISON, Comparison)
    runs = {row.label: [RunFolder.existing(path / name) for name in row.runs] for row in result.schemes}
    name, (first, *_) = next(iter(runs.items()))
    notes = [*result.notes, f"The fleet's charts are those of the first {name} run."]
    losses = [loss for folders in runs.values() for folder in folders for loss in _losses(folder)]
    logged = {scheme: [folder for folder in folders if folder.event_log.exists()] for scheme, folders in runs.items()}
    charts = progress_charts({scheme: folders for scheme, folders in logged.items() if folders})
    if first.event_log.exists():
        charts += _fleet_of(first)
    return Section(f"Comparison {path.absolute().name}", tables(result), charts, notes, losses)


def _fleet_of(folder: RunFolder) -> list[Chart]:
    run = folder.read_config()[0].run
    run = run.model_copy(update={"code": run.built_in_code})  # A report runs no code that a folder names.
    # A local run on the wall clock has no latencies to speak of.
    timed_here = run.fleet == "local" and any(
        event["clock"] == "wall" for event in read_events(folder.event_log, "start")
    )
    calls = read_calls(folder.event_log)
    if timed_here:
        trace = None
    else:
        trace = from_calls(itertools.islice(calls, _MOST_CALLS), run.workers or 1)
    charts = _fleet(trace, *_planned(trace, run)) if trace else []
    if next(calls, None):
        return [chart._replace(caption=f"{chart.caption} {_ONLY_THE_START}") for chart in charts]
    return charts


def _planned(trace: Trace, run: RunSettings) -> tuple[Plan, Workload]:
    plan = make_plan(run.model_copy(update={"scheme": "auto", "halving": None}), trace)
    jobs = max(4 * plan.models, min(plan.latencies.rounds, _ROUNDS_TO_TUNE_ON))
    return plan, plan.workload().cut_to(jobs)


def _fleet(trace: Trace, plan: Plan, workload: Workload) -> list[Chart]:
    scheduler_config = workload.scheduler_config
    caption = (
        f"Estimated on these latencies for {plan.workers} workers, {plan.models} models and batches of "
        f"{scheduler_config.batch_size}, with --code {scheduler_config.code} and --close {scheduler_config.close}. "
        "The dot is each scheme's best."
    )
    candidates = Candidates(plan.code, plan.models)
    return [
        fleet_charts.straggler_map(trace, scheduler_config.mu),
        fleet_charts.bursts(trace, scheduler_config.mu),
        fleet_charts.latency_distribution(trace),
        fleet_charts.latency_against_load(trace, fit_slope(trace)),
        fleet_charts.landscape(screen(workload, plan.latencies, candidates, fixed_workers=True), caption),
    ]


def _trace(path: Path, run: RunSettings) -> Section:
    trace = read_trace(path)
    rounds = max(1, _MOST_CALLS // trace.seconds.shape[1])
    cut = []
    if len(trace.seconds) > rounds and trace.answered[:rounds].any():
        cut.append(f"The trace has {len(trace.seconds):,} rounds, and this page shows the first {rounds:,}.")
        trace = trace.rounds(slice(rounds))
    plan, workload = _planned(trace, run)
    tuning = tune(workload, plan.latencies, "time", fixed_workers=True)

    def jobs_done(scheme: str) -> Curve:
        times = []

        def watch(_: Scheduler, message: Instruction | Event) -> None:
            if isinstance(message, Decode):
                times.append(message.time)

        simulate(parse(scheme, workers=plan.workers, models=plan.models), workload, plan.latencies, watch)
        return times, range(1, len(times) + 1)

    done = {candidate.scheme: [jobs_done(candidate.scheme)] for candidate in tuning.candidates}
    jobs = curves("Steps against time", "Each scheme's best, replayed.", ("simulated seconds", "steps"), done)
    return Section(f"Trace {path.name}", tables(tuning), [jobs, *_fleet(trace, plan, workload)], [*plan.notes, *cut])
