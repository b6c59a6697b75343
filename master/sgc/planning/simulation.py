"""This module simulates one scheme on one trace, with the real scheduler. A forecast simulates part of a run."""

from collections.abc import Callable
from typing import Any

from sgc.coding.specs import Spec, describe
from sgc.estimates.cost.usage import Meter, Usage, itemise
from sgc.estimates.latency.call_latency import Latencies
from sgc.estimates.workload import Objective, Workload
from sgc.fleets.replay import Replay
from sgc.planning.modes import mode_of
from sgc.planning.totals import master_second_usd
from sgc.results import Candidate, Simulation
from sgc.scheduling.events import Clock, Event, drive
from sgc.scheduling.instructions import CommitSegment, Decode, Instruction
from sgc.scheduling.scheduler import Scheduler
from sgc.scheduling.unit import units_of

Steer = Callable[[Scheduler, Instruction | Event], None]

MAX_SIMULATED_JOBS = 1000
FORECAST_JOBS = 24


def simulate(spec: Spec, workload: Workload, latencies: Latencies, steer: Steer | None = None) -> Simulation:
    """Run the simulation. If the workload leaves it open, the master sums and the store is S3."""
    meter = Meter(workload)
    units = units_of(workload.unit_plans)
    following: Spec | None = spec
    while following:
        workload = mode_of(following).adapted(workload)
        for unit, plan in zip(units, workload.unit_plans, strict=True):
            unit.plan = plan
        scheduler = Scheduler(following, workload.scheduler_config, units, reduce_config=workload.reduce_config)
        fleet = Replay(latencies, workload, meter.usage.seconds)
        for message in drive(scheduler, fleet):
            meter.record(message)
            if steer:
                steer(scheduler, message)
            if isinstance(message, Decode):
                message.job.unit.progress.steps += 1
            elif isinstance(message, CommitSegment):
                message.segment.unit.progress = message.segment_result.progress
        for ended in fleet.drain():
            meter.record(ended)
        meter.usage.seconds = max(meter.usage.seconds, fleet.settled_at)
        following = scheduler.successor
    return Simulation(**summarise(scheduler.spec, scheduler.decode, workload, meter.usage, fleet.clock))


def summarise(spec: Spec, decode: str | None, workload: Workload, usage: Usage, clock: Clock) -> dict[str, Any]:
    """Return the fields of a `Simulation`."""
    load, load_bound = spec.loads(workload.scheduler_config.code)
    costs = itemise(usage, workload)
    return usage.counts() | {
        "scheme": describe(spec, workload.workers),
        "decode": decode,
        "workers": workload.workers,
        "busy_workers": mode_of(spec).workers_with_units(workload),
        "seconds": usage.seconds,
        "clock": clock,
        "load": load,
        "load_bound": load_bound,
        "invocation_seconds": usage.invocation_seconds,
        "cost_usd": sum(costs.values()),
        "costs": costs,
    }


def measure(spec: Spec, workload: Workload, latencies: Latencies, most_jobs: int = MAX_SIMULATED_JOBS) -> Candidate:
    """Simulate at most `most_jobs` jobs and scale the result up.

    `solo` is simulated in full, because it has few segments unless their length is fixed.
    """
    most_jobs = spec.steps_to_simulate(most_jobs, workload.jobs)
    whole = workload.jobs <= most_jobs
    run = simulate(spec, workload if whole else workload.cut_to(most_jobs), latencies)
    cost_usd = run.cost_usd + run.seconds * master_second_usd(workload)
    return Candidate(
        scheme=run.scheme,
        seconds_per_job=run.seconds / run.jobs,
        cost_usd=cost_usd * (1 if whole else workload.expected_steps / run.jobs),
        invocation_seconds_per_job=run.invocation_seconds / run.jobs,
        load=run.load,
        decode=run.decode,
    )


def forecast(spec: Spec, workload: Workload, latencies: Latencies, least_jobs: int = FORECAST_JOBS) -> Candidate:
    """Predict quickly, from the first few jobs. It simulates enough jobs to fill the workers, if the models can."""
    return measure(spec, workload, latencies, max(least_jobs, min(workload.models, 2 * workload.workers)))


def score(candidate: Candidate, objective: Objective) -> tuple[float, float]:
    """Return a sort key, in which less is better. The other measure breaks ties."""
    seconds = candidate.seconds_per_job
    cost = candidate.cost_usd
    if objective == "time":
        return (seconds, cost)
    return (cost, seconds)
