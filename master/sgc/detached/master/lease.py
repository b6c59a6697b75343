"""A master drives a run only while it holds the lease in the run's record, which also has the masters' account.

The account counts all the time from a launch's first master to its last, including the pauses between them.
So a master that is killed needs to write nothing. A master without the lease adds its own time to the account.
"""

import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from sgc.detached.bucket import Bucket
from sgc.detached.records import LEASE_SECONDS, NoRecordError, Record, Records, Tagged
from sgc.errors import RunError
from sgc.estimates.detached_master import DetachedMaster

_LONGEST_GAP_SECONDS = 120.0
"""A master that does not renew its lease ends itself well within this time. So a longer pause was not billed."""
_START_SECONDS = 1.0
_END_SECONDS = 1.0


@dataclass(frozen=True, kw_only=True)
class Invocation:
    store: str
    worker: str
    memory_mb: int
    began_at: float
    """This is on `time.time`, because masters compare it."""
    ends_at: float
    """Lambda ends the call then. This is on `time.monotonic`."""

    @property
    def master(self) -> DetachedMaster:
        return DetachedMaster(self.memory_mb)


class LeaseLostError(RunError):
    """Another master has the run."""


class RunIsOverError(LeaseLostError):
    """This launch has ended, or the run has been deleted or launched again."""


class Lease:
    """Any thread may call any method."""

    def __init__(self, buckets: Sequence[Bucket], invocation: Invocation, name: str, launch: str) -> None:
        """The first bucket carries the record. The requests of all of them are charged."""
        self._buckets = buckets
        self._records = Records(buckets[0])
        self._invocation = invocation
        self._name = name
        self._launch = launch
        self._known: Tagged | None = None
        self._lock = threading.Lock()
        self._charged_until = invocation.began_at - _START_SECONDS
        self._charged_requests_usd = 0.0
        self._calls_to_charge = 1
        self.attempt = 0

    @property
    def record(self) -> Record:
        """Return the record as this master last wrote it."""
        assert self._known is not None
        return self._known.record

    def take(self) -> None:
        """Raise `LeaseLostError` if another master holds the lease."""

        def take(record: Record) -> None:
            if record.has_a_master:
                raise LeaseLostError("another master holds the lease")
            record.attempt += 1
            record.is_held = True

        self._write(take, counts_the_gap=True)
        self.attempt = self.record.attempt

    def change(self, edit: Callable[[Record], None] = lambda record: None) -> None:
        """Change the record and renew the lease, or raise `LeaseLostError`."""

        def change(record: Record) -> None:
            if record.attempt != self.attempt or not record.is_held:
                raise LeaseLostError("another master has taken over")
            edit(record)

        self._write(change, counts_the_gap=True)

    def release(self, edit: Callable[[Record], None]) -> None:
        def release(record: Record) -> None:
            edit(record)
            record.is_held = False
            if record.state != "running":
                record.master_usd += _END_SECONDS * self.second_usd(record)

        self.change(release)

    def charge_without_the_lease(self) -> None:
        """Add this call's time to the account, although another master has the run."""
        self._charged_until -= _END_SECONDS
        with suppress(RunIsOverError):
            self._write(lambda record: None, counts_the_gap=False)

    def second_usd(self, record: Record) -> float:
        return self._invocation.master.second_usd(record.prices)

    def affordable_seconds(self) -> float:
        """Return how long the master can go on within the limit, if the workers spend all that is reserved."""
        record = self.record
        price = self.second_usd(record)
        if not price:
            return math.inf
        left = record.limit_usd - record.workers_usd - record.master_usd
        return left / price - (time.time() - self._charged_until)

    def _write(self, edit: Callable[[Record], None], *, counts_the_gap: bool) -> None:
        now = 0.0
        requests_usd = 0.0

        def charged(record: Record) -> None:
            nonlocal now, requests_usd
            if record.launch != self._launch or record.state != "running":
                raise RunIsOverError("this launch of the run is over")
            now = time.time()
            prices = record.prices
            requests_usd = sum(
                each.reads * prices.s3_read + (each.writes + 1) * prices.s3_write for each in self._buckets
            )
            since = self._charged_until
            if counts_the_gap and record.counted_until is not None:
                since = min(since, max(record.counted_until, since - _LONGEST_GAP_SECONDS))
            record.master_usd += max(0.0, now - since) * self.second_usd(record)
            record.master_usd += requests_usd - self._charged_requests_usd
            record.master_usd += self._calls_to_charge * self._invocation.master.call_usd(prices)
            edit(record)
            if counts_the_gap:
                record.counted_until = now
                record.held_until = now + LEASE_SECONDS

        with self._lock:
            try:
                self._known = self._records.change(self._name, charged, self._known)
            except NoRecordError:
                raise RunIsOverError("the run has been deleted") from None
            self._charged_until = now
            self._charged_requests_usd = requests_usd
            self._calls_to_charge = 0
