"""`sgc probe` records a trace. It runs some uncoded rounds at each load, and waits for every call."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from sgc.commands.train import start_if_affordable
from sgc.config.run_config import Config
from sgc.config.settings import MAX_BATCH_SIZE
from sgc.errors import InputError, RunError
from sgc.estimates.latency.call_latency import fit_slope
from sgc.estimates.latency.traces import TraceRow, from_calls, trace_row_of, write_trace
from sgc.fleets.opening import find_deployment
from sgc.fleets.replay import Replay
from sgc.messages import Setting
from sgc.planning.plan import Plan
from sgc.planning.plan_builder import make_plan
from sgc.reporting.console import ConsoleReporter
from sgc.results import Probing
from sgc.runs.event_log import read_calls
from sgc.runs.folder import RunFolder
from sgc.scheduling.events import Ended, drive
from sgc.scheduling.scheduler import Scheduler
from sgc.scheduling.unit import units_of


def probe(config: Config, loads: Sequence[int], rounds: int, out: Path, reporter: ConsoleReporter) -> Probing:
    if out.is_dir() or not out.suffix:
        path = out / "trace.csv"
    else:
        path = out
    if path.exists():
        raise InputError(f"{path} exists", remedy="choose another " + Setting("out") + ", or remove it")
    model = config.models[0].model_copy(
        update={"lr": 0.0} | dict.fromkeys(("batch_size", "steps", "epochs", "eval_every", "patience"))
    )
    config = replace(config, models=[model], sweep=None).with_run(
        scheme="uncoded",
        close="paper",
        models=1,
        jobs=rounds,
        verify=False,
        decode="master",
        halving=None,
        folds=None,
        refit=False,
        sampler="random",
        detach=False,
    )
    workers = make_plan(config.run).workers
    budget = config.run.max_cost
    if max(loads) * workers > MAX_BATCH_SIZE:
        raise InputError(
            f"--loads can be at most {MAX_BATCH_SIZE // workers:,} with {workers} workers", remedy="lower it"
        )
    deployment, why = find_deployment(config.run)
    if deployment is None:
        reporter.say(f"Fleet: local (simulated clock), {why}.")
    elif config.run.workers is None:
        workers = max(1, min(workers, deployment.concurrency() or workers))
    calls: list[TraceRow] = []
    cost_usd = 0.0
    for index, load in enumerate(loads):
        step = config.with_run(workers=workers, batch_size=load * workers, max_cost=budget)
        if deployment is None:
            calls += _replayed(make_plan(step.run), index * rounds)
        else:
            with tempfile.TemporaryDirectory() as folder:
                run = start_if_affordable(step.with_run(fleet="lambda", out=folder), reporter, first=not index)
                if run is None:
                    break
                made = read_calls(RunFolder(Path(folder)).event_log)
                calls += (call._replace(round=index * rounds + (call.round or 0)) for call in made)
            cost_usd += run.cost_usd
            if budget is not None:
                budget = max(0.0, budget - run.cost_usd)
        trace = from_calls(calls, workers)
        if trace is None:
            raise RunError("no call was made within " + Setting("max_cost"), remedy="raise it")
        write_trace(path, trace)  # It is saved after each load, so a failure loses only one.
    assert trace is not None
    done = [load for load in loads if (trace.answered & (trace.samples == load)).any()]
    slope = fit_slope(trace)
    fit = "Its loads give no slope." if slope is None else f"Each sample adds {slope:.3g} s."
    notes = [f"Wrote {path}. {fit}"]
    if len(trace.seconds) < len(loads) * rounds:
        notes.append("--max-cost cut the probe short.")
    if deployment is None:
        notes.append("These latencies are simulated; only the lambda fleet measures real ones.")
    return Probing(
        trace=str(path),
        workers=workers,
        clock="wall" if deployment else "simulated",
        loads=done,
        median_seconds=[float(np.median(trace.seconds[trace.answered & (trace.samples == load)])) for load in done],
        seconds_per_sample=slope,
        cost_usd=cost_usd,
        notes=tuple(notes),
    )


def _replayed(plan: Plan, first_round: int) -> list[TraceRow]:
    """The local fleet's clock is a replay, so computing its gradients would show nothing more."""
    workload = plan.workload()
    scheduler = Scheduler(plan.spec, workload.scheduler_config, units_of(plan.unit_plans), first_round=first_round)
    events = drive(scheduler, Replay(plan.latencies, workload))
    rows = (trace_row_of(event) for event in events if isinstance(event, Ended))
    return [row for row in rows if row]
