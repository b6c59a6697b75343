"""This module estimates what comes before and after a run's steps: start-up, upload, cold starts and saving.

It follows the order in which a real run works.
docs/reference/benchmarks.md has the measurements, under "The parts of a total".
"""

import math
from dataclasses import replace
from typing import NamedTuple

from sgc.coding.specs import Spec
from sgc.estimates import detached_master
from sgc.estimates.cold_start import LONG_UPLOAD_SECONDS, hold_seconds
from sgc.estimates.cost.worker_size import core_share
from sgc.estimates.latency.store_latency import S3
from sgc.estimates.workload import Workload
from sgc.planning.modes import mode_of
from sgc.planning.plan import Plan
from sgc.results import Simulation

COLD_START_SECONDS = 2.9
MASTER_START_SECONDS = 3.1
_FIRST_CALL_SECONDS = 1.1
"""The command has found the stack, and sends its first call, this long after its start."""
_PREPARE_SECONDS = 3.7
"""This long after its start, it has loaded PyTorch, read small data, made the dry run and estimated the cost."""
_SAVE_SECONDS = 0.3
_SAVE_SECONDS_PER_MODEL = 0.005
_BUILD_SECONDS_PER_MODEL = 0.02
"""Saving takes this long if the master has to build the model."""
_REQUESTS_TO_START = 6
_REQUESTS_TO_LAUNCH = 10
_REQUESTS_TO_TAKE_OVER = 24
_REQUESTS_TO_UNMARK = 3
_REQUESTS_TO_END = 8
"""These count the requests to S3 that a master or a launch makes one after another."""
_DIGITS_BYTES = 4_000_000
"""A simulation that reads no data assumes the built-in digits."""
_ATTEMPT_SECONDS = detached_master.TIMEOUT_SECONDS - detached_master.HAND_OVER_MARGIN_SECONDS
_WRITES_PER_SECOND = 4
"""A detached master renews its lease and mirrors its folder with this many writes."""


class Overheads(NamedTuple):
    """The fields are seconds. Where two parts overlap, the later one counts only what it adds."""

    start_up: float
    upload: float
    cold_starts: float
    hand_overs: float
    saving: float


def overheads(plan: Plan, spec: Spec, workload: Workload, seconds: float) -> Overheads:
    """The steps take `seconds` under this scheme."""
    data_bytes = workload.copied_bytes + workload.staged_bytes if workload.datasets else _DIGITS_BYTES
    call = plan.latencies.typical_seconds(0)
    start_up = max(_PREPARE_SECONDS, _FIRST_CALL_SECONDS + call + _cold_seconds(workload))  # A worker starts meanwhile.
    workers = spec.busy_workers(workload.solo_workers)
    ping_seconds = call + _cold_seconds(workload) + hold_seconds(workers)
    if not workload.detached:
        upload = data_bytes * workload.uplink_seconds_per_byte
        starting = _cold_seconds(workload)
        if upload > LONG_UPLOAD_SECONDS:
            starting = max(0.0, LONG_UPLOAD_SECONDS + ping_seconds - upload)
        return Overheads(
            start_up=start_up + _requests(_REQUESTS_TO_START),
            upload=upload,
            cold_starts=starting + _until_workers_begin(plan, spec, workload),
            hand_overs=0.0,
            saving=_SAVE_SECONDS + _SAVE_SECONDS_PER_MODEL * workload.models + _requests(_REQUESTS_TO_END),
        )

    # The user's own connection carries only the upload. A master starts while the run is prepared.
    workers_are_ready = start_up + ping_seconds + _requests(_REQUESTS_TO_UNMARK)
    start_up += _requests(_REQUESTS_TO_LAUNCH)
    upload = data_bytes * 8e-6 / (plan.settings.bandwidth or math.inf)
    master_is_ready = _FIRST_CALL_SECONDS + call + MASTER_START_SECONDS
    taking_over = call + _requests(_REQUESTS_TO_TAKE_OVER) + detached_master.transfer_seconds(data_bytes)
    has_taken_over = max(start_up + upload, master_is_ready) + taking_over
    if plan.settings.max_cost is None and workers > 1:  # The launch has started the workers.
        first_calls = max(has_taken_over, workers_are_ready)
    else:
        first_calls = has_taken_over + _cold_seconds(workload)
    beginning = _until_workers_begin(plan, spec, workload)
    # A data-parallel master holds the models. It uploads a last checkpoint, and the next master downloads two.
    moving = detached_master.transfer_seconds(3 * mode_of(spec).held_bytes(workload))
    return Overheads(
        start_up=start_up,
        upload=upload,
        cold_starts=first_calls - start_up - upload + beginning,
        # A later master pings a worker too.
        hand_overs=_hand_overs(seconds) * (taking_over + call + _cold_seconds(workload) + beginning + moving),
        saving=_detached_saving_seconds(spec, workload),
    )


def _until_workers_begin(plan: Plan, spec: Spec, workload: Workload) -> float:
    """Return the time from when the workers have started until the first steps."""
    workers = spec.busy_workers(workload.solo_workers)
    call = plan.latencies.typical_seconds(0)
    seconds = workload.copy_seconds(workers)
    if mode_of(spec).waits_for_all_workers:  # One worker goes first, then all of them, and then raw bytes are tested.
        return seconds + workload.copy_seconds(1) + 3 * call + hold_seconds(workers)
    if plan.has_users_code:  # One worker builds the model, and then takes a whole step.
        return seconds + workload.copy_seconds(1) + 2 * (call + workload.unit_plans[0].step_seconds)
    return seconds


def _cold_seconds(workload: Workload) -> float:
    return COLD_START_SECONDS / core_share(workload.memory_mb)


def _requests(count: int) -> float:
    return count * sum(S3.typical_seconds) / 2


def _detached_saving_seconds(spec: Spec, workload: Workload) -> float:
    """The master downloads only the winner, and the checkpoints that it cannot save in place."""
    holds_all = bool(mode_of(spec).held_bytes(workload))
    moved = [plan for plan in workload.unit_plans if holds_all or not plan.saves_in_place]
    size = sum(plan.checkpoint_bytes + plan.size.weights for plan in moved) + workload.mean_size.weights
    seconds = _SAVE_SECONDS + _BUILD_SECONDS_PER_MODEL * len(moved) + detached_master.transfer_seconds(size)
    return seconds + _requests(2 * _REQUESTS_TO_END)


def longest_saving_seconds(workload: Workload) -> float:
    """If a detached run stops early, its master downloads each checkpoint, builds the model and uploads its weights."""
    moved = workload.checkpoint_bytes + workload.weights_bytes
    return _BUILD_SECONDS_PER_MODEL * workload.models + detached_master.transfer_seconds(moved) + _requests(2)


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
