"""This module simulates one scheme on one trace, with the real scheduler."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sgc.coding.specs import Spec, describe
from sgc.estimates.cost.usage import Meter, Usage, dollars, itemise
from sgc.estimates.latency.call_latency import Latencies
from sgc.estimates.workload import Workload
from sgc.fleets.replay import Replay
from sgc.results import Simulation
from sgc.scheduling.config import models_by_call
from sgc.scheduling.events import Clock, Event, drive
from sgc.scheduling.instructions import CommitSegment, Decode, Instruction
from sgc.scheduling.scheduler import Scheduler
from sgc_worker.train.progress import Progress

Steer = Callable[[Scheduler, Instruction | Event], None]
_DOWNLOAD_COST_SHARE = 0.1
"""Downloading unfinished models may add this much to the cost of computing them."""
_DOWNLOAD_SECONDS = 30.0


def simulate(spec: Spec, workload: Workload, latencies: Latencies, steer: Steer | None = None) -> Simulation:
    """Run the simulation. If the workload leaves it open, the master sums and the store is S3."""
    meter = Meter(workload)
    progress = [Progress() for _ in workload.model_plans]
    following: Spec | None = spec
    while following:
        workload = workload_under(following, workload)
        scheduler = Scheduler(
            following, workload.scheduler_config, workload.model_plans, progress, reduce_config=workload.reduce_config
        )
        fleet = Replay(latencies, workload, meter.usage.seconds)
        for message in drive(scheduler, fleet):
            meter.record(message)
            if steer:
                steer(scheduler, message)
            if isinstance(message, Decode):
                progress[message.job.model].steps += 1
            elif isinstance(message, CommitSegment):
                progress[message.segment.model] = message.segment_result.progress
        for ended in fleet.drain():
            meter.record(ended)
        meter.usage.seconds = max(meter.usage.seconds, fleet.settled_at)
        following = scheduler.successor
    return Simulation(**summarise(scheduler.spec, scheduler.decode, workload, meter.usage, fleet.clock))


def workload_under(spec: Spec, workload: Workload) -> Workload:
    """Return the workload as this scheme runs it. `solo` adds evaluations and checkpoint downloads."""
    if spec.data_parallel:
        return workload
    return with_download_interval(workload.for_solo())


def workers_with_models(spec: Spec, workload: Workload) -> int | None:
    """Return how many workers `solo` keeps busy in the run's largest wave. The other schemes use all of theirs."""
    if spec.data_parallel:
        return None
    calls = Counter(workload.model_plans[models[0]].wave for models in models_by_call(workload.model_plans))
    return spec.busy_workers(max(calls.values()))


def summarise(spec: Spec, decode: str | None, workload: Workload, usage: Usage, clock: Clock) -> dict[str, Any]:
    """Return the fields of a `Simulation`."""
    load, load_bound = spec.loads(workload.scheduler_config.code)
    costs = itemise(usage, workload)
    return usage.counts() | {
        "scheme": describe(spec, workload.workers),
        "decode": decode,
        "workers": workload.workers,
        "busy_workers": workers_with_models(spec, workload),
        "seconds": usage.seconds,
        "clock": clock,
        "load": load,
        "load_bound": load_bound,
        "invocation_seconds": usage.invocation_seconds,
        "cost_usd": sum(costs.values()),
        "costs": costs,
    }


def with_download_interval(workload: Workload) -> Workload:
    """Return the workload, with its scheduler told how often to download checkpoints."""
    second = dollars(Usage(invocation_seconds=1, leg_seconds=1), workload)
    if second:
        per_byte = dollars(Usage(bytes_to_master=1), workload) / second / _DOWNLOAD_COST_SHARE
    else:
        per_byte = 0.0
    at_once = workload.solo_workers
    segment_config = replace(
        workload.scheduler_config.segment_config,
        download_seconds=_DOWNLOAD_SECONDS,
        download_seconds_per_byte=max(per_byte, at_once * workload.seconds_per_byte),
    )
    return replace(workload, scheduler_config=replace(workload.scheduler_config, segment_config=segment_config))
