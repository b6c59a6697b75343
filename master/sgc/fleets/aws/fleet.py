"""Workers on Lambda."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Literal

from sgc.config.settings import RunSettings
from sgc.errors import RunError
from sgc.estimates.budget import Budget
from sgc.estimates.cost import dollars
from sgc.estimates.deadlines import Deadlines
from sgc.estimates.latencies import Latencies
from sgc.estimates.workload import Workload
from sgc.fleets.aws import gauge, heartbeat, warmup
from sgc.fleets.aws.deployment import Deployment
from sgc.fleets.aws.link import Link
from sgc.fleets.aws.metrics import Metrics
from sgc.fleets.exchange import Exchange
from sgc.fleets.interface import Answer
from sgc.fleets.live.fleet import LiveFleet
from sgc.fleets.live.health import LAMBDA_WAIT_SECONDS
from sgc.runs.ledger import Ledger
from sgc.scheduling.actions import Accept, Job
from sgc.scheduling.events import Clock, Fleet

_ABORTING_SECONDS = 5.0
"""From Ctrl-C, or a failure, until the store is left as it is."""
_TIDYING_SECONDS, _LAST_WORD_SECONDS = 60.0, 1.0


class LambdaFleet:
    name: Literal["local", "lambda"] = "lambda"
    clock: Clock = "wall"
    answers_at_once = 3
    python: str | None = None

    def __init__(
        self, deployment: Deployment, run: RunSettings, say: Callable[[str], None], alert: Callable[[str], None]
    ) -> None:
        self._deployment, self._say = deployment, say
        self._link = link = Link(deployment, run.outage_wait or LAMBDA_WAIT_SECONDS, alert)
        self.exchange = Exchange(link.store, run.wire, link.mount, link.store_health)
        self.deadlines = Deadlines(run.call_timeout, tight=True)
        self._metrics = Metrics(deployment, link.keys.session, say)
        self._live = LiveFleet(
            link.network, link.invoker, self.exchange, link.health, self.deadlines, self._metrics.observe
        )
        self._closing = ExitStack()
        self._cold_seconds = 0.0
        self._on_efs: set[str] = set()
        """Earlier sessions with files on EFS, which only a worker can reach."""

    def quota(self) -> int | None:
        if (quota := self._deployment.concurrency()) is None:
            self._say("The account's concurrency limit could not be read, so it was not checked.")
        return quota

    def suit(self, *, solo_on_wall_clock: bool) -> None:
        pass

    def priced(self, workload: Workload) -> Workload:
        in_region, on_efs = workload.in_region or bool(self._link.mount), not self._deployment.store.startswith("s3://")
        through_efs = in_region if on_efs else None if self._link.mount else False
        return replace(workload, in_region=in_region, store_on_efs=on_efs, through_efs=through_efs)

    def start_seconds(self, workload: Workload, workers: int) -> float:
        return warmup.start_seconds(workload, workers, self._cold_seconds)

    def connect(self, budget: Budget, ledger: Ledger) -> None:
        link, session, earlier = self._link, self.exchange.session, ledger.sessions
        self._budget = link.errands.budget = budget
        self._closing.callback(self._settle, ledger, earlier)
        self._on_efs = {each for each, mounted in earlier.items() if mounted and not link.mount}
        ledger.open(session, mounted=bool(link.mount))
        link.store.write(heartbeat.key_of(session), b"0")
        self._closing.callback(heartbeat.Heartbeat(link.bare_store, session).stop, _LAST_WORD_SECONDS)
        for each in earlier:
            self.exchange.clear(each)
        worker = link.ping()
        self._cold_seconds, self.python = worker["start_seconds"], worker.get("python")
        budget.meter.workload = replace(
            budget.meter.workload, memory_mb=worker["memory_mb"], room_bytes=worker["room_bytes"]
        )
        self.exchange.copy_data(
            apart_from=(each.digest for own in budget.meter.workload.uncopied.values() for each in own)
        )
        if self._on_efs:
            self._on_efs &= link.tidy_mount(self._on_efs).keys()

    def measure_link(self) -> None:
        meter = self._budget.meter
        a_job = meter.workload.workers * max(size.gradient for size in meter.workload.sizes)
        down, up = gauge.measure(self._link, f"{self.exchange.session}/gauge", meter, a_job)
        meter.workload = replace(meter.workload, bandwidth_mbps=down or up, uplink_mbps=up)

    def warm_up(self, workers: int, samples: int) -> None:
        self._say(f"Warming up {workers} workers.")
        link, meter = self._link, self._budget.meter
        meter.add_data(workers)
        try:
            self._live.calls.raw, self.deadlines.start_seconds = link.network.run(
                warmup.warm(link.errands, self.exchange, meter.workload, workers, samples, self._cold_seconds)
            )
        except RunError as error:
            if link.mount and "said FileNotFoundError" in str(error):
                raise RunError(
                    "the workers do not see what is written to SGC_MOUNT; mount EFS there, or unset it"
                ) from None
            raise

    def start(self, workload: Workload, latencies: Latencies, start_seconds: float) -> Fleet:
        self._live.set_clock(start_seconds)
        return self._live

    def collect(self, accept: Accept) -> Answer | None:
        return self._live.collect(accept)

    def applied(self, job: Job, loss: float | None) -> None:
        self.settle()
        if loss is not None:
            self._metrics.add("Loss", loss)

    def settle(self) -> None:
        self._live.settle()

    def abort(self, reason: BaseException) -> None:
        self.exchange.abort(reason)
        self._link.health.stop_within(0)
        self._link.store_health.stop_within(_ABORTING_SECONDS)

    def bandwidth_mbps(self) -> float | None:
        return self.exchange.downloads.mbps() or self._link.invoker.downloads.mbps()

    def close(self) -> None:
        link = self._link
        link.store_health.wait_seconds = min(link.store_health.wait_seconds, _TIDYING_SECONDS)
        try:
            link.network.cancel_all()
            self._closing.close()
        finally:
            link.close()
            self._metrics.close(_LAST_WORD_SECONDS)

    def _settle(self, ledger: Ledger, earlier: dict[str, bool]) -> None:
        """Earlier sessions are cleared once more, since calls of theirs may still have been running."""
        exchange, meter, cleared = self.exchange, self._budget.meter, set()
        try:
            if exchange.close():
                cleared.add(exchange.session)
            with suppress(OSError):
                for session in earlier:
                    exchange.clear(session)
                    cleared.add(session)
        finally:
            with suppress(OSError):  # The last promise stands.
                ledger.settle(cleared - self._on_efs, dollars(meter.usage, meter.workload))
        if ledger.sessions and not self._link.store_health.stopping:
            self._say("Some of the run's files are still in the store; `sgc clean` deletes them.")
