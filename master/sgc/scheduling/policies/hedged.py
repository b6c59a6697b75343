"""The `hedged` scheme has no rounds: every unit takes its steps at its own pace, and late shards get backups.

A free slot goes first to the oldest shard with no call in flight, then to a backup, then to an extra copy.
All units share the queues in order of arrival, so no unit starves.
If the fleet reduces, slots that would be idle begin with that while a job's last shards are still computed.
"""

import math
from collections import defaultdict
from collections.abc import Callable

from sgc.coding.layout import Layout
from sgc.coding.specs import HedgedSpec
from sgc.scheduling.instructions import Accept, Job, Reason, Shard, Task
from sgc.scheduling.speculation import AttemptGroup, AttemptQueue, BackupThreshold
from sgc.scheduling.state import SchedulerState
from sgc.scheduling.unit import Unit

_EARLY_REDUCE_SHARE = 0.25
"""Reducing may begin once no more than this share of a job's shards is missing."""


class HedgedPolicy:
    def __init__(self, state: SchedulerState, spec: HedgedSpec, layout_of: Callable[[int], Layout]) -> None:
        self._state = state
        self._spec = spec
        self._layout_of = layout_of
        self._attempts = AttemptQueue(state, ("retry", "first", "backup", "copy"), self._start_task)
        self._thresholds: defaultdict[Unit, BackupThreshold] = defaultdict(lambda: BackupThreshold(spec.quantile))
        self._untimed: defaultdict[Unit, list[tuple[AttemptGroup[Shard], float]]] = defaultdict(list)
        """These shards were dispatched before their unit had a threshold. Each has its time of dispatch."""
        self._reserved_slots = 0
        """Extra copies leave these slots free for reducing the open jobs, which a cancelled copy would delay."""

    @property
    def deadline(self) -> float:
        return self._attempts.deadline

    def dispatched(self, task: Task, now: float) -> None:
        group = self._attempts.group_of(task)
        if group and not group.backup_pending:
            self._schedule_backup(group, now)

    def ended(self, task: Task, seconds: float | None, now: float, *, answered: bool) -> None:
        if self._attempts.group_of(task) is None:  # An earlier scheme started it.
            return
        group = self._attempts.end_call(task)
        shard = group.item
        # Losing calls count too, or the threshold would be a quantile of the winners alone.
        if seconds is not None and (answered or group.done):
            self._observe_latency(shard.job.unit, seconds)
        if group.done:
            return
        if not answered:
            self._attempts.retry(group)
            return

        shard.tally.add(shard.worker)
        self._state.emit(Accept(task, task.shards))
        self._attempts.close(group)
        if shard.job.decodable:
            self._reserved_slots -= shard.job.slices
            self._state.complete_job(shard.job, now)
        elif self._may_reduce_early(shard.job):
            self._state.queue_for_reducing(shard.job)

    def advance(self, now: float) -> None:
        if self._state.ready_units:
            self._open_jobs(now)
        self._attempts.launch(now, self._has_slot)

    def _may_reduce_early(self, job: Job) -> bool:
        """The reduce calls must leave a free slot for a backup of each missing shard."""
        config = self._state.reduce_config
        if config is None or not config.starts_early:
            return False
        missing = len(job.tallies[0].wanted)
        free_slots = self._spec.workers - self._state.calls_in_flight
        return missing <= _EARLY_REDUCE_SHARE * self._spec.shards and free_slots >= job.slices + missing

    def _has_slot(self, reason: Reason) -> bool:
        reserved = self._reserved_slots if reason == "copy" else 0
        return self._state.calls_in_flight < self._spec.workers - reserved

    def _start_task(self, shard: Shard, reason: Reason) -> Task:
        return self._state.start_task(reason, shards=(shard,))

    def _open_jobs(self, now: float) -> None:
        groups = []
        while job := self._state.open_job(self._layout_of, now):
            self._thresholds[job.unit].update()
            self._reserved_slots += job.slices
            for index, samples in enumerate(job.layout.samples[0]):
                if samples:
                    groups.append(AttemptGroup(Shard(job, 0, index)))
                else:
                    job.tallies[0].add(index)
        self._attempts.enqueue(groups, "first")
        self._attempts.enqueue(groups * (self._spec.copies - 1), "copy")

    def _schedule_backup(self, group: AttemptGroup[Shard], dispatched_at: float) -> None:
        unit = group.item.job.unit
        seconds = self._thresholds[unit].seconds
        if seconds == math.inf:
            group.backup_pending = True
            self._untimed[unit].append((group, dispatched_at))
        else:
            self._attempts.schedule_backup(group, dispatched_at, seconds)

    def _observe_latency(self, unit: Unit, seconds: float) -> None:
        threshold = self._thresholds[unit]
        threshold.observe(seconds)
        if threshold.seconds == math.inf:
            threshold.update()
            for group, dispatched_at in reversed(self._untimed.pop(unit, [])):
                self._schedule_backup(group, dispatched_at)
