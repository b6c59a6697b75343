"""Speculative execution retries a failed call, backs up a late one, and lets the first result win.

The hedged, reduce and segment policies all make their calls through an `AttemptQueue`.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from sgc.scheduling.instructions import Cancel, Reason, Task
from sgc.scheduling.state import SchedulerState

_RECENT_CALLS = 256
_CALLS_FOR_A_QUANTILE = 20
MARGIN_SECONDS = 1e-3
"""This margin keeps a call that is exactly as late as the threshold from getting a backup."""

_Item = TypeVar("_Item")


class BackupThreshold:
    """A call that takes longer than `seconds` gets a backup. The threshold is infinite until some call has ended."""

    def __init__(self, quantile: float) -> None:
        self._quantile = quantile
        self._latencies: deque[float] = deque(maxlen=_RECENT_CALLS)
        self.seconds = math.inf

    def observe(self, seconds: float) -> None:
        self._latencies.append(seconds)

    def update(self) -> None:
        ranked = sorted(self._latencies)
        if len(ranked) >= _CALLS_FOR_A_QUANTILE:
            self.seconds = ranked[math.ceil(self._quantile * len(ranked)) - 1] + MARGIN_SECONDS
        elif ranked:
            self.seconds = 2 * ranked[-1] + MARGIN_SECONDS


@dataclass(eq=False, slots=True)
class AttemptGroup(Generic[_Item]):
    """A group holds all the calls that are in flight for one item of work."""

    item: _Item
    calls: dict[int, Task] = field(default_factory=dict)
    backups: int = 0
    backup_pending: bool = False
    """A backup has a timer, or waits for a slot."""
    done: bool = False


class AttemptQueue(Generic[_Item]):
    """The queue gives free slots to groups by the reason for their next call, and then in order of arrival."""

    def __init__(
        self, state: SchedulerState, priority: Sequence[Reason], start_task: Callable[[_Item, Reason], Task]
    ) -> None:
        self._state = state
        self._start_task = start_task
        self._queues: dict[Reason, deque[AttemptGroup[_Item]]] = {reason: deque() for reason in priority}
        self._groups: dict[int, AttemptGroup[_Item]] = {}
        """Every call in flight has its group here, by task id. That includes cancelled calls."""
        self._timers: list[tuple[float, int, AttemptGroup[_Item]]] = []
        self._timer_order = itertools.count()

    @property
    def deadline(self) -> float:
        """Return the time at which the next backup is due."""
        timers = self._timers
        while timers and timers[0][2].done:
            heapq.heappop(timers)
        if timers:
            return timers[0][0]
        return math.inf

    @property
    def calls_in_flight(self) -> int:
        return len(self._groups)

    @property
    def backups_in_flight(self) -> int:
        """A cancelled backup counts until it has ended."""
        return sum(group.calls[number].reason == "backup" for number, group in self._groups.items())

    @property
    def calls_queued(self) -> int:
        if not any(self._queues.values()):
            return 0
        return sum(not group.done for queue in self._queues.values() for group in queue)

    def group_of(self, task: Task) -> AttemptGroup[_Item] | None:
        return self._groups.get(task.id)

    def enqueue(self, groups: Iterable[AttemptGroup[_Item]], reason: Reason) -> None:
        self._queues[reason] += groups

    def launch(self, now: float, has_slot: Callable[[Reason], bool]) -> None:
        """Queue the backups that are due, and start queued calls for as long as there are slots."""
        while self.deadline <= now:
            self._queues["backup"].append(heapq.heappop(self._timers)[2])
        for reason, waiting in self._queues.items():
            while waiting and (waiting[0].done or has_slot(reason)):
                group = waiting.popleft()
                if not group.done:
                    self.call(group, reason)

    def call(self, group: AttemptGroup[_Item], reason: Reason) -> None:
        """Start a call now. The caller must know that a slot is free."""
        if reason == "backup":
            group.backups += 1
            group.backup_pending = False
        task = self._start_task(group.item, reason)
        group.calls[task.id] = task
        self._groups[task.id] = group

    def schedule_backup(self, group: AttemptGroup[_Item], dispatched_at: float, threshold_seconds: float) -> None:
        """Set the group's timer. Each backup doubles the wait for the next one."""
        group.backup_pending = True
        due = dispatched_at + threshold_seconds * 2**group.backups
        heapq.heappush(self._timers, (due, next(self._timer_order), group))

    def end_call(self, task: Task) -> AttemptGroup[_Item]:
        group = self._groups.pop(task.id)
        del group.calls[task.id]
        return group

    def retry(self, group: AttemptGroup[_Item]) -> None:
        """Queue another call after a failure, unless the group still has one in flight."""
        if not group.calls:
            self._queues["retry"].append(group)

    def close(self, group: AttemptGroup[_Item]) -> None:
        """Mark the group as done, and cancel its remaining calls."""
        group.done = True
        if group.calls:
            self._state.emit(Cancel(list(group.calls.values())))
