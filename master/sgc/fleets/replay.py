"""A fleet that computes nothing: on a simulated clock, it says when each task would have answered.

An abandoned call runs to its end, or to its deadline.
The master's link carries one transfer at a time in each direction.
"""

import heapq
import itertools
import math
from collections.abc import Iterator

from sgc.estimates.latencies import Latencies
from sgc.estimates.storage import Storage
from sgc.estimates.workload import Workload
from sgc.scheduling.actions import Accept, Action, Decode, Handed, Keep, Leg, Start, Task
from sgc.scheduling.events import Clock, Dispatched, Ended, Event, Tick
from sgc_worker.progress import Progress
from sgc_worker.protocol import LEG_SHARE

_SHORTEST_CALL_SECONDS = 1e-6
_SCORING_IN_STEPS = 1 / 3
"""A forward pass, against one with its backward pass."""


class ReplayFleet:
    clock: Clock = "simulated"

    def __init__(self, latencies: Latencies, workload: Workload, start_seconds: float = 0.0) -> None:
        self._latencies, self._workload = latencies, workload
        self._draws = latencies.draws()
        self._seconds_per_byte = workload.seconds_per_byte
        self._now = self.settled_at = self._downlink_free = self._uplink_free = start_seconds
        self._weights_ready = [start_seconds] * workload.models
        self._queue: list[tuple[float, int, Dispatched | Ended, bool]] = []
        """Time, order, event, and whether it has yet to cross the link."""
        self._order = itertools.count()
        self._storage = Storage(min(workload.workers, workload.models), latencies.seed)

    def now(self) -> float:
        return self._now

    def apply(self, action: Action) -> None:
        if isinstance(action, Start):
            for ready, tasks in itertools.groupby(action.tasks, self._dispatch_time):
                self._dispatch(list(tasks), ready)
        elif not self._seconds_per_byte:
            return
        elif isinstance(action, Accept):
            self._download(self._workload.answer_bytes(action.task)[1])
        elif isinstance(action, Keep):
            self.settled_at = self._download(self._workload.courses[action.model].state_bytes)
        elif isinstance(action, Decode):
            model = action.job.model
            size = self._workload.sizes[model]
            updated = max(self._now, self._downlink_free if size.stored else 0.0)
            self.settled_at = max(self.settled_at, updated)
            self._uplink_free = max(self._uplink_free, updated) + size.weights * self._seconds_per_byte
            self._weights_ready[model] = self._uplink_free

    def next_event(self, deadline: float) -> Event:
        while self._queue and self._queue[0][0] <= deadline:
            self._now, order, event, crossing = heapq.heappop(self._queue)
            if not (crossing and isinstance(event, Ended)):
                return event
            arrival = self._download(event.response_bytes)
            heapq.heappush(self._queue, (arrival, order, event._replace(time=arrival), False))
        assert deadline < math.inf, "the scheduler waits, and no call is out"
        self._now = max(self._now, deadline)
        return Tick(self._now)

    def drain(self) -> Iterator[Ended]:
        queue, self._queue = sorted(self._queue), []
        return (event for _, _, event, _ in queue if isinstance(event, Ended))

    def _dispatch_time(self, task: Task) -> float:
        if not self._seconds_per_byte:
            return self._now
        if task.leg:
            return max(self._now, self._weights_ready[task.leg.model])
        return max(self._now, *(self._weights_ready[work.job.model] for work in task.works))

    def _dispatch(self, tasks: list[Task], time: float) -> None:
        latencies = self._latencies
        heapq.heappush(self._queue, (time, next(self._order), Dispatched(tasks, time), False))
        for task in tasks:
            if task.round is not None and task.reason == "first":
                base = latencies.row(task.round)[task.worker]
            else:
                base = next(self._draws)
            if task.leg:
                ended = self._leg(task, task.leg, time, max(_SHORTEST_CALL_SECONDS, base))
            else:
                seconds = max(_SHORTEST_CALL_SECONDS, base + latencies.slope * task.samples)
                ended = Ended(task, time + seconds, "answered", seconds, *self._workload.answer_bytes(task))
            if ended.seconds > task.deadline:
                ended = Ended(task, time + task.deadline, "failed", task.deadline, error="it passed its deadline")
            crossing = bool(self._seconds_per_byte and ended.response_bytes)
            heapq.heappush(self._queue, (ended.time, next(self._order), ended, crossing))

    def _leg(self, task: Task, leg: Leg, time: float, call_seconds: float) -> Ended:
        """No model stops early, and all tie at each rung."""
        course, size = self._workload.courses[leg.model], self._workload.leg_bytes(leg)
        stop = self._last_step(task, leg)
        scored = course.scores_between(leg.start, stop) * course.held_out_rows
        computing = course.sample_seconds * ((stop - leg.start) * course.batch_size + scored * _SCORING_IN_STEPS)
        seconds = call_seconds + computing + (self._storage.read_seconds(size) if leg.start else 0.0)
        seconds += self._storage.write_seconds(size) if leg.trains else 0.0
        ranks = ((0.0, 0.0),) * sum(rung <= stop for rung in course.scoring.rungs)
        handed = Handed(Progress(steps=stop, scored=stop, ranks=ranks), "simulated" if leg.trains else None)
        return Ended(task, time + seconds, "answered", seconds, compute_seconds=computing, handed=handed)

    def _last_step(self, task: Task, leg: Leg) -> int:
        """A worker hands in early if the call's deadline is near."""
        fitting = LEG_SHARE * task.deadline / max(self._workload.courses[leg.model].step_seconds, 1e-9)
        return int(min(leg.stop, leg.start + max(1, fitting)))

    def _download(self, size_bytes: int) -> float:
        self._downlink_free = max(self._downlink_free, self._now) + size_bytes * self._seconds_per_byte
        return self._downlink_free
