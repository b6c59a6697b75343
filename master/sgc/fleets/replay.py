"""A fleet that computes nothing. It says when each task would have returned, on a simulated clock.

An abandoned call runs to its end, or to its deadline.
The master's connection carries one transfer at a time in each direction.
A trace's latency covers weights and results that fit in a response. Every other transfer adds the store's time.
"""

import heapq
import itertools
import math
from collections.abc import Iterator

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
    Segment,
    SegmentResult,
    Start,
    Task,
)
from sgc_worker.train.progress import Progress
from sgc_worker.wire.protocol import SEGMENT_SHARE, fits_response

_SHORTEST_CALL_SECONDS = 1e-6
_EVALUATION_IN_STEPS = 1 / 3
"""Evaluation is a forward pass, which costs this fraction of a training step."""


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
        self._weights_ready = [start_seconds] * workload.models
        self._queue: list[tuple[float, int, Dispatched | Ended | Fetched, bool]] = []
        """Each entry has a time, a sequence number, an event, and whether the result still has to be downloaded."""
        self._order = itertools.count()
        self._states = TransferTimes(latencies.seed, in_vpc=workload.in_vpc)
        self._bulk = TransferTimes(latencies.seed + 1, EFS if workload.through_efs else S3, in_vpc=workload.in_vpc)
        self._large_weights = [0 if fits_response(size.weights, raw=True) else size.weights for size in workload.sizes]
        self._out = 0

    def now(self) -> float:
        return self._now

    def apply(self, instruction: Instruction) -> None:
        if isinstance(instruction, Start):
            self._out += len(instruction.tasks)
            for ready, tasks in itertools.groupby(instruction.tasks, self._dispatch_time):
                self._dispatch(list(tasks), ready)
        elif isinstance(instruction, Fetch):
            arrival = self._download(self._workload.result_bytes(instruction.task)[1]) + self._bulk.read_seconds(0, 1)
            heapq.heappush(self._queue, (arrival, next(self._order), Fetched(instruction.task, arrival), False))
        elif not self._seconds_per_byte:
            return
        elif isinstance(instruction, Accept) and not instruction.task.is_reduced_by_fleet:
            self._download(self._workload.result_bytes(instruction.task)[1])
        elif isinstance(instruction, DownloadCheckpoint):
            self.settled_at = self._download(self._workload.model_plans[instruction.model].checkpoint_bytes)
        elif isinstance(instruction, Decode):
            model = instruction.job.model
            size = self._workload.sizes[model]
            updated = max(self._now, self._downlink_free if size.stored and not instruction.job.slices else 0.0)
            self.settled_at = max(self.settled_at, updated)
            self._uplink_free = max(self._uplink_free, updated) + size.weights * self._workload.uplink_seconds_per_byte
            self._weights_ready[model] = self._uplink_free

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
        return max(self._now, *(self._weights_ready[model] for model in task.models))

    def _dispatch(self, tasks: list[Task], time: float) -> None:
        latencies = self._latencies
        heapq.heappush(self._queue, (time, next(self._order), Dispatched(tasks, time), False))
        for task in tasks:
            if task.round is not None and task.reason == "first":
                base = latencies.row(task.round)[task.worker]
            else:
                base = next(self._draws)
            if task.segment_call:
                ended = self._segment(task, task.segments[0], time, max(_SHORTEST_CALL_SECONDS, base))
            else:
                sizes = self._workload.result_bytes(task)
                storing = self._store_seconds(task, sizes[1])
                seconds = max(_SHORTEST_CALL_SECONDS, base + latencies.slope * task.samples) + storing
                ended = Ended(task, time + seconds, "answered", seconds, *sizes, store_seconds=storing)
            if ended.seconds > task.deadline:
                ended = Ended(task, time + task.deadline, "failed", task.deadline, error="it passed its deadline")
            crossing = bool(self._seconds_per_byte and ended.response_bytes)
            heapq.heappush(self._queue, (ended.time, next(self._order), ended, crossing))

    def _store_seconds(self, task: Task, stored_bytes: int) -> float:
        """Return the time spent on the store.

        It assumes that no worker has cached the weights, and that all running calls share the VPC's bandwidth.
        """
        bulk = self._bulk
        functions = min(self._out, self._workload.workers)
        seconds = 0.0
        for shard in task.shards:
            size = self._large_weights[shard.job.model]
            if size:
                seconds += bulk.read_seconds(size, functions)
        reduce_slice = task.slice
        if reduce_slice:
            seconds += bulk.gather_seconds(
                len(reduce_slice.terms), self._workload.term_bytes(reduce_slice), functions, reduce_slice.job.slices
            )
        if stored_bytes:  # The worker first reads the list of wanted tasks once more.
            seconds += bulk.read_seconds(0, functions) + bulk.write_seconds(stored_bytes, functions)
        return seconds

    def _segment(self, task: Task, segment: Segment, time: float, call_seconds: float) -> Ended:
        """Simulate a call whose first segment this is. No model stops early, and all models tie at each rung."""
        workload = self._workload
        model_plan = workload.model_plans[segment.model]
        stops = self._last_steps(task)
        scored = model_plan.evaluations_between(segment.start, stops[0]) * model_plan.validation_rows
        steps = stops[0] - segment.start + scored / model_plan.batch_size * _EVALUATION_IN_STEPS
        computing = steps * model_plan.stacked_step_seconds(task.stack_width)

        # The checkpoints of a stack move in parallel, and share the worker's bandwidth.
        size = sum(map(workload.segment_bytes, task.segments))
        functions = workload.solo_workers
        seconds = call_seconds + computing
        if segment.start:
            seconds += self._states.read_seconds(size, functions)
        if segment.trains:
            seconds += self._states.write_seconds(size, functions)

        results = []
        for model, stop in zip(task.models, stops, strict=True):
            ranks = ((0.0, 0.0),) * sum(rung <= stop for rung in workload.model_plans[model].eval_schedule.rungs)
            key = "simulated" if segment.trains else None
            results.append(SegmentResult(Progress(steps=stop, scored=stop, ranks=ranks), key))
        return Ended(task, time + seconds, "answered", seconds, compute_seconds=computing, segment_results=results)

    def _last_steps(self, task: Task) -> list[int]:
        """Return the step at which each segment ends. A worker returns early if the call's deadline is near."""
        first = task.segments[0]
        step_seconds = self._workload.model_plans[first.model].stacked_step_seconds(task.stack_width)
        last = first.start + max(1, SEGMENT_SHARE * task.deadline / max(step_seconds, 1e-9))
        return [int(min(segment.stop, max(segment.start, last))) for segment in task.segments]

    def _download(self, size_bytes: int) -> float:
        self._downlink_free = max(self._downlink_free, self._now) + size_bytes * self._seconds_per_byte
        return self._downlink_free
