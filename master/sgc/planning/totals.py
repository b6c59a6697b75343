"""This module estimates what comes before and after a run's steps: start-up, upload, cold starts and saving."""

import math
from dataclasses import replace
from typing import NamedTuple

from sgc.coding.specs import Spec
from sgc.estimates import detached_master
from sgc.estimates.latency.store_latency import S3
from sgc.estimates.workload import Workload
from sgc.planning.modes import mode_of
from sgc.planning.plan import Plan
from sgc.results import Simulation

_PREPARE_SECONDS = 5.0
"""Loading PyTorch, reading small data and making the dry run take this long."""
_COLD_START_SECONDS = 5.3
"""A function without bytecode takes this long to start in AWS's emulator."""
_WARM_UP_CALLS = 4
"""The warm-up makes this many calls one after another: a ping, one worker, all workers, and a test of raw bytes."""
_SAVE_SECONDS_PER_MODEL = 0.02
_DIGITS_BYTES = 4_000_000
"""A simulation that reads no data assumes the built-in digits."""
_ATTEMPT_SECONDS = detached_master.TIMEOUT_SECONDS - detached_master.HAND_OVER_MARGIN_SECONDS
_LAUNCH_SECONDS = 1.0
_WRITES_PER_SECOND = 4
"""A detached master renews its lease and mirrors its folder with this many writes."""


class Overheads(NamedTuple):
    """The fields are seconds."""

    start_up: float
    upload: float
    cold_starts: float
    hand_overs: float
    saving: float


def overheads(plan: Plan, spec: Spec, workload: Workload, seconds: float) -> Overheads:
    """The steps take `seconds` under this scheme. The user's own connection carries only the upload."""
    data_bytes = workload.copied_bytes + workload.staged_bytes if workload.datasets else _DIGITS_BYTES
    workers = spec.busy_workers(workload.solo_workers)
    calls = _WARM_UP_CALLS * plan.latencies.typical_seconds(0)
    copying = workload.copy_seconds(1) + workload.copy_seconds(workers)
    found = Overheads(
        start_up=_PREPARE_SECONDS,
        upload=data_bytes * workload.uplink_seconds_per_byte,
        cold_starts=2 * _COLD_START_SECONDS + calls + copying,
        hand_overs=0.0,
        saving=_SAVE_SECONDS_PER_MODEL * workload.models,
    )
    if not workload.detached:
        return found

    master_start = _COLD_START_SECONDS + detached_master.transfer_seconds(data_bytes)
    # A data-parallel master holds the models. It uploads a last checkpoint, and the next master downloads two.
    moved = 3 * mode_of(spec).held_bytes(workload)
    hand_over = master_start + calls + detached_master.transfer_seconds(moved)
    own_mbps = plan.settings.bandwidth or math.inf
    # The first worker starts while the run is prepared, because the user's machine asks it about the stack.
    first_worker = _COLD_START_SECONDS + plan.latencies.typical_seconds(0)
    return found._replace(
        start_up=max(found.start_up, first_worker) + _LAUNCH_SECONDS,
        upload=data_bytes * 8e-6 / own_mbps,
        cold_starts=found.cold_starts - _COLD_START_SECONDS + master_start,
        hand_overs=_hand_overs(seconds) * hand_over,
        saving=detached_saving_seconds(workload),
    )


def detached_saving_seconds(workload: Workload) -> float:
    """Each last checkpoint passes the master once, and so do the weights."""
    moved = workload.checkpoint_bytes + workload.weights_bytes
    return _SAVE_SECONDS_PER_MODEL * workload.models + detached_master.transfer_seconds(moved) + sum(S3.typical_seconds)


def master_second_usd(workload: Workload) -> float:
    """Return what the master costs in a second. That is nothing unless it is detached."""
    if workload.detached is None:
        return 0.0
    return workload.detached.second_usd(workload.prices) + _WRITES_PER_SECOND * workload.prices.s3_write


def master_overhead_usd(workload: Workload, seconds: float, around: Overheads) -> float:
    """Return what the master costs apart from the run's steps, which take `seconds`."""
    if workload.detached is None:
        return 0.0
    running = around.cold_starts + around.hand_overs + around.saving
    calls = 1 + _hand_overs(seconds)
    return running * master_second_usd(workload) + calls * workload.detached.call_usd(workload.prices)


def with_totals(run: Simulation, plan: Plan, spec: Spec, workload: Workload) -> Simulation:
    around = overheads(plan, spec, workload, run.seconds)
    costs = dict(run.costs)
    if workload.detached:
        costs["master"] = run.seconds * master_second_usd(workload) + master_overhead_usd(workload, run.seconds, around)
    return replace(
        run,
        total_seconds=run.seconds + sum(around),
        overheads=around._asdict(),
        costs=costs,
        cost_usd=sum(costs.values()),
    )


def _hand_overs(seconds: float) -> int:
    return int(seconds // _ATTEMPT_SECONDS)
