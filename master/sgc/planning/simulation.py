"""This module simulates one scheme on one trace, with the real scheduler."""

from collections.abc import Callable
from typing import Any

from sgc.coding.specs import Spec, describe
from sgc.estimates.cost.usage import Meter, Usage, itemise
from sgc.estimates.latency.call_latency import Latencies
from sgc.estimates.workload import Workload
from sgc.fleets.replay import Replay
from sgc.planning.modes import mode_of
from sgc.results import Simulation
from sgc.scheduling.events import Clock, Event, drive
from sgc.scheduling.instructions import CommitSegment, Decode, Instruction
from sgc.scheduling.scheduler import Scheduler
from sgc.scheduling.unit import units_of

Steer = Callable[[Scheduler, Instruction | Event], None]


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
