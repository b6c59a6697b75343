"""One scheme on one trace, through the real scheduler."""

from collections.abc import Callable
from typing import Any

from sgc.coding.specs import HedgedSpec, SoloSpec, Spec, describe
from sgc.estimates.cost import Meter, Usage, itemise
from sgc.estimates.latencies import Latencies
from sgc.estimates.pacing import paced
from sgc.estimates.workload import Workload
from sgc.fleets.replay import ReplayFleet
from sgc.results import Simulation
from sgc.scheduling.actions import Action, Decode, HandIn
from sgc.scheduling.events import Clock, Event, drive
from sgc.scheduling.scheduler import Scheduler
from sgc_worker.progress import Progress

Steer = Callable[[Scheduler, Action | Event], None]


def simulate(spec: Spec, workload: Workload, latencies: Latencies, steer: Steer | None = None) -> Simulation:
    """Where the workload leaves its route open, the master sums, through S3."""
    meter, progress = Meter(workload), [Progress() for _ in workload.courses]
    following: Spec | None = spec
    while following:
        workload = paced(workload.for_solo()) if isinstance(following, SoloSpec) else workload
        scheduler = Scheduler(following, workload.rules, workload.courses, progress, summing=workload.summing)
        fleet = ReplayFleet(latencies, workload, meter.usage.seconds)
        for happening in drive(scheduler, fleet):
            meter.record(happening)
            if steer:
                steer(scheduler, happening)
            if isinstance(happening, Decode):
                progress[happening.job.model].steps += 1
            elif isinstance(happening, HandIn):
                progress[happening.leg.model] = happening.handed.progress
        for ended in fleet.drain():
            meter.record(ended)
        meter.usage.seconds = max(meter.usage.seconds, fleet.settled_at)
        following = scheduler.successor
    return Simulation(**summarise(scheduler, workload, meter.usage, fleet.clock))


def loads(spec: Spec, workload: Workload) -> tuple[float, float | None]:
    """The share of a batch that one call computes, and the least that the same straggler model allows."""
    if isinstance(spec, SoloSpec):
        return 1.0, None
    if isinstance(spec, HedgedSpec):
        return 1 / spec.shards, None
    scheme = spec.build(workload.rules.code)
    return scheme.load, scheme.load_bound


def summarise(scheduler: Scheduler, workload: Workload, usage: Usage, clock: Clock) -> dict[str, Any]:
    """The fields of a `Simulation`."""
    load, load_bound = loads(spec := scheduler.spec, workload)
    costs = itemise(usage, workload)
    counts: tuple[str, ...] = ("jobs", "rounds", "stragglers", "wait_outs", "invocations", "backups", "failed_calls")
    counts += ("bytes_moved", "bytes_to_master")
    return {name: round(getattr(usage, name)) for name in counts} | {
        "scheme": describe(spec, workload.workers),
        "decode": scheduler.decode,
        "workers": workload.workers,
        "seconds": usage.seconds,
        "clock": clock,
        "load": load,
        "load_bound": load_bound,
        "invocation_seconds": usage.invocation_seconds,
        "cost_usd": sum(costs.values()),
        "costs": costs,
    }
