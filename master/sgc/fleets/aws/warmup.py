"""The calls before training: are enough workers warm, how long does a start take, and do raw bytes survive?"""

import asyncio
from contextlib import suppress
from typing import NamedTuple

from sgc.estimates.budget import OverBudgetError
from sgc.estimates.deadlines import COLD_START_SECONDS
from sgc.estimates.storage import bytes_a_second
from sgc.estimates.workload import Workload
from sgc.fleets.aws.errands import Errands
from sgc.fleets.exchange import Exchange
from sgc.fleets.live.clock import awake
from sgc.fleets.live.failures import CallError
from sgc_worker import frames, protocol

_STAGING_BYTES_A_SECOND = 20e6
_SLOW_START = 1.5
_RAW_ATTEMPTS = 3


class Warmed(NamedTuple):
    raw: bool
    start_seconds: float


def start_seconds(workload: Workload, workers: int, cold_seconds: float) -> float:
    """What a new worker is allowed for its cold start, of which one took `cold_seconds`, and for copying the data."""
    return max(COLD_START_SECONDS, _SLOW_START * cold_seconds) + workload.copied_bytes / bytes_a_second(workers)


async def warm(
    errands: Errands, exchange: Exchange, workload: Workload, workers: int, samples: int, cold_seconds: float
) -> Warmed:
    """One worker goes first. It tries the user's code, and stages for all whatever data is too large to copy."""
    # If that code crashes the worker, the run's first call is the one to say so.
    first, plain = (exchange.requests.warm(size, 0, raw=False, trying=True) for size in (samples, 0))
    loading = (workload.staged_bytes + workload.copied_bytes) / _STAGING_BYTES_A_SECOND
    header = (await errands.insist(first, protocol.from_response, loading, again=plain)).header
    if not workload.staged_bytes:
        cold_seconds += header["loading_seconds"]
    start, hold = start_seconds(workload, workers, cold_seconds), 0.1 + workers / 500
    # Each call holds its worker until the last is out, so that none answers twice.
    request = exchange.requests.warm(samples, hold, raw=False)
    calls = [
        asyncio.create_task(errands.once(request, protocol.from_response, start, 2 * start + hold, workers))
        for _ in range(workers)
    ]
    started = awake()
    # Three quarters must be warm. The rest get as long again.
    while sum(not call.done() for call in calls) > workers // 4:
        await asyncio.wait(calls, timeout=0.1)
    await asyncio.wait(calls, timeout=max(1.0, awake() - started))
    for call in calls:
        call.cancel()
    await asyncio.gather(*calls, return_exceptions=True)
    for _ in range(_RAW_ATTEMPTS):
        with suppress(CallError, OverBudgetError):
            await errands.once(exchange.requests.warm(0, 0, raw=True), frames.unpack, start, start)
            return Warmed(True, start)
    return Warmed(False, start)
