"""A detached run uses this fleet twice: on the user's machine to launch it, and in each master to drive it."""

import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import replace

from botocore.exceptions import BotoCoreError, ClientError

from sgc.activity import activity
from sgc.errors import InputError
from sgc.estimates import detached_master
from sgc.estimates.cold_start import hold_seconds
from sgc.estimates.cost.budget import Budget, start_usd
from sgc.estimates.cost.prices import Prices
from sgc.estimates.cost.usage import Meter
from sgc.estimates.detached_master import DetachedMaster
from sgc.estimates.workload import Workload
from sgc.fleets.aws import warmup
from sgc.fleets.aws.deployment import Deployment
from sgc.fleets.aws.lambda_fleet import LEAST_LIMIT_TO_PING_USD, LambdaFleet
from sgc.fleets.rpc.event_loop import DaemonExecutor
from sgc.fleets.store.request_builder import WarmUp
from sgc.messages import Setting
from sgc.runs.ledger import Ledger
from sgc_worker.wire.protocol import ping_request

_PING_WAIT_SECONDS = 15.0
_PING_DEADLINE_SECONDS = 30.0
_CALL_SECONDS = 1.0
"""A ping is assumed to take this long, apart from the worker's start."""


def require_a_master(deployment: Deployment) -> None:
    if not deployment.state_machine:
        raise InputError(
            Setting("detach") + f" needs a master function, and the stack {deployment.stack!r} has none",
            remedy="run `sgc deploy`",
        )


def _start_master(ping: Callable[[], bytes]) -> float:
    """Return the seconds that this took. The state machine reports a master that cannot start."""
    began_at = time.monotonic()
    with suppress(BotoCoreError, ClientError):
        ping()
    return time.monotonic() - began_at


class DetachedFleet(LambdaFleet):
    """The master function is outside the VPC. Its attempts leave their files in the store for the next one."""

    held_back_usd = 0.0
    wait_for_the_launch: Callable[[float], None] | None = None
    """A first master waits here for the workers that its launch has started, for at most the given seconds."""
    _master_ping: Future[float] | None = None
    _worker_pings: Future[None] | None = None
    _most_ping_seconds = 0.0
    _open_budget: Budget | None = None
    _is_winding_down = False

    @property
    def gave_up_waiting(self) -> bool:
        return bool(self._client.retry_policy.failure or self._client.store_retry_policy.failure)

    def priced(self, workload: Workload) -> Workload:
        return replace(
            super().priced(workload),
            detached=DetachedMaster(self.deployment.master_memory_mb),
            bandwidth_mbps=detached_master.BANDWIDTH_MBPS,
            in_region=False,
            through_efs=False,
        )

    def start_pinging(self, *, resumed: bool) -> None:
        """Ask a worker about the stack, and start a master, while the run is prepared."""
        if self._run.max_cost is None or self._run.max_cost >= LEAST_LIMIT_TO_PING_USD:
            self._ping = DaemonExecutor().submit(self._client.ping, loads_torch=self._needs_torch)
            if self.deployment.master_function and not (resumed and self._run.max_cost):
                self._master_ping = DaemonExecutor().submit(_start_master, self.deployment.master_pinger())

    def wait_for_a_master(self, prices: Prices) -> float:
        """A call to a master that is still starting would start another. Return what this one's start has cost."""
        if self._master_ping is None:
            return 0.0
        with activity("Waiting for a master"):
            wait([self._master_ping], _PING_WAIT_SECONDS)
        seconds = self._master_ping.result() if self._master_ping.done() else _PING_DEADLINE_SECONDS
        return seconds * DetachedMaster(self.deployment.master_memory_mb).second_usd(prices) + prices.lambda_request

    def finish_pinging(self, meter: Meter, *, is_needed: bool) -> float:
        """Return the most that the ping has cost. Unless its response `is_needed`, the wait for it is short."""
        if self._ping is None:
            return 0.0
        with activity("Waiting for a first worker"):
            wait([self._ping], None if is_needed else _PING_WAIT_SECONDS)
        seconds = _PING_DEADLINE_SECONDS
        if self._ping.done():
            worker = self._ping.result()
            self._learn_from(worker, meter)
            seconds = worker["start_seconds"] + _CALL_SECONDS
        else:
            self._say("No worker has responded yet. The run will wait for one in AWS.")
        return start_usd(replace(meter.workload, copies_data=False), 1, seconds)

    def start_workers_for_a_master(self, workload: Workload, workers: int) -> float:
        """Start the workers in the background, and return the estimated cost. The first has started already."""
        if self.worker is None or workers < 2:
            return 0.0
        ping = ping_request(loads_torch=self._needs_torch)
        pings = warmup.call_all(self._client.control, ping, workers, self.start_seconds(workload, workers))
        self._worker_pings = self._client.network.submit(pings)
        self._most_ping_seconds = self._ready_within(workers)
        return start_usd(replace(workload, copies_data=False), workers, self._cold_seconds + hold_seconds(workers))

    @property
    def are_workers_starting(self) -> bool:
        return self._worker_pings is not None and not self._worker_pings.done()

    def wait_for_workers(self) -> None:
        if self._worker_pings:
            with activity("Starting the workers"):
                wait([self._worker_pings], self._most_ping_seconds)

    def warm_up(self, workers: int, warm_up: WarmUp) -> None:
        if self._early_start:  # The wait must not count as a long upload.
            self._early_start.end_upload(wait=False)
        if self.wait_for_the_launch:
            self.wait_for_the_launch(self._ready_within(workers))
        super().warm_up(workers, warm_up)

    def _ready_within(self, workers: int) -> float:
        return self._cold_seconds + hold_seconds(workers) + _CALL_SECONDS

    def budget_for(self, meter: Meter, limit: float | None, ledger: Ledger) -> Budget:
        budget = super().budget_for(meter, limit, ledger)
        budget.held_back_usd = self.held_back_usd
        self._open_budget = budget
        budget.closed = self._is_winding_down
        return budget

    def charge_for_master(self, total_usd: float) -> None:
        """Any thread may call this."""
        if self._open_budget:
            self._open_budget.meter.usage.master_usd = total_usd

    def wind_down(self) -> None:
        """Start no more calls, and ask the running segments to return what they have. Any thread may call this."""
        self._is_winding_down = True
        if self._open_budget:
            self._open_budget.closed = True
        with suppress(RuntimeError):  # The attempt has ended, and closed its event loop.
            self._client.network.call_soon(self._live.calls.hurry)

    def _settle(self, ledger: Ledger, earlier: dict[str, bool]) -> None:
        # Only a master that still holds the lease knows what may be deleted.
        self.run_store.checkpoints.are_needed = True
        super()._settle(ledger, earlier)
