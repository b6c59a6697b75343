"""With `--fleet lambda`, `sgc reproduce` records its latencies and trains its runs on real workers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from sgc.commands.compare import train_each
from sgc.commands.probe import probe
from sgc.config.run_config import Config
from sgc.config.settings import ModelSettings
from sgc.errors import InputError
from sgc.fleets.opening import find_deployment
from sgc.messages import Setting, counted
from sgc.planning.plan import Plan
from sgc.planning.simulation import forecast
from sgc.reporting.console import ConsoleReporter, agrees, can_ask
from sgc.reporting.text_table import dollars, duration
from sgc.reproduction import published
from sgc.reproduction.experiment import Entry
from sgc.reproduction.tasks import LEARNING_RATE, Run, Setup
from sgc.results import Training
from sgc.runs.event_log import read_events
from sgc.runs.folder import RunFolder

_LOADS = (0.25, 0.5, 0.75, 1.0)
_ROUNDS_AT_EACH_LOAD = 10


@dataclass(frozen=True)
class Measured:
    setup: Setup
    """This replays the latencies that were recorded."""
    runs: Mapping[str, list[Run]] = field(default_factory=dict)
    loads_trace: str | None = None
    cost_usd: float = 0.0


def measure(
    setup: Setup, entries: Sequence[Entry], repeats: int, out: Path, reporter: ConsoleReporter, *, records: bool
) -> Measured:
    """Train each of the entries, and with `records`, record two traces first."""
    plan = setup.plan()
    batch_size = plan.workload().scheduler_config.batch_size
    least = math.ceil(batch_size / plan.workers)
    loads = sorted({least, *(math.ceil(load * batch_size) for load in _LOADS)})
    probes = {
        out / "trace.csv": ([least], min(plan.jobs, published.RECORDED_ROUNDS)),
        out / "loads.csv": (loads, min(plan.jobs, _ROUNDS_AT_EACH_LOAD)),
    }
    probes = probes if records else {}
    for path in (path for path in (*probes, out / "runs") if path.exists()):
        raise InputError(f"{path} exists", remedy="choose another " + Setting("out"))
    find_deployment(setup.settings)
    probed = [
        setup.changed(batch_size=load * plan.workers, jobs=rounds).plan()
        for each_loads, rounds in probes.values()
        for load in each_loads
    ]
    _confirm([*probed, *(entry.plan for entry in entries for _ in range(repeats))], setup, reporter)

    models = [ModelSettings(model="cnn", lr=LEARNING_RATE)] * published.MODELS
    config = Config(setup.settings, models).with_run(yes=True)
    cost_usd = 0.0

    def within_budget() -> Config:
        limit = setup.settings.max_cost
        return config.with_run(max_cost=None if limit is None else max(0.0, limit - cost_usd))

    slope = None
    for path, (each_loads, rounds) in probes.items():
        probing = probe(within_budget(), each_loads, rounds, path, reporter)
        cost_usd += probing.cost_usd
        slope = probing.seconds_per_sample
    trained = train_each(within_budget(), [entry.plan for entry in entries], repeats, out / "runs", reporter)
    runs = {entry.label: list(map(_run_of, each)) for entry, each in zip(entries, trained, strict=True)}
    cost_usd += sum(run.cost_usd for each in trained for run in each)
    if not records:
        return Measured(setup, runs, None, cost_usd)
    trace, loads_trace = map(str, probes)
    return Measured(setup.changed(trace=trace, seconds_per_sample=slope), runs, loads_trace, cost_usd)


def _confirm(plans: Sequence[Plan], setup: Setup, reporter: ConsoleReporter) -> None:
    """The paper's experiment costs hundreds of dollars, so it never starts unasked."""
    guesses = {id(plan): plan for plan in plans}
    guessed = {key: forecast(plan.spec, plan.workload(), plan.latencies) for key, plan in guesses.items()}
    cost_usd = sum(guessed[id(plan)].cost_usd for plan in plans)
    seconds = sum(guessed[id(plan)].seconds_per_job * plan.jobs for plan in plans)
    reporter.alert(
        f"Estimated cost: {dollars(cost_usd)} for {counted(len(plans), 'run')} on Lambda, and {duration(seconds)} "
        "with unlimited bandwidth. --repeats, --jobs and --workers make it smaller."
    )
    settings = setup.settings
    if plans and not (settings.yes or settings.max_cost is not None or (can_ask() and agrees("Go on?"))):
        raise InputError(
            "nothing was started",
            remedy="give " + Setting("yes", True) + " to go on unasked, or " + Setting("max_cost") + " for a limit",
        )


def _run_of(training: Training) -> Run:
    run = Run()
    for event in read_events(RunFolder(Path(training.out)).event_log, "job", "round"):
        if event["event"] == "round":
            run.add_round(event["time"] - event["started_at"], waited=event["waited"])
            continue
        run.add_job(event["model"], event["time"])
        if event["model"] == 0:
            run.first_models_losses.append(math.nan if event["loss"] is None else event["loss"])
    return run
