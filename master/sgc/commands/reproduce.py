"""`sgc reproduce` writes the paper's tables and figures, with the published values beside ours."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sgc.activity import tracked
from sgc.commands.reproduce_on_lambda import Measured, measure
from sgc.config.settings import RunSettings, check
from sgc.errors import InputError
from sgc.messages import Setting, suggestion
from sgc.planning.plan_builder import make_plan
from sgc.reporting.console import ConsoleReporter
from sgc.reporting.summary import reproduced_items
from sgc.reproduction import latency_items, parameter_items, published, run_items
from sgc.reproduction.experiment import Experiment, entries_of, process_pool
from sgc.reproduction.items import Item
from sgc.reproduction.tasks import Setup
from sgc.reproduction.writing import PAGE, Writer
from sgc.results import Reproduction

_RESNET_SAMPLE_SECONDS = 0.008
_LEAST_WORKERS = 2


def _decoding_times(experiment: Experiment) -> Item:
    from sgc.reproduction.decoding_item import decoding_times  # It loads torch.

    return decoding_times(experiment)


_ITEMS: dict[str, tuple[str, Callable[[Experiment], Item]]] = {
    "figure-1": ("Response times of the workers", latency_items.response_times),
    "table-1": ("Total run time of each scheme", run_items.run_times),
    "figure-2a": ("Completed jobs against time", run_items.jobs_against_time),
    "figure-2b": ("Training loss against time", run_items.loss_against_time),
    "figure-11": ("Loads against the lower bound", parameter_items.loads_against_the_bound),
    "figure-16": ("Run time against load", latency_items.time_against_load),
    "figure-17": ("Estimated run time for each choice of parameters", parameter_items.landscape),
    "table-3": ("Parameters chosen from more and more rounds", parameter_items.chosen_parameters),
    "table-4": ("Decoding time", _decoding_times),
    "figure-18": ("Switching from uncoded to coded", run_items.switching),
    "figure-19b": ("Response times for ResNet-18", latency_items.resnet_response_times),
    "figure-20": ("Completed jobs against time for ResNet-18", run_items.resnet_jobs_against_time),
}
_LAST = ("figure-2b", "table-4")
"""The first of these waits for a long training. The second is timed, so nothing else may run beside it."""
_FROM_TRAINED_RUNS = {"table-1", "figure-2a", "figure-2b", "table-4"}
_FROM_A_TRACE = {"figure-1", "figure-16", "figure-17", "table-3", "figure-18"}


@dataclass(frozen=True, kw_only=True)
class Request:
    out: Path
    schemes: Sequence[str]
    codes: Sequence[str]
    items: Sequence[str]
    repeats: int
    resnet_trace: str | None


def reproduce(request: Request, given: Mapping[str, Any], reporter: ConsoleReporter) -> Reproduction:
    wanted = [name.strip().lower() for name in request.items] or list(_ITEMS)
    for unknown in (name for name in wanted if name not in _ITEMS):
        raise InputError(f"the paper has no item {unknown!r}", remedy=suggestion(unknown, _ITEMS))
    setup = _setup_of({name: value for name, value in given.items() if value is not None})
    resnet = _resnet_setup(setup, request.resnet_trace)
    codes = [check(RunSettings, {"code": code}, Setting).code for code in request.codes]
    entries, refusals = entries_of(setup, request.schemes, codes)
    writer = Writer(request.out.expanduser(), _ITEMS)

    measured = Measured(setup)
    if setup.settings.fleet == "lambda":
        to_train = entries if _FROM_TRAINED_RUNS.intersection(wanted) else []
        records = bool(_FROM_A_TRACE.intersection(wanted))
        measured = measure(setup, to_train, request.repeats, writer.folder, reporter, records=records)
    writer.begin()

    made = {name: Item(status="skipped", notes=["--item left it out."]) for name in _ITEMS}
    with process_pool() as pool:
        experiment = Experiment(
            measured.setup, resnet, entries, request.repeats, pool, measured.runs, measured.loads_trace
        )
        if "figure-2b" in wanted and not measured.runs:
            experiment.start_training()
        order = [name for name in (*(name for name in _ITEMS if name not in _LAST), *_LAST) if name in wanted]
        for name in tracked("Making the tables and figures", order):
            made[name] = _ITEMS[name][1](experiment)

    result = Reproduction(
        out=str(writer.folder),
        page=str(writer.folder / PAGE),
        items=[writer.add(name, _ITEMS[name][0], item) for name, item in made.items()],
        cost_usd=measured.cost_usd,
        notes=(*_notes_on(measured.setup), *refusals),
    )
    writer.finish(result, reproduced_items(result))
    return result


def _setup_of(given: dict[str, Any]) -> Setup:
    """Without a trace, the workers are as many as the paper's. Its rules hold whatever else is given."""
    names_workers = bool(given.get("stack") or given.get("function"))
    usual = {"fleet": "lambda" if names_workers else "local", "jobs": published.JOBS}
    if "trace" not in given:
        usual["workers"] = published.WORKERS
    rules = {"scheme": "uncoded", "models": published.MODELS, "close": "paper", "code": "cyclic", "decode": "master"}
    settings = check(RunSettings, usual | given | rules, Setting)
    settings.check_fleet()
    if settings.fleet == "lambda" and (settings.trace or settings.latencies):
        raise InputError(
            Setting("fleet", "lambda") + " measures its own latencies",
            remedy="leave out " + Setting("trace" if settings.trace else "latencies"),
        )
    settings = make_plan(settings).settings
    if (settings.workers or 0) < _LEAST_WORKERS or (settings.jobs or 0) < published.MODELS:
        raise InputError(f"the experiment needs at least {_LEAST_WORKERS} workers and {published.MODELS} jobs")
    return Setup(settings)


def _resnet_setup(cnn: Setup, trace: str | None) -> Setup:
    workers = cnn.settings.workers or 1
    resnet = Setup(cnn.settings, is_resnet=True).changed(
        jobs=(cnn.settings.jobs or 1) * published.RESNET_JOBS // published.JOBS,
        batch_size=published.RESNET_SAMPLES_PER_WORKER * workers,
        mu=published.RESNET_MU,
        seconds_per_sample=_RESNET_SAMPLE_SECONDS,
        trace=trace,
        latencies=None,
    )
    return resnet._replace(settings=resnet.plan().settings)


def _notes_on(setup: Setup) -> list[str]:
    plan = setup.plan()
    size = (plan.workers, plan.jobs, plan.settings.batch_size or 0)
    papers = (published.WORKERS, published.JOBS, published.WORKERS * published.SAMPLES_PER_WORKER)
    words = "{} workers, {:,} jobs and batches of {:,}".format
    if size == papers:
        setting = f"As in the paper, there are {words(*size)}."
    else:
        setting = f"There are {words(*size)}. The paper has {words(*papers)}, so its values do not compare."
    return [f"{setting} The rules are --close paper --code cyclic.", *plan.notes_after(plan.jobs)]
