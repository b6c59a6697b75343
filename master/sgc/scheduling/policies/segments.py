"""These policies open segments and make their calls: the training steps of `solo`, and the evaluations of every scheme.

A free slot goes first to a segment whose calls have failed, then to a backup, then to a new segment.
A worker returns by the segment's `seconds` whatever its speed, so a call that is well past that is lost or stuck.
"""

import math
import statistics
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sgc.coding.specs import SoloSpec
from sgc.scheduling.config import SegmentConfig
from sgc.scheduling.instructions import (
    SPLIT_THE_STACK,
    CommitSegment,
    DownloadCheckpoint,
    Reason,
    Segment,
    SegmentResult,
    Slots,
    Task,
)
from sgc.scheduling.speculation import AttemptGroup, AttemptQueue
from sgc.scheduling.state import SchedulerState
from sgc.scheduling.unit import Unit

SLACK_SECONDS = 1.0
"""A segment gets this much time beyond what it should take."""
LATE_IN_OVERHEADS = 3
_SHORTEST_STEP_SECONDS = 1e-9
_OVERHEAD_SHARE = 0.03
"""A segment grows until its overhead is this share of it."""
_LONG_SECONDS = 30.0
_MOST_OVERHEAD_SHARE = 0.1
"""Beyond `_LONG_SECONDS`, a segment grows only until its overhead is this share."""
_SHORTEST_SECONDS = 2.0
_SHARE_OF_THE_REST = 1 / 3
_SLACK = 1.25
"""A worker stops a segment that has taken this many times its expected time."""

_LEAST_BACKUPS = 4
_BACKUP_SHARE = 0.04

_VERIFIED_MODELS = 8
_VERIFIED_EVERY = 10
_VERIFIED_STEPS = 3
"""Verified segments are short, because rounding differences between two processors grow with every step."""


class SegmentCall(NamedTuple):
    segments: Sequence[Segment]
    slots: Slots = ()


class SegmentPolicy:
    def __init__(self, state: SchedulerState, config: SegmentConfig) -> None:
        self._state = state
        self._config = config
        self._attempts = AttemptQueue(state, ("retry", "backup"), self._start_task)
        self._slowness = defaultdict[Unit, float](lambda: 1.0)
        """Each unit's last segment took this many times as long as its plan says."""
        self._call_overheads: deque[float] = deque(maxlen=64)
        self._call_overhead = config.overhead_seconds
        self._unsaved_seconds: dict[Unit, float] = {}
        """Each unit has done this much work since its checkpoint was last downloaded."""
        self.on_commits: Callable[[Sequence[CommitSegment], float], None] = lambda commits, compute_seconds: None

    @property
    def deadline(self) -> float:
        return self._attempts.deadline

    @property
    def calls_in_flight(self) -> int:
        return self._attempts.calls_in_flight

    @property
    def has_measurements(self) -> bool:
        return bool(self._call_overheads)

    def step_seconds(self, unit: Unit, stack_width: int) -> float:
        return self._slowness[unit] * self._planned_step_seconds(unit, stack_width)

    def overhead_seconds(self, unit: Unit) -> float:
        """Return what a call and its two checkpoint transfers add to a segment of this unit."""
        return self._call_overhead + self._transfer_seconds(unit)

    def start(self, call: SegmentCall) -> None:
        self._attempts.call(AttemptGroup(call), "first")

    def dispatched(self, task: Task, now: float) -> None:
        group = self._attempts.group_of(task)
        if group and self._config.backups and not (group.backup_pending or task.is_open_ended):
            segment = group.item.segments[0]
            late = segment.seconds + LATE_IN_OVERHEADS * self.overhead_seconds(segment.unit)
            self._attempts.schedule_backup(group, now, late)

    def stalled(self, task: Task) -> None:
        group = self._attempts.group_of(task)
        if group and not group.backup_pending:
            self._attempts.schedule_backup(group, -math.inf, 0.0)

    def ended(
        self,
        task: Task,
        seconds: float | None,
        now: float,
        results: Sequence[SegmentResult] | None,
        compute_seconds: float,
    ) -> None:
        group = self._attempts.end_call(task)
        if group.done:
            return
        if results is None:
            self._attempts.retry(group)
            return
        if results is SPLIT_THE_STACK:
            self._attempts.close(group)
            self._state.split_stack(task.units)
            return

        commits = [CommitSegment(*pair, now) for pair in zip(task.segments, results, strict=True)]
        for commit in commits:
            self._state.emit(commit)
        self._attempts.close(group)
        self.on_commits(commits, compute_seconds)

        if seconds is not None:
            transfers = self._transfer_seconds(task.units[0])
            self._call_overheads.append(max(0.0, seconds - compute_seconds - transfers))
            self._call_overhead = statistics.median(self._call_overheads)
        steps = max(commit.steps for commit in commits)
        for unit, result in zip(task.units, results, strict=True):
            if steps:
                self._slowness[unit] = compute_seconds / steps / self._planned_step_seconds(unit, len(task.slots))
            if result.key and self._config.downloads:
                self._unsaved_seconds[unit] = self._unsaved_seconds.get(unit, 0.0) + (seconds or 0.0)
                self._download_if_worthwhile(unit, result.progress.steps, len(task.slots))
            self._state.commit_segment(unit, result.progress)

    def launch(self, now: float, workers: int) -> None:
        """Start the retries, the backups and the evaluations that there are slots for."""
        state = self._state
        self._attempts.launch(now, lambda reason: state.calls_in_flight < workers and not self._must_wait(reason))
        while state.has_evaluations_due and state.calls_in_flight < workers:
            self.start(SegmentCall([self._evaluation(state.take_unit_to_evaluate(), now)]))

    def download_finished_units(self) -> None:
        for unit in self._state.take_retired_units():
            self._download(unit, final=True)
        if self._state.finished:
            for unit in list(self._unsaved_seconds):
                self._download(unit, final=True)

    def _must_wait(self, reason: Reason) -> bool:
        """A stalled item may end while the others run, so its backup takes only a slot that no item needs.

        If many calls stall at once, the cause is not their workers. So only a few have a backup at a time.
        """
        if not (self._config.open_ended and reason == "backup"):
            return False
        allowed = max(_LEAST_BACKUPS, _BACKUP_SHARE * self.calls_in_flight)
        return bool(self._state.ready_units) or self._attempts.backups_in_flight >= allowed

    def _start_task(self, call: SegmentCall, reason: Reason) -> Task:
        return self._state.start_task(reason, segments=call.segments, slots=call.slots)

    def _planned_step_seconds(self, unit: Unit, stack_width: int) -> float:
        return max(unit.plan.stacked_step_seconds(stack_width), _SHORTEST_STEP_SECONDS)

    def _transfer_seconds(self, unit: Unit) -> float:
        return 2 * unit.plan.checkpoint_bytes * self._config.store_seconds_per_byte

    def _evaluation(self, unit: Unit, now: float) -> Segment:
        step = self._state.steps_of(unit)
        seconds = unit.plan.validation_rows * unit.plan.sample_seconds + SLACK_SECONDS
        return Segment(unit, step, step, seconds, now)

    def _download_if_worthwhile(self, unit: Unit, steps: int, stack_width: int) -> None:
        config = self._config
        size = unit.plan.checkpoint_bytes * max(1, stack_width)  # The units of a stack are downloaded together.
        interval = max(config.download_seconds, size * config.download_seconds_per_byte)
        seconds_left = (unit.plan.steps - steps) * self.step_seconds(unit, stack_width)
        if self._unsaved_seconds[unit] >= interval and seconds_left > interval / 2:
            self._download(unit, final=False)

    def _download(self, unit: Unit, *, final: bool) -> None:
        if self._unsaved_seconds.pop(unit, None) is not None:
            self._state.emit(DownloadCheckpoint(unit, final))


class SoloPolicy:
    """It only opens segments. `SegmentPolicy` makes their calls, and gets their events."""

    deadline = math.inf

    def __init__(self, state: SchedulerState, spec: SoloSpec, config: SegmentConfig, segments: SegmentPolicy) -> None:
        self._state = state
        self._spec = spec
        self._config = config
        self._segments = segments
        self._segments_opened = Counter[Unit]()

    def dispatched(self, task: Task, now: float) -> None:
        """Ignore a call that an earlier scheme left behind."""

    def ended(self, task: Task, seconds: float | None, now: float, *, answered: bool) -> None:
        """Ignore a call that an earlier scheme left behind."""

    def advance(self, now: float) -> None:
        self._segments.launch(now, self._spec.workers)
        while self._state.ready_units and self._state.calls_in_flight < self._spec.workers:
            self._segments.start(self._open_call(now))

    def _open_call(self, now: float) -> SegmentCall:
        state = self._state
        ready = state.ready_units
        units, slots = state.take_next_stack()
        start = state.steps_of(units[0])
        steps_left = state.step_limit(units[0]) - start
        step_seconds = max(self._segments.step_seconds(units[0], len(slots)), 1e-9)

        longest = self._longest_seconds(units[0], steps_left * step_seconds, ready / len(units))
        segments_left = math.ceil(steps_left / max(1, math.floor(longest / step_seconds)))
        steps = min(steps_left, self._spec.steps or math.ceil(steps_left / segments_left))
        verified = {unit for unit in units if self._is_verified(unit)}
        if verified:
            steps = min(steps, _VERIFIED_STEPS)

        seconds = self._with_slack(steps * step_seconds)
        segments = []
        for unit in units:
            self._segments_opened[unit] += 1
            stop = max(state.steps_of(unit), min(start + steps, state.step_limit(unit)))
            segments.append(Segment(unit, state.steps_of(unit), stop, seconds, now, unit in verified))
        return SegmentCall(segments, slots)

    def _with_slack(self, seconds: float) -> float:
        return seconds * _SLACK + SLACK_SECONDS

    def _longest_seconds(self, unit: Unit, seconds_left: float, calls_ready: float) -> float:
        overhead = self._segments.overhead_seconds(unit)
        if self._segments.has_measurements:
            seconds = max(min(overhead / _OVERHEAD_SHARE, _LONG_SECONDS), overhead / _MOST_OVERHEAD_SHARE)
        else:  # The speeds are still guesses, and the user has seen no progress.
            seconds = overhead

        calls_per_worker = (calls_ready + self._segments.calls_in_flight) / self._spec.workers
        if calls_per_worker > 1:
            # Segments shrink towards the end, or the last few would leave most workers idle.
            shrunk = _SHARE_OF_THE_REST * calls_per_worker * seconds_left
            seconds = min(seconds, max(shrunk, overhead / _MOST_OVERHEAD_SHARE))
        return min(max(seconds, _SHORTEST_SECONDS), self._config.longest_seconds)

    def _is_verified(self, unit: Unit) -> bool:
        """`--verify` checks a few units: their first segment, their first from a checkpoint, and some later ones."""
        spacing = math.ceil(self._state.unit_count / _VERIFIED_MODELS)
        if not self._config.verify or unit.index % spacing:
            return False
        opened = self._segments_opened[unit]
        return opened == 0 or opened % _VERIFIED_EVERY == 1
