"""This fleet computes nothing. It says when each task would have returned, on a simulated clock.

An abandoned call runs to its end, or to its deadline.
The master's connection carries one transfer at a time in each direction.
A trace's latency covers weights and results that fit in a response. Every other transfer adds the store's time.
A trace does not say which part of a latency comes before the worker's code, and which after it.
So a reduce call that starts early spends its latency before its reads.
To be safe, it also spends the trace's shortest latency after the master has published its terms.
"""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from sgc.estimates.latency.call_latency import Latencies
from sgc.estimates.latency.store_latency import EFS, S3, TransferTimes
from sgc.estimates.workload import Workload
from sgc.scheduling.events import Clock, Dispatched, Ended, Event, Fetched, Tick
from sgc.scheduling.instructions import (
    Accept,
    Decode,
    DownloadCheckpoint,
    Fetch,
    Instruction,
    Job,
    PublishTerms,
    Segment,
    SegmentResult,
    Start,
    Task,
)
from sgc.scheduling.unit import Unit
from sgc_worker.train.progress import Progress
from sgc_worker.wire.protocol import SEGMENT_SHARE, TERMS_POLL_SECONDS, TERMS_WAIT_SECONDS, fits_response

_SHORTEST_CALL_SECONDS = 1e-6
_EVALUATION_IN_STEPS = 1 / 3
"""Evaluation is a forward pass, which costs this fraction of a training step."""

_Entry = tuple[float, int, Dispatched | Ended | Fetched, bool]
"""An entry has a time, a sequence number, an event, and whether the result still has to be downloaded."""


class _EarlyCall(NamedTuple):
    """This is a reduce call that waits for its job's last partial gradients."""

    task: Task
    dispatched_at: float
    reading_at: float
    missing_terms: int
    giving_up: _Entry
    """This entry stays in the queue unless the terms are published before its time."""


class Replay:
    clock: Clock = "simulated"

    def __init__(self, latencies: Latencies, workload: Workload, start_seconds: float = 0.0) -> None:
        self._latencies = latencies
        self._workload = workload
        self._draws = latencies.draws()
        self._seconds_per_byte = workload.seconds_per_byte
        self._now = start_seconds
        self.settled_at = start_seconds
        self._downlink_free = start_seconds
        self._uplink_free = start_seconds
        self._weights_ready = defaultdict[Unit, float](lambda: start_seconds)
        self._queue: list[_Entry] = []
        self._order = itertools.count()
        self._states = TransferTimes(latencies.seed, in_vpc=workload.in_vpc)
        self._bulk = TransferTimes(latencies.seed + 1, EFS if workload.through_efs else S3, in_vpc=workload.in_vpc)
        self._out = 0
        self._early_calls: dict[Job, list[_EarlyCall]] = {}

    def now(self) -> float:
        return self._now

    def apply(self, instruction: Instruction) -> None:
        if isinstance(instruction, Decode):
            self._early_calls.pop(instruction.job, None)  # If all of them gave up, no terms were published.
        if isinstance(instruction, Start):
            self._out += len(instruction.tasks)
            for ready, tasks in itertools.groupby(instruction.tasks, self._dispatch_time):
                self._dispatch(list(tasks), ready)
        elif isinstance(instruction, PublishTerms):
            self._finish_early_calls(instruction.job)
        elif isinstance(instruction, Fetch):
            arrival = self._download(self._workload.result_bytes(instruction.task)[1]) + self._bulk.read_seconds(0, 1)
            heapq.heappush(self._queue, (arrival, next(self._order), Fetched(instruction.task, arrival), False))
        elif not self._seconds_per_byte:
            return
        elif isinstance(instruction, Accept) and not instruction.task.is_reduced_by_fleet:
            self._download(self._workload.result_bytes(instruction.task)[1])
        elif isinstance(instruction, DownloadCheckpoint):
            self.settled_at = self._download(instruction.unit.plan.checkpoint_bytes)
        elif isinstance(instruction, Decode):
            size = instruction.job.unit.plan.size
            updated = max(self._now, self._downlink_free if size.stored and not instruction.job.slices else 0.0)
            self.settled_at = max(self.settled_at, updated)
            self._uplink_free = max(self._uplink_free, updated) + size.weights * self._workload.uplink_seconds_per_byte
            self._weights_ready[instruction.job.unit] = self._uplink_free

    def next_event(self, deadline: float) -> Event:
        while self._queue and self._queue[0][0] <= deadline:
            self._now, order, event, crossing = heapq.heappop(self._queue)
            if not (crossing and isinstance(event, Ended)):
                self._out -= isinstance(event, Ended)
                return event
            arrival = self._download(event.response_bytes)
            heapq.heappush(self._queue, (arrival, order, event._replace(time=arrival), False))
        assert deadline < math.inf, "the scheduler waits, and no call is out"
        self._now = max(self._now, deadline)
        return Tick(self._now)

    def drain(self) -> Iterator[Ended]:
        queue = sorted(self._queue)
        self._queue = []
        return (event for _, _, event, _ in queue if isinstance(event, Ended))

    def _dispatch_time(self, task: Task) -> float:
        if not self._seconds_per_byte:
            return self._now
        return max(self._now, *(self._weights_ready[unit] for unit in task.units))

    def _dispatch(self, tasks: list[Task], time: float) -> None:
        latencies = self._latencies
        heapq.heappush(self._queue, (time, next(self._order), Dispatched(tasks, time), False))
        for task in tasks:
            if task.round is not None and task.reason == "first":
                base = latencies.row(task.round)[task.worker]
            else:
                base = next(self._draws)
            if task.segments:
                self._queue_end(self._segment(task, task.segments[0], time, max(_SHORTEST_CALL_SECONDS, base)), time)
            elif task.slice and not task.slice.job.decodable:
                self._start_early_call(task, task.slice.job, time, max(_SHORTEST_CALL_SECONDS, base))
            else:
                sizes = self._workload.result_bytes(task)
                storing = self._store_seconds(task, sizes[1])
                seconds = max(_SHORTEST_CALL_SECONDS, base + latencies.slope * task.samples) + storing
                self._queue_end(Ended(task, time + seconds, "answered", seconds, *sizes, store_seconds=storing), time)

    def _queue_end(self, ended: Ended, dispatched_at: float) -> _Entry:
        task = ended.task
        if ended.seconds > task.deadline:
            ended = Ended(task, dispatched_at + task.deadline, "failed", task.deadline, error="it passed its deadline")
        entry = (ended.time, next(self._order), ended, bool(self._seconds_per_byte and ended.response_bytes))
        heapq.heappush(self._queue, entry)
        return entry

    def _start_early_call(self, task: Task, job: Job, time: float, call_seconds: float) -> None:
        seconds = call_seconds + TERMS_WAIT_SECONDS
        giving_up = self._queue_end(Ended(task, time + seconds, "stopped", seconds), time)
        call = _EarlyCall(task, time, time + call_seconds, len(job.tallies[0].wanted), giving_up)
        self._early_calls.setdefault(job, []).append(call)

    def _finish_early_calls(self, job: Job) -> None:
        published_at = self._now + self._bulk.write_seconds(0, 1)
        for call in self._early_calls.pop(job, []):
            if call.giving_up[0] > published_at:
                self._queue.remove(call.giving_up)
                heapq.heapify(self._queue)
                self._queue_end(self._early_result(call, published_at), call.dispatched_at)

    def _early_result(self, call: _EarlyCall, published_at: float) -> Ended:
        """The call reads the first terms while it polls, and the missing ones once it has their list."""
        task = call.task
        assert task.slice is not None
        bulk = self._bulk
        functions = min(self._out, self._workload.workers)
        terms = len(task.slice.terms)
        slices = task.slice.job.slices
        size = self._workload.term_bytes(task.slice)
        polled_at = published_at + max(TERMS_POLL_SECONDS, self._latencies.shortest_seconds)
        listed_at = max(call.reading_at, polled_at) + bulk.read_seconds(0, functions)
        read_at = max(
            call.reading_at + bulk.gather_seconds(terms, size, functions, slices),
            listed_at + bulk.gather_seconds(call.missing_terms, size * call.missing_terms // terms, functions, slices),
        )
        sizes = self._workload.result_bytes(task)
        time = read_at + self._storing_seconds(sizes[1], functions)
        return Ended(task, time, "answered", time - call.dispatched_at, *sizes, store_seconds=time - call.reading_at)

    def _store_seconds(self, task: Task, stored_bytes: int) -> float:
        """Return the time spent on the store.

        It assumes that no worker has cached the weights, and that all running calls share the VPC's bandwidth.
        """
        bulk = self._bulk
        functions = min(self._out, self._workload.workers)
        seconds = 0.0
        for shard in task.shards:
            size = shard.job.unit.plan.size.weights
            if not fits_response(size, raw=True):
                seconds += bulk.read_seconds(size, functions)
        reduce_slice = task.slice
        if reduce_slice:
            seconds += bulk.gather_seconds(
                len(reduce_slice.terms), self._workload.term_bytes(reduce_slice), functions, reduce_slice.job.slices
            )
        if stored_bytes:
            seconds += self._storing_seconds(stored_bytes, functions)
        return seconds

    def _storing_seconds(self, size_bytes: int, functions: int) -> float:
        """A worker reads the list of wanted tasks once more before it stores a result."""
        return self._bulk.read_seconds(0, functions) + self._bulk.write_seconds(size_bytes, functions)

    def _segment(self, task: Task, segment: Segment, time: float, call_seconds: float) -> Ended:
        """Simulate a call whose first segment this is. No model stops early, and all models tie at each rung."""
        workload = self._workload
        unit_plan = segment.unit.plan
        stops = self._last_steps(task)
        scored = unit_plan.evaluations_between(segment.start, stops[0]) * unit_plan.validation_rows
        steps = stops[0] - segment.start + scored / unit_plan.batch_size * _EVALUATION_IN_STEPS
        computing = steps * unit_plan.stacked_step_seconds(len(task.slots))

        # The checkpoints of a stack move in parallel, and share the worker's bandwidth.
        size = sum(map(workload.segment_bytes, task.segments))
        functions = workload.solo_workers
        seconds = call_seconds + computing
        if segment.start:
            seconds += self._states.read_seconds(size, functions)
        if segment.trains:
            seconds += self._states.write_seconds(size, functions)

        results = []
        for unit, stop in zip(task.units, stops, strict=True):
            ranks = ((0.0, 0.0),) * sum(rung <= stop for rung in unit.plan.eval_schedule.rungs)
            key = "simulated" if segment.trains else None
            results.append(SegmentResult(Progress(steps=stop, scored=stop, ranks=ranks), key))
        return Ended(task, time + seconds, "answered", seconds, compute_seconds=computing, segment_results=results)

    def _last_steps(self, task: Task) -> list[int]:
        """Return the step at which each segment ends. A worker returns early if the call's deadline is near."""
        first = task.segments[0]
        step_seconds = first.unit.plan.stacked_step_seconds(len(task.slots))
        last = first.start + max(1, SEGMENT_SHARE * task.deadline / max(step_seconds, 1e-9))
        return [int(min(segment.stop, max(segment.start, last))) for segment in task.segments]

    def _download(self, size_bytes: int) -> float:
        self._downlink_free = max(self._downlink_free, self._now) + size_bytes * self._seconds_per_byte
        return self._downlink_free
