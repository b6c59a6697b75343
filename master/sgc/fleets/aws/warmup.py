"""This module checks that workers can reach the data, and makes the warm-up calls before training.

The calls show whether enough workers are warm, how long a cold start takes, and whether raw bytes arrive unchanged.
"""

import asyncio
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from sgc.errors import InputError
from sgc.estimates.cost.budget import OverBudgetError
from sgc.estimates.cost.timeouts import COLD_START_SECONDS
from sgc.estimates.workload import LARGEST_SCRATCH_MB, Workload
from sgc.fleets.aws.client import ControlClient
from sgc.fleets.rpc.clock import unsuspended_time
from sgc.fleets.rpc.failures import CallError, FailureKind
from sgc.fleets.rpc.retry import LimitedTries, retry_async
from sgc.fleets.store.request_builder import WarmUp
from sgc.fleets.store.run_store import RunStore
from sgc.messages import in_bytes
from sgc.scheduling.unit import StoredArray
from sgc_worker.runtime.lambda_layer import UNPACKED_BYTES
from sgc_worker.wire import frames, protocol

_STAGING_BYTES_PER_SECOND = 20e6
_SLOW_START = 1.5
_RAW_ATTEMPTS = 3
_WHOLE_STEP_TRIES = 2


class Warmed(NamedTuple):
    raw: bool
    start_seconds: float


def start_seconds(workload: Workload, workers: int, cold_seconds: float) -> float:
    """Return the time that a new worker is allowed for starting and for copying the data.

    One start took `cold_seconds`.
    """
    slack = (_SLOW_START - 1) * workload.environment_seconds
    return max(COLD_START_SECONDS, _SLOW_START * cold_seconds) + workload.copy_seconds(workers) + slack


async def warm(
    control: ControlClient, run_store: RunStore, workload: Workload, workers: int, warm_up: WarmUp, cold_seconds: float
) -> Warmed:
    """Warm up the workers.

    One worker goes first. It builds the user's code, and it stages any data that is too large to copy.
    """
    no_pass = warm_up._replace(samples=0)
    # If that code crashes the worker, the run's first call is the one to say so.
    first, plain = (run_store.requests.warm(each, raw=False, trying=True) for each in (warm_up, no_pass))
    loading = (workload.staged_bytes + workload.copied_bytes) / _STAGING_BYTES_PER_SECOND
    loading += _SLOW_START * workload.environment_seconds
    header = (await control.call_with_retries(first, protocol.from_response, loading, again=plain)).header
    if not workload.staged_bytes:
        cold_seconds += header["loading_seconds"]
    start = start_seconds(workload, workers, cold_seconds)
    hold = 0.1 + workers / 500
    # Each call holds its worker until the last is sent, so that no worker serves two calls.
    request = run_store.requests.warm(warm_up, hold, raw=False)
    calls = [
        asyncio.create_task(control.once(request, protocol.from_response, start, 2 * start + hold, workers))
        for _ in range(workers)
    ]
    started = unsuspended_time()
    # Three quarters must be warm. The rest get as long again.
    while sum(not call.done() for call in calls) > workers // 4:
        await asyncio.wait(calls, timeout=0.1)
    await asyncio.wait(calls, timeout=max(1.0, unsuspended_time() - started))
    for call in calls:
        call.cancel()
    for outcome in await asyncio.gather(*calls, return_exceptions=True):
        if isinstance(outcome, Exception) and not isinstance(outcome, CallError | OverBudgetError):
            raise outcome
    raw_request = run_store.requests.warm(no_pass, raw=True)
    try:
        await retry_async(lambda _: control.once(raw_request, frames.unpack, start, start), LimitedTries(_RAW_ATTEMPTS))
    except (CallError, OverBudgetError):
        return Warmed(raw=False, start_seconds=start)
    return Warmed(raw=True, start_seconds=start)


async def try_whole_step(control: ControlClient, request: protocol.Request, seconds: float) -> CallError | None:
    """Return the error if a whole step runs out of memory twice. The run's own calls report anything else."""
    failure = None
    for _ in range(_WHOLE_STEP_TRIES):
        try:
            await control.once(request, protocol.from_response, seconds, 2 * seconds)
        except CallError as error:
            if error.kind is FailureKind.OUT_OF_MEMORY:
                failure = error
                continue
        return None
    return failure


def place_data(workload: Workload, worker: dict[str, Any]) -> tuple[Workload, list[str]]:
    """Return the workload with the room that the worker has reported, and a line if data must be read from EFS."""
    has_efs = worker["has_mount"] or workload.store_on_efs
    workload = replace(workload, room_bytes=worker["room_bytes" if has_efs else "disk_bytes"])
    if not workload.uncopied:
        return workload, []
    too_large = list(workload.uncopied)
    needed = max(map(_distinct_bytes, too_large))
    trained_on = max(_distinct_bytes(array for array in arrays if not array.validation) for arrays in too_large)
    problem = f"data takes {in_bytes(needed)}, and a worker's disk has room for {in_bytes(workload.room_bytes)}"
    scratch_mb = math.ceil((needed + UNPACKED_BYTES) / 2**20)
    remedy = "use less data"
    if scratch_mb <= LARGEST_SCRATCH_MB:
        remedy = f"run `sgc deploy --parameter-overrides ScratchSize={scratch_mb}`"
    if has_efs:
        effect = "So workers read each batch from EFS, which is slower and is billed by the read"
        return workload, [f"The {problem}. {effect}. To avoid that, {remedy}."]
    if trained_on > workload.room_bytes:
        raise InputError(f"the {problem}, with no EFS to read it from", remedy=remedy)
    return workload, [f"The {problem}. Workers will have to copy some of it again and again. To avoid that, {remedy}."]


def _distinct_bytes(arrays: Iterable[StoredArray]) -> int:
    return sum({array.digest: array.size_bytes for array in arrays}.values())
