"""`Budget` enforces `--max-cost`. Before a call is made, it reserves the most that the call can cost.

What is spent, what is reserved, and what downloading the models will cost never add up to more than the limit.
A detached master's own cost, and what it holds back in order to save the models, come off that limit.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace

from sgc.errors import InputError
from sgc.estimates.cost.usage import Meter, Usage, data_traffic, dollars
from sgc.estimates.workload import Workload
from sgc.messages import Setting
from sgc.scheduling.instructions import Task

_ROUNDING_MARGIN = 1 - 1e-9
"""This keeps rounding from carrying a sum past the limit."""
_PROMISED_AHEAD = 0.25
"""The ledger's bound runs ahead by this share of a call for each worker.

A larger share would write the ledger less often, and lose more of the budget when the master is killed.
"""
_LOWERED_EVERY_SECONDS = 10.0
"""A run's first calls have long deadlines. The ledger's bound follows as the deadlines get shorter."""


class OverBudgetError(InputError):
    """The budget does not cover getting started."""


class Budget:
    def __init__(self, meter: Meter, limit: float | None, promise: Callable[[float], None] = lambda _: None) -> None:
        """`promise` is told a bound on the dollars, before they can pass the last one that it was told."""
        self.meter = meter
        self.limit = limit
        self._promise = promise
        self._set_aside: dict[Hashable, float] = {}
        self._in_flight = 0.0
        self._promised = 0.0
        self._recent_bound = 0.0
        self._lowered_at = meter.usage.seconds
        self.held_back_usd = 0.0
        self.closed = False
        """A closed budget grants nothing more."""

    def shortfall(self, workers: int, start_seconds: float) -> float | None:
        """Return the limit that would cover these workers' cold starts and one more call, if this one does not."""
        needed = self._of_master() + self._committed(0.0) + start_usd(self.meter.workload, workers + 1, start_seconds)
        if self.limit is not None and needed > self.limit:
            return needed
        return None

    def require_start(self, workers: int, start_seconds: float) -> None:
        needed = self.shortfall(workers, start_seconds)
        if needed:
            raise OverBudgetError(
                Setting("max_cost") + f" is ${self.limit:g}, and starting {workers} workers can cost ${needed:.2g} "
                f"at {start_seconds:.0f} s each",
                remedy="raise it, or use fewer " + Setting("workers"),
            )

    def for_task(self, task: Task, now: float, least: float, wanted: float, sharers: int) -> float | None:
        """Return a deadline between `least` and `wanted`, or None if there is no money for the call now."""
        return self._grant(task.id, lambda seconds: self.meter.worst_case(task, seconds), now, least, wanted, sharers)

    def for_control_call(
        self, name: Hashable, least: float, wanted: float, sharers: int, padding_bytes: int = 0
    ) -> float | None:
        if self.limit is None:
            return wanted
        return self._grant(name, lambda seconds: _control_call(seconds, padding_bytes), 0.0, least, wanted, sharers)

    def covers(self, usage: Usage, now: float) -> bool:
        """Tell whether there is money for this use, which the caller must then record at once."""
        if self.limit is None:
            return True
        is_granted = self._grant("use", lambda seconds: usage, now, 0.0, 0.0, 1) is not None
        self.release("use")
        return is_granted

    def release(self, name: Hashable) -> None:
        """Free the reservation of a call that has ended. The meter must record that call before the next is granted."""
        self._in_flight -= self._set_aside.pop(name, 0.0)

    def _grant(
        self, name: Hashable, use: Callable[[float], Usage], now: float, least: float, wanted: float, sharers: int
    ) -> float | None:
        """While money is short, no call gets more than half of its equal share, so that a hung one wastes little."""
        assert self.limit is not None
        least = min(least, wanted)
        cost = dollars(use(least), self.meter.workload)
        committed = self._committed(now)
        limit = self.limit * _ROUNDING_MARGIN - self._of_master()
        left = limit - committed
        if self.closed or cost > left - self._in_flight:
            return None
        per_second = dollars(use(least + 1), self.meter.workload) - cost
        spare = max(0.0, min(left - self._in_flight, left / (2 * sharers)) - cost)
        extra = wanted - least
        if per_second > 0:
            extra = min(extra, spare / per_second)
            cost += extra * per_second
        self._set_aside[name] = cost
        self._in_flight += cost
        bound = committed + self._in_flight
        self._recent_bound = max(self._recent_bound, bound)
        is_due = now >= self._lowered_at + _LOWERED_EVERY_SECONDS
        if bound > self._promised or is_due:
            ahead = self._recent_bound + _PROMISED_AHEAD * cost * sharers
            self._promised = min(limit, ahead)
            self._promise(self._promised)
        if is_due:
            self._recent_bound = bound
            self._lowered_at = now
        return least + extra

    def _of_master(self) -> float:
        return self.meter.usage.master_usd + self.held_back_usd

    def _committed(self, now: float) -> float:
        """Each model may yet have its weights written once, or its checkpoint downloaded."""
        usage = self.meter.usage
        workload = self.meter.workload
        ahead = replace(self.meter.owed)
        ahead.write(workload, workload.models, workload.models * workload.mean_size.weights)
        # The heartbeat is priced by the time, which the meter knows only as of the last job.
        return dollars(replace(usage, seconds=max(now, usage.seconds)), workload) + dollars(ahead, workload)


def start_usd(workload: Workload, workers: int, start_seconds: float) -> float:
    calls = workers * dollars(_control_call(start_seconds), workload)
    return calls + dollars(data_traffic(workload, workers), workload)


def _control_call(seconds: float, padding_bytes: int = 0) -> Usage:
    return Usage(invocations=1, invocation_seconds=seconds, seconds=seconds, bytes_to_master=padding_bytes)
