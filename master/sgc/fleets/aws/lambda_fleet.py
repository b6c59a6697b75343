"""This fleet's workers run on AWS Lambda."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any, Literal, TypeVar

from sgc.activity import activity
from sgc.config.settings import RunSettings
from sgc.errors import RunError
from sgc.estimates.cost.budget import Budget, OverBudgetError
from sgc.estimates.cost.timeouts import Timeouts
from sgc.estimates.cost.usage import Meter, dollars
from sgc.estimates.latency.call_latency import Latencies
from sgc.estimates.workload import Workload
from sgc.files.names import package_name
from sgc.fleets.aws import heartbeat, warmup
from sgc.fleets.aws.client import AwsClient, measure_rates, same_protocol
from sgc.fleets.aws.cloudwatch import MetricPublisher
from sgc.fleets.aws.deployment import Deployment
from sgc.fleets.aws.early_start import EarlyStart
from sgc.fleets.aws.sharing import QuotaSharing
from sgc.fleets.aws.warmup import place_data
from sgc.fleets.interface import Fleet, TaskResult, WorkerFacts
from sgc.fleets.rpc.event_source import RpcEventSource
from sgc.fleets.rpc.failures import MISSING_FILE, CallError
from sgc.fleets.rpc.retry import LAMBDA_WAIT_SECONDS
from sgc.fleets.store.request_builder import WarmUp
from sgc.fleets.store.run_store import RunStore
from sgc.fleets.store.shared_inputs import UPLOADED_AGAIN
from sgc.messages import Say
from sgc.runs.ledger import Ledger
from sgc.scheduling.events import Clock, EventSource
from sgc.scheduling.instructions import Accept, Job
from sgc.scheduling.unit import Unit
from sgc_worker.wire.protocol import ping_request

_ABORTING_SECONDS = 5.0
"""After Ctrl-C or a failure, the fleet cleans up the store for at most this long."""
_TIDYING_SECONDS = 60.0
LEAST_LIMIT_TO_PING_USD = 0.01
_IMPORTING_SECONDS = 30.0
_UNPACKED_BYTES_PER_SECOND = 5e6

_Value = TypeVar("_Value")


class LambdaFleet(Fleet):
    name: Literal["local", "lambda"] = "lambda"
    clock: Clock = "wall"
    parallel_fetches = 3
    python: str | None = None
    costs_money = True
    can_simulate = False

    def __init__(
        self,
        deployment: Deployment,
        run: RunSettings,
        say: Say,
        alert: Say,
        session: str | None = None,
        *,
        needs_torch: bool = True,
    ) -> None:
        self._needs_torch = needs_torch
        self.deployment = deployment
        self._run = run
        self._say = say
        self.known_quota: int | None = None
        self.worker_memory_mb: int | None = deployment.memory_mb
        client = AwsClient(deployment, run.outage_wait or LAMBDA_WAIT_SECONDS, alert)
        self._client = client
        self.run_store = RunStore(client.store, run.wire, client.mount, client.store_retry_policy, session)
        self.timeouts = Timeouts(run.call_timeout, tight=True)
        self._metrics = MetricPublisher(deployment, client.keys.session, say)
        self._live = RpcEventSource(
            client.network, client.invoker, self.run_store, client.retry_policy, self.timeouts, self._metrics.observe
        )
        self._closing = ExitStack()
        self._cold_seconds = 0.0
        self._ping: Future[dict[str, Any]] | None = None
        self._early_start: EarlyStart | None = None
        self.worker: dict[str, Any] | None = None
        """A worker has given this response to a ping."""
        self._on_efs: set[str] = set()
        """These earlier attempts left files on EFS, which only a worker can reach."""

    def start_pinging(self, *, resumed: bool) -> None:
        """A resumed run with a cost limit sends no ping yet, because it may have spent all of that limit."""
        limit = self._run.max_cost
        if limit is None or (limit >= LEAST_LIMIT_TO_PING_USD and not resumed):
            self._ping = self._client.ping_once(loads_torch=self._needs_torch)

    def quota(self) -> int | None:
        self.known_quota = self.deployment.concurrency()
        if self.known_quota is None:
            self._say("The account's concurrency limit could not be read, so it was not checked.")
        return self.known_quota

    def priced(self, workload: Workload) -> Workload:
        in_region = workload.in_region or bool(self._client.mount)
        on_efs = not self.deployment.store.startswith("s3://")
        if on_efs:
            through_efs = in_region
        elif self._client.mount:
            through_efs = None
        else:
            through_efs = False
        in_vpc = workload.in_vpc if self.deployment.in_vpc is None else self.deployment.in_vpc
        return replace(workload, in_region=in_region, in_vpc=in_vpc, store_on_efs=on_efs, through_efs=through_efs)

    def start_seconds(self, workload: Workload, workers: int) -> float:
        return warmup.start_seconds(workload, workers, self._cold_seconds)

    def open_budget(self, meter: Meter, limit: float | None, ledger: Ledger, workers: int, *, resumed: bool) -> Budget:
        budget = self.budget_for(meter, limit, ledger)
        self._finish_pinging(meter)

        @contextmanager
        def closing_if_short() -> Iterator[None]:
            try:
                yield
            except OverBudgetError:
                budget.closed = True
                if not resumed:
                    raise

        with closing_if_short():
            budget.require_start(workers, self.start_seconds(meter.workload, workers))
        with closing_if_short():
            self._connect(budget, ledger, workers)
            # The workers' real memory and cold start are known only now.
            budget.require_start(workers, self.start_seconds(meter.workload, workers))
        return budget

    def budget_for(self, meter: Meter, limit: float | None, ledger: Ledger) -> Budget:
        """Return a budget that counts what the ledger knows and the last checkpoint does not. This makes no call."""
        meter.usage.unseen_usd += max(0.0, ledger.most_usd - dollars(meter.usage, meter.workload))
        meter.usage.master_usd = max(meter.usage.master_usd, ledger.master_usd)
        return Budget(meter, limit, ledger.promise)

    def measure_bandwidth(self, enough_bytes: int) -> None:
        meter = self._budget.meter
        down, up = measure_rates(self._client, f"{self.run_store.session}/bandwidth", meter, enough_bytes)
        meter.workload = replace(meter.workload, bandwidth_mbps=down or up, uplink_mbps=up)

    def worker_facts(self) -> WorkerFacts:
        worker = self.worker or self._client.ping(loads_torch=self._needs_torch)
        return WorkerFacts(
            room_bytes=worker["room_bytes"],
            python=worker["python"],
            packages={package_name(name): version for name, version in worker["packages"].items()},
            deployed=list(map(package_name, self.deployment.packages)),
            only_region=self.deployment.region if self.deployment.in_vpc else None,
        )

    def try_environment(self, download_bytes: int) -> float:
        seconds = _IMPORTING_SECONDS + download_bytes / _UNPACKED_BYTES_PER_SECOND
        request = self.run_store.requests.try_environment()
        return self._with_uploads_restored(lambda: float(self._client.ask(request, seconds)["seconds"]))

    def start_workers(self, workers: int) -> None:
        ping = ping_request(loads_torch=self._needs_torch)
        start = self.start_seconds(self._budget.meter.workload, workers)
        self._early_start = EarlyStart(self._client, self._live.calls, ping, workers, start)

    def warm_up(self, workers: int, warm_up: WarmUp) -> None:
        workload = self._budget.meter.workload
        # Only a stack is known to have the same store as its workers.
        tries_first = warm_up.tries_first or bool(
            workload.staged_bytes or self._client.mount or not self.deployment.stack
        )
        if self._early_start:
            # Its pings reserve a part of --max-cost until they end, which could leave too little for the tasks.
            self._early_start.end_upload(wait=tries_first or self._budget.limit is not None)
        self._place_data(workload)  # The environment has taken some of the disk.
        self._budget.meter.add_data(workers)
        self._with_uploads_restored(lambda: self._warm(workers, warm_up, tries_first=tries_first))
        if warm_up.largest:
            self._try_whole_step(warm_up.largest)

    def start(self, workload: Workload, latencies: Latencies, start_seconds: float) -> EventSource:
        if self.run_store.requests.uncopied is not None:
            self._place_data(workload)  # A later wave may bring more arrays.
        self._live.set_clock(start_seconds)
        return self._live

    def collect(self, accept: Accept) -> TaskResult | None:
        return self._live.collect(accept)

    def applied(self, job: Job, loss: float | None) -> None:
        self.settle()
        if loss is not None:
            self._metrics.add("Loss", loss)

    def publish(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self._metrics.set(name, value)

    def settle(self) -> None:
        self._live.settle()

    def abort(self, reason: BaseException) -> None:
        self.run_store.abort(reason)
        self._client.retry_policy.stop_within(0)
        self._client.store_retry_policy.stop_within(_ABORTING_SECONDS)

    def bandwidth_mbps(self) -> float | None:
        return self.run_store.downloads.mbps() or self._client.invoker.downloads.mbps()

    def close(self) -> None:
        client = self._client
        client.store_retry_policy.wait_seconds = min(client.store_retry_policy.wait_seconds, _TIDYING_SECONDS)
        try:
            client.network.cancel_all()
            self._closing.close()
        finally:
            client.close()
            self._metrics.close()

    def _with_uploads_restored(self, call: Callable[[], _Value]) -> _Value:
        try:
            return call()
        except RunError as error:
            cause = error.__cause__
            if not (isinstance(cause, CallError) and cause.name == MISSING_FILE):
                raise
            if self.run_store.inputs.restore_uploads():
                self._say(UPLOADED_AGAIN)
                return call()
            if self._client.mount:
                raise RunError(
                    "the workers do not see what is written to SGC_MOUNT", remedy="mount EFS there, or unset it"
                ) from None
            raise

    def _warm(self, workers: int, warm_up: WarmUp, *, tries_first: bool) -> None:
        client = self._client
        calls = self._live.calls
        workload = self._budget.meter.workload
        cold_seconds = self._cold_seconds
        if tries_first:
            cold_seconds += client.network.run(warmup.try_first(client.control, self.run_store, workload, warm_up))
        start = warmup.start_seconds(workload, workers, cold_seconds)
        self.timeouts.start_seconds = start
        if not warm_up.waits_for_all:
            calls.cold_seconds = warmup.expected_start_seconds(workload, workers, cold_seconds)
            return
        self._say(f"Warming up {workers} workers.")
        request = self.run_store.requests.warm(warm_up, raw=False)
        client.network.run(warmup.call_all(client.control, request, workers, start))
        calls.raw = client.network.run(warmup.raw_bytes_survive(client.control, self.run_store, warm_up, start))

    def _try_whole_step(self, unit: Unit) -> None:
        request = self.run_store.requests.whole_step(unit)
        seconds = self.timeouts.start_seconds + 2 * unit.plan.step_seconds
        error = self._client.network.run(warmup.try_whole_step(self._client.control, request, seconds))
        if error:
            self._live.calls.crashes.record_repeated_failure(unit, error)

    def _limit_to(self, share: int | None) -> None:
        if share is not None:
            self._client.retry_policy.tell_once(
                f"Another run shares the quota, so this one makes {share} calls at once."
            )
        with suppress(RuntimeError):  # The run has ended, and closed its event loop.
            self._client.network.call_soon(self._live.calls.limit_to, share)

    def _finish_pinging(self, meter: Meter) -> None:
        """If that one try has failed, connecting tries again and reports the failure."""
        if self._ping:
            with activity("Waiting for a first worker"), suppress(CallError):
                self.worker = same_protocol(self._ping.result())
        for seconds in self._client.control.unmetered_seconds:
            meter.add_control_call(seconds)

    def _connect(self, budget: Budget, ledger: Ledger, workers: int) -> None:
        client = self._client
        session = self.run_store.session
        earlier = ledger.sessions
        self._budget = budget
        client.control.budget = budget
        self._closing.callback(self._settle, ledger, earlier)
        self._on_efs = {each for each, mounted in earlier.items() if mounted and not client.mount}
        ledger.open(session, mounted=bool(client.mount))
        client.store.write(heartbeat.key_of(session), b"0")
        self._closing.callback(heartbeat.start_beating(client.bare_store, session).stop)
        sharing = QuotaSharing(
            client.bare_store,
            session,
            workers,
            self.known_quota,
            lambda: client.invoker.throttles,
            self._limit_to,
            budget.meter.usage,
        )
        self._closing.callback(sharing.stop)
        for each in earlier:
            self.run_store.clear(each)
        with activity("Waiting for a first worker"):
            worker = self.worker or client.ping(loads_torch=self._needs_torch)
        self._learn_from(worker, budget.meter)
        self._place_data(budget.meter.workload)
        if self._on_efs:
            self._on_efs &= client.clean_mount(self._on_efs).keys()

    def _place_data(self, workload: Workload) -> None:
        self.run_store.copy_data(apart_from=(each.digest for arrays in workload.uncopied.values() for each in arrays))

    def _learn_from(self, worker: dict[str, Any], meter: Meter) -> None:
        """Take in a worker's response to a ping, and refuse data that it cannot reach."""
        self.worker = worker
        self._cold_seconds = worker["start_seconds"]
        self.python = worker.get("python")
        self.worker_memory_mb = worker["memory_mb"]
        meter.workload, notes = place_data(replace(meter.workload, memory_mb=worker["memory_mb"]), worker)
        for note in notes:
            self._say(note)

    def _settle(self, ledger: Ledger, earlier: dict[str, bool]) -> None:
        """Clear the files of earlier attempts once more, since their calls may still have been running."""
        run_store = self.run_store
        meter = self._budget.meter
        cleared = set()
        try:
            if run_store.close():
                cleared.add(run_store.session)
            with suppress(OSError):
                for session in earlier:
                    run_store.clear(session)
                    cleared.add(session)
        finally:
            with suppress(OSError):  # The previous entry then stays valid.
                ledger.settle(cleared - self._on_efs, dollars(meter.usage, meter.workload))
        if ledger.sessions and not self._client.store_retry_policy.stopping:
            self._say("Some of the run's files are still in the store; `sgc clean` deletes them.")
