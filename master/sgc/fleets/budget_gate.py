"""This module sits between a scheduler and a fleet, and gives each call a deadline that the budget covers.

Calls pass in the order in which they were started.
A call that the budget cannot cover waits until other calls end and return their unused reservation.
So the end of a budget is spent a few calls at a time.
"""

from collections import deque
from collections.abc import Iterator

from sgc.estimates.cost.budget import Budget
from sgc.estimates.cost.timeouts import Timeouts
from sgc.estimates.latency.call_latency import Latencies
from sgc.scheduling.events import Ended, Event, EventSource, Fetched, Tick
from sgc.scheduling.instructions import Cancel, Decode, Fetch, Instruction, Start, Task


class BudgetGate:
    """Whoever drives it must record each event and instruction in the budget's meter."""

    def __init__(self, fleet: EventSource, timeouts: Timeouts, budget: Budget, latencies: Latencies) -> None:
        self._fleet = fleet
        self._timeouts = timeouts
        self._budget = budget
        self._latencies = latencies
        self.clock = fleet.clock
        self._waiting: deque[Task | Decode] = deque()
        """A `Decode` waits here too, because it lets the fleet delete weights that a waiting task may need."""
        self._unsent: deque[Task] = deque()
        self._out = 0
        self._time = fleet.now()
        self.exhausted = False
        """True if a call waits for money and no running call could return any. The scheduler must then give up."""

    @property
    def settled_at(self) -> float:
        return self._fleet.settled_at

    def now(self) -> float:
        return self._fleet.now()

    def apply(self, instruction: Instruction) -> None:
        if isinstance(instruction, Start):
            self._waiting += instruction.tasks
            self._admit()
        elif isinstance(instruction, Decode) and self._waiting:
            self._waiting.append(instruction)
        else:
            if isinstance(instruction, Cancel) and self._waiting:
                self._withdraw({task.id for task in instruction.tasks})
            self._out += isinstance(instruction, Fetch)
            self._fleet.apply(instruction)

    def next_event(self, deadline: float) -> Event:
        if self._unsent:
            return Ended(self._unsent.popleft(), self._time, "unsent", 0.0)
        self._admit()
        if self._waiting and not self._out:
            self.exhausted = True
            return Tick(self._time)
        event = self._fleet.next_event(deadline)
        self._time = event.time
        self._out -= isinstance(event, Ended | Fetched)
        if isinstance(event, Ended):
            self._budget.release(event.task.id)
            self._timeouts.observe(event)
        return event

    def drain(self) -> Iterator[Ended]:
        self._waiting.clear()
        for ended in self._fleet.drain():
            self._budget.release(ended.task.id)
            yield ended

    def _withdraw(self, numbers: set[int]) -> None:
        waiting = self._waiting
        self._waiting = deque()
        for each in waiting:
            if isinstance(each, Task) and each.id in numbers:
                self._unsent.append(each)
            else:
                self._waiting.append(each)

    def _admit(self) -> None:
        admitted: list[Task] = []
        while self._waiting and not self.exhausted:
            first = self._waiting[0]
            if isinstance(first, Decode):
                self._send(admitted)
                admitted = []
                self._fleet.apply(first)
            else:
                seconds = self._deadline(first)
                if seconds is None:
                    break
                admitted.append(first._replace(deadline=seconds))
            self._waiting.popleft()
        self._send(admitted)

    def _deadline(self, task: Task) -> float | None:
        wanted = self._timeouts.wanted(task)
        workload = self._budget.meter.workload
        if self._budget.limit is None:
            return wanted
        least = self._timeouts.least(task, self._latencies)
        if task.segments:
            sharers = workload.solo_workers
        else:
            sharers = workload.workers
        return self._budget.for_task(task, self._time, least, wanted, sharers)

    def _send(self, tasks: list[Task]) -> None:
        if tasks:
            self._out += len(tasks)
            self._fleet.apply(Start(tasks))
