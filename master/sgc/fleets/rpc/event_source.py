"""This module connects the scheduler to real calls, which run on another thread."""

import asyncio
import functools
import queue
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator

from sgc.estimates.cost.timeouts import Timeouts
from sgc.fleets.interface import TaskResult
from sgc.fleets.rpc.calls import Calls, Invoker, Report
from sgc.fleets.rpc.event_loop import BackgroundLoop
from sgc.fleets.rpc.retry import RetryPolicy
from sgc.fleets.store.run_store import RunStore
from sgc.scheduling.events import Clock, Ended, Event, Tick
from sgc.scheduling.instructions import Accept, Cancel, Decode, Fetch, Instruction, Job, PublishTerms, Start
from sgc_worker.wire import protocol
from sgc_worker.wire.frames import Frame

_LONGEST_WAIT_SECONDS = 0.1
_DRAIN_SECONDS = 2.0


class RpcEventSource:
    clock: Clock = "wall"

    def __init__(
        self,
        network: BackgroundLoop,
        invoker: Invoker,
        run_store: RunStore,
        retry_policy: RetryPolicy,
        timeouts: Timeouts,
        observe: Callable[[Instruction | Event], None] = lambda message: None,
    ) -> None:
        self._run_store = run_store
        self._observe = observe
        self._drain_seconds = _DRAIN_SECONDS if invoker.loses_calls else 0.0
        self._inbox: queue.SimpleQueue[list[Report]] = queue.SimpleQueue()
        self._reports: deque[Report] = deque()
        self._latest: Frame | None = None
        """This holds the result of the last event until it is collected."""
        self._users: Counter[Job] = Counter()
        """For each job, this counts the running calls that need its weights or its results."""
        self._decoded: set[Job] = set()
        self._losing_segments: set[int] = set()
        self._time = 0.0
        self.settled_at = 0.0
        self._out = 0
        self._network = network
        network.run(self._open(invoker, retry_policy, timeouts))

    async def _open(self, invoker: Invoker, retry_policy: RetryPolicy, timeouts: Timeouts) -> None:
        self.calls = Calls(invoker, self._run_store, retry_policy, timeouts, self._inbox.put)
        self._supervising = asyncio.create_task(self.calls.supervise())

    def set_clock(self, seconds: float) -> None:
        """Set the clock's start. The clock stands still until the first dispatch, and cannot be set after that."""
        if not self._time:
            self._time = seconds
            self.calls.start_seconds = seconds

    def now(self) -> float:
        self._time = max(self._time, self.calls.now())
        return self._time

    def settle(self) -> None:
        """Count the time up to now. Any thread may call this."""
        self.settled_at = self.calls.now()

    def apply(self, instruction: Instruction) -> None:
        if isinstance(instruction, Start):
            self._out += len(instruction.tasks)
            self._users.update(job for task in instruction.tasks for job in task.jobs)
            self._network.call_soon(self.calls.start, instruction.tasks)
        elif isinstance(instruction, Cancel):
            self._losing_segments.update(task.id for task in instruction.tasks if task.segments)
            self._network.call_soon(self.calls.cancel, instruction.tasks)
        elif isinstance(instruction, PublishTerms):
            self._run_store.gradients.publish_terms(instruction.job)
        elif isinstance(instruction, Fetch):
            self._network.call_soon(self.calls.fetch, instruction.task)
        elif isinstance(instruction, Decode):
            self._decoded.add(instruction.job)
            self._retire_if_spent(instruction.job)
        self._observe(instruction)

    def next_event(self, deadline: float) -> Event:
        if self._latest and self._latest.header["status"] == "stored":
            self._run_store.gradients.delete(self._latest.header["key"])
        self._latest = None
        if not self._reports:
            seconds = min(max(0.0, deadline - self.calls.now()), _LONGEST_WAIT_SECONDS)
            try:
                self._reports += self._inbox.get(timeout=seconds)
            except queue.Empty:
                return Tick(self.now())
        event, self._latest = self._reports.popleft()
        if isinstance(event, BaseException):
            raise event
        if isinstance(event, Ended):
            self._observe(event)
            self._out -= 1
            self._delete_if_unused(event)
            if event.task.is_reduced_by_fleet and event.outcome != "unsent":
                self._run_store.gradients.result_index.expect(event.task)
            for job in event.task.jobs:
                self._users[job] -= 1
                self._retire_if_spent(job)
        self._time = max(self._time, event.time)
        if event.time == self._time:
            return event
        return event._replace(time=self._time)

    def drain(self) -> Iterator[Ended]:
        self._network.call_soon(self.calls.cancel)
        hang_up_at = time.monotonic() + self._drain_seconds
        while self._out:
            if time.monotonic() >= hang_up_at:
                self._network.call_soon(self.calls.hang_up)
            try:
                event = self.next_event(float("inf"))
            except Exception:  # The run is over, and one failure was reported already.
                continue
            if isinstance(event, Ended):
                yield event

    def collect(self, accept: Accept) -> TaskResult | None:
        frame = self._latest
        self._latest = None
        assert frame is not None
        if frame.header["status"] == "left":
            self._run_store.gradients.result_index.place(
                accept.task.id, accept.task.shards, frame.header["edges"], accept.shards
            )
            return None
        stored = frame.header["status"] == "stored"
        return TaskResult(
            accept.task.shards, functools.partial(self._run_store.gradients.fetch, frame) if stored else frame
        )

    def _delete_if_unused(self, ended: Ended) -> None:
        """A segment's call may have stored a checkpoint although it lost to its backup, or its response was lost."""
        task = ended.task
        has_lost = task.id in self._losing_segments
        self._losing_segments.discard(task.id)
        has_run = ended.outcome != "unsent" and ended.billing != "refused"
        if task.segments and task.units[0].keeps_checkpoints and has_run and (has_lost or ended.outcome == "failed"):
            for position in range(1 if task.is_open_ended else len(task.segments)):
                self._run_store.checkpoints.delete(protocol.result_key(self._run_store.session, task.id, position))

    def _retire_if_spent(self, job: Job) -> None:
        if job in self._decoded and not self._users[job]:
            self._decoded.remove(job)
            del self._users[job]
            self._run_store.gradients.retire(job)
