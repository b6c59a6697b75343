"""`AwsClient` holds this machine's credentials, connections and stores for one deployment, and their retry policies.

It makes the calls that are no part of training, and `measure_rates` times the connection with them.
"""

import asyncio
import json
import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from sgc.errors import InputError, RunError
from sgc.estimates.cost.budget import Budget, OverBudgetError
from sgc.estimates.cost.timeouts import COLD_START_SECONDS
from sgc.estimates.cost.usage import Meter, billed
from sgc.fleets.aws.credentials import RefreshingCredentials
from sgc.fleets.aws.deployment import Deployment
from sgc.fleets.aws.invoker import LambdaInvoker
from sgc.fleets.rpc.calls import NETWORK_SECONDS, Timing
from sgc.fleets.rpc.clock import unsuspended_time
from sgc.fleets.rpc.event_loop import BackgroundLoop
from sgc.fleets.rpc.failures import BAD_CERTIFICATE, MISSING_FILE, CallError, FailureKind
from sgc.fleets.rpc.retry import POLL_SECONDS, FailureStreak, RetryPolicy, retry_async
from sgc.fleets.store.retrying import RetryingStore
from sgc.messages import Say, Setting
from sgc_worker.storage.factory import open_store
from sgc_worker.storage.folder_store import FolderStore
from sgc_worker.wire import protocol
from sgc_worker.wire.protocol import Request, ping_request

_TIMEOUT_SECONDS = 30.0
_LONGEST_TIMEOUT_SECONDS = 900.0
_WRONG_FROM_THE_START = (MISSING_FILE, BAD_CERTIFICATE)
"""Before training, these failures are fatal. Later in a run they may be transient."""

_Value = TypeVar("_Value")

_TRIES_IN_BOTO = 2
"""boto tries each part twice, so that one lost part does not restart a long upload."""

_PROBE_SIZES = (2**12, 2**18, 2**20, 2**22)
_LONG_ENOUGH_SECONDS = 0.25
_LEAST_TIMED_BYTES = 2**16


class ControlClient:
    """Control calls ping, warm and clean the workers, under the same retry policy and budget as training calls."""

    def __init__(self, invoker: LambdaInvoker, retry_policy: RetryPolicy) -> None:
        self._invoker = invoker
        self._retry_policy = retry_policy
        self.budget: Budget | None = None
        self.unmetered_seconds: list[float] = []
        """Calls that ended before there was a budget were billed for this long."""

    async def call_with_retries(
        self,
        request: Request,
        read: Callable[[bytes], _Value],
        extra_seconds: float = 0.0,
        again: Request | None = None,
    ) -> _Value:
        """`extra_seconds` is what the work adds to a cold start. Every try after the first sends `again`, if given."""
        least = COLD_START_SECONDS + extra_seconds

        async def attempt(streak: FailureStreak) -> _Value:
            nonlocal least
            sent = again if again and streak.failures else request
            started = unsuspended_time()
            try:
                return await self.once(sent, read, least, max(least, _TIMEOUT_SECONDS + extra_seconds))
            except CallError as error:
                if error.name in _WRONG_FROM_THE_START:
                    error.kind = FailureKind.FATAL
                error.seconds = unsuspended_time() - started
                least = min(_LONGEST_TIMEOUT_SECONDS, max(least, 2 * error.seconds))
                raise

        return await retry_async(attempt, self._retry_policy)

    async def once(
        self, request: Request, read: Callable[[bytes], _Value], least: float, wanted: float, sharers: int = 1
    ) -> _Value:
        name = object()
        padding = request.get("padding", 0)
        if self.budget:
            deadline = self.budget.for_control_call(name, least, wanted, sharers, padding)
        else:
            deadline = wanted
        if deadline is None:
            raise OverBudgetError(Setting("max_cost") + " was used up before the workers were ready", remedy="raise it")
        timing = Timing.begin(deadline)
        call = asyncio.create_task(self._invoker.invoke(json.dumps(request | {"deadline": deadline}).encode(), timing))
        try:
            while not (await asyncio.wait([call], timeout=POLL_SECONDS * 5))[0]:
                if unsuspended_time() - timing.heard_at > deadline + NETWORK_SECONDS:
                    raise CallError(FailureKind.SILENT, f"no response in {deadline:.0f} s")
            response = read(call.result())
        except ValueError as error:
            raise CallError(FailureKind.TRANSIENT, f"the response is damaged: {error}") from error
        finally:
            call.cancel()
            call.add_done_callback(lambda done: done.cancelled() or done.exception())
            seconds = billed(timing.seconds, deadline, timing.billing)
            if self.budget:
                self.budget.meter.add_control_call(seconds, padding)
                self.budget.release(name)
            else:
                self.unmetered_seconds.append(seconds)
        self._retry_policy.succeeded()
        return response


class AwsClient:
    def __init__(self, deployment: Deployment, wait_seconds: float, alert: Say) -> None:
        folder = os.environ.get("SGC_MOUNT")
        if folder and not Path(folder).is_dir():
            raise InputError(f"SGC_MOUNT is {folder}, which is no folder", remedy="mount EFS there, or unset it")
        keys = RefreshingCredentials(deployment)
        self.keys = keys
        self.retry_policy = RetryPolicy("Lambda", wait_seconds, alert)
        self.store_retry_policy = RetryPolicy("the store", wait_seconds, alert)
        self.bare_store = open_store(deployment.store, keys.session, _TRIES_IN_BOTO)
        self.store = RetryingStore(self.bare_store, self.store_retry_policy, keys.renew)
        self.mount = RetryingStore(FolderStore(Path(folder)), self.store_retry_policy, keys.renew) if folder else None
        self.invoker = LambdaInvoker(deployment, keys)
        self.control = ControlClient(self.invoker, self.retry_policy)
        self.network = BackgroundLoop()
        self.network.run(self.invoker.open())

    def ping(self, *, loads_torch: bool = True) -> dict[str, Any]:
        return same_protocol(self.ask(ping_request(loads_torch=loads_torch) | {"lists_packages": True}))

    def ping_once(self, *, loads_torch: bool) -> Future[dict[str, Any]]:
        """Ping in the background, with no retry. So this costs little even before the run has a budget."""
        request = ping_request(loads_torch=loads_torch) | {"lists_packages": True}
        return self.network.submit(self.control.once(request, _fields, _TIMEOUT_SECONDS, _TIMEOUT_SECONDS))

    def clean_mount(self, names: Iterable[str] = ()) -> dict[str, int]:
        """Have a worker delete these names from EFS. Return the size of each thing that is left there."""
        return dict(self.ask({"protocol": protocol.VERSION, "action": "tidy", "names": list(names)})["sizes"])

    def ask(self, request: Request, extra_seconds: float = 0.0) -> dict[str, Any]:
        return self.network.run(self.control.call_with_retries(request, _fields, extra_seconds))

    def close(self) -> None:
        self.store_retry_policy.stop_within(0)
        self.keys.close()
        self.network.cancel_all()
        self.network.run(self.invoker.close())
        self.network.close()


def same_protocol(reply: dict[str, Any]) -> dict[str, Any]:
    if reply.get("protocol") != protocol.VERSION:
        raise RunError(
            f"the worker speaks protocol {reply.get('protocol')} and this master {protocol.VERSION}",
            remedy="run `sgc deploy` from the master's release",
        )
    return reply


def _fields(body: bytes) -> dict[str, Any]:
    fields = json.loads(body)
    if not isinstance(fields, dict):
        return {}
    return fields


class Rates(NamedTuple):
    """The rates are in Mbit/s. `down` is None if it was too fast to time."""

    down: float | None
    up: float


def measure_rates(client: AwsClient, key: str, meter: Meter, enough_bytes: int) -> Rates:
    """Measure the rate. Above `enough_bytes`, the connection is so fast that its exact rate does not matter.

    It sends more and more until that takes long enough to time: padded responses down, and writes to the store up.
    It uses one stream at a time, so it underrates a very fast connection.
    """
    sizes = [
        size for size, before in zip(_PROBE_SIZES, (0, 0, *_PROBE_SIZES[1:]), strict=False) if before <= enough_bytes
    ]
    return Rates(_down(client, sizes[1:]), _up(client, key, meter, sizes))


def _down(client: AwsClient, sizes: list[int]) -> float | None:
    """Time from a response's first piece to its last, which leaves the call's own time out."""
    for size in sizes:
        client.ask({"protocol": protocol.VERSION, "action": "ping", "padding": size})
        if client.invoker.downloads.seconds >= _LONG_ENOUGH_SECONDS:
            break
    return client.invoker.downloads.mbps(_LEAST_TIMED_BYTES)


def _up(client: AwsClient, key: str, meter: Meter, sizes: list[int]) -> float:
    """The first write is too small to take any time but a request's own."""
    timed: list[tuple[float, int]] = []
    for size in sizes:
        noise = os.urandom(size)
        started = time.monotonic()
        client.store.write(key, noise)
        timed.append((time.monotonic() - started, size))
        meter.usage.checkpoint_writes += 1
        if timed[-1][0] - timed[0][0] >= _LONG_ENOUGH_SECONDS:
            break
    seconds, size = timed[-1]
    least_seconds, least_size = min(timed[:-1])
    return 8e-6 * (size - least_size) / max(seconds - least_seconds, seconds / 4)
