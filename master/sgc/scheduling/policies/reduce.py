"""Under `--decode fleet`, this policy takes a job from its stored partial gradients to its `Decode`.

A call reduces one slice of the gradient, and the master then fetches that slice. Whatever the order of events:

- each slice is accepted once, and the job is decoded after its last slice;
- only the winning call's slice is fetched, so the master downloads one gradient per job;
- while a lost partial gradient is being computed again, no slice of its job is started.

These calls take free slots before any others, because their model has almost finished its step.

A job's calls may start early, while its last partial gradients are still computed. Each then reads those that are
stored, and waits for the rest. If such a call gives up or fails, its slice starts again once the job has them all.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sgc.scheduling.instructions import Accept, Fetch, Job, PublishTerms, Reason, Shard, Slice, Task
from sgc.scheduling.speculation import MARGIN_SECONDS, AttemptGroup, AttemptQueue, BackupThreshold
from sgc.scheduling.state import SchedulerState

_QUANTILE = 0.95
_FIRST_THRESHOLD_IN_JOBS = 2
"""Until some reduce call has ended, one is late after this many times what its job's gradients took."""


@dataclass(eq=False, kw_only=True)
class _Reduction:
    job: Job
    threshold: BackupThreshold
    slices_left: int
    is_early: bool = True
    """The job still lacks some of its partial gradients."""
    first_threshold_seconds: float = math.inf
    untimed: list["AttemptGroup[_Item]"] = field(default_factory=list)
    """These groups were dispatched early. Their backup timers start once the job has all its partial gradients."""
    groups: list["AttemptGroup[_Item]"] = field(default_factory=list)
    lost: set[Shard] = field(default_factory=set)
    postponed: list[Slice] = field(default_factory=list)
    """These slices wait until no partial gradient is lacking or lost."""


class _Item(NamedTuple):
    """An item is a slice to reduce, or a lost shard to compute again."""

    reduction: _Reduction
    work: Slice | Shard


class ReducePolicy:
    def __init__(self, state: SchedulerState) -> None:
        self._state = state
        self._attempts = AttemptQueue(state, ("retry", "first", "backup"), self._start_task)
        self._early: dict[Job, _Reduction] = {}
        self._fetching: dict[int, _Reduction] = {}
        self._thresholds: defaultdict[int, BackupThreshold] = defaultdict(lambda: BackupThreshold(_QUANTILE))
        """Gradients of one size in bytes share a threshold."""

    @property
    def deadline(self) -> float:
        return self._attempts.deadline

    def owns(self, task: Task) -> bool:
        return self._attempts.group_of(task) is not None

    def dispatched(self, task: Task, now: float) -> None:
        group = self._attempts.group_of(task)
        if group is None or group.backup_pending:
            return
        reduction = group.item.reduction
        if reduction.is_early:
            reduction.untimed.append(group)
        else:
            self._schedule_backup(group, now)

    def ended(self, task: Task, seconds: float | None, lost: Sequence[Shard], *, answered: bool) -> None:
        group = self._attempts.end_call(task)
        reduction = group.item.reduction
        if task.slice and seconds is not None and (answered or group.done):
            reduction.threshold.observe(seconds)
        if group.done:
            return
        if answered:
            self._accept(group, task)
        elif lost:
            self._recompute(reduction, lost)
        elif reduction.is_early:
            self._postpone(group)
        else:
            self._attempts.retry(group)

    def fetched(self, task: Task, now: float, *, intact: bool) -> None:
        reduction = self._fetching.pop(task.id, None)
        if reduction is None or task.slice is None:
            return
        if not intact:
            reduction.postponed.append(task.slice)
            self._restart_postponed(reduction)
            return
        self._state.emit(Accept(task, ()))
        reduction.slices_left -= 1
        if not reduction.slices_left:
            self._state.decode_job(reduction.job, now)

    def advance(self, now: float) -> None:
        state = self._state
        if state.reduce_config is None:
            return
        for job in state.take_jobs_to_reduce():
            if job not in self._early:
                self._open(job)
            if job.decodable:
                self._complete(self._early.pop(job), now)
        self._attempts.launch(now, lambda reason: state.slots_for_reducing > 0)
        state.count_reduce_calls(out=self._attempts.calls_in_flight, queued=self._attempts.calls_queued)

    def _open(self, job: Job) -> None:
        threshold = self._thresholds[job.unit.plan.size.gradient]
        threshold.update()
        reduction = _Reduction(job=job, threshold=threshold, slices_left=job.slices)
        self._early[job] = reduction
        terms = job.decoding() if job.decodable else job.uncoded_terms()
        self._enqueue(reduction, [Slice(job, number, terms) for number in range(job.slices)], "first")

    def _complete(self, reduction: _Reduction, now: float) -> None:
        """The job has all its partial gradients now."""
        job = reduction.job
        reduction.is_early = False
        reduction.first_threshold_seconds = _FIRST_THRESHOLD_IN_JOBS * (now - job.started_at) + MARGIN_SECONDS
        if any(group.calls for group in reduction.groups):
            self._state.emit(PublishTerms(job))
        for group in reduction.untimed:
            self._schedule_backup(group, now)
        self._restart_postponed(reduction)

    def _schedule_backup(self, group: AttemptGroup[_Item], now: float) -> None:
        reduction, work = group.item
        seconds = reduction.first_threshold_seconds
        if isinstance(work, Slice) and reduction.threshold.seconds < math.inf:
            seconds = reduction.threshold.seconds
        self._attempts.schedule_backup(group, now, seconds)

    def _enqueue(self, reduction: _Reduction, works: Iterable[Slice | Shard], reason: Reason) -> None:
        groups = [AttemptGroup(_Item(reduction, work)) for work in works]
        reduction.groups += groups
        self._attempts.enqueue(groups, reason)

    def _start_task(self, item: _Item, reason: Reason) -> Task:
        if isinstance(item.work, Slice):
            return self._state.start_task(reason, reduce_slice=item.work._replace(is_early=item.reduction.is_early))
        return self._state.start_task(reason, shards=[item.work])

    def _accept(self, group: AttemptGroup[_Item], task: Task) -> None:
        reduction, work = group.item
        if isinstance(work, Slice):
            self._state.emit(Fetch(task))
            self._fetching[task.id] = reduction
        else:
            self._state.emit(Accept(task, task.shards))
            reduction.lost.remove(work)
            self._restart_postponed(reduction)
        self._attempts.close(group)

    def _recompute(self, reduction: _Reduction, lost: Sequence[Shard]) -> None:
        for group in reduction.groups:
            self._postpone(group)
        reduction.lost.update(lost)
        self._enqueue(reduction, lost, "retry")

    def _postpone(self, group: AttemptGroup[_Item]) -> None:
        """Cancel the calls of a slice that is not done, and keep it for later."""
        reduction, work = group.item
        if isinstance(work, Slice) and not group.done:
            reduction.postponed.append(work)
            self._attempts.close(group)

    def _restart_postponed(self, reduction: _Reduction) -> None:
        if not reduction.lost:
            self._enqueue(reduction, reduction.postponed, "retry")
            reduction.postponed = []
