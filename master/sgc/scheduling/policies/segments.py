"""This policy makes the calls for segments: the training steps of `solo`, and the evaluations of every scheme.

A free slot goes first to a segment whose calls have failed, then to a backup, then to a new segment.
A worker returns by the segment's `seconds` whatever its speed, so a call that is well past that is lost or stuck.
"""

import math
import statistics
from collections import deque
from collections.abc import Sequence

from sgc.coding.specs import SoloSpec
from sgc.scheduling.config import SegmentConfig
from sgc.scheduling.instructions import (
    SPLIT_THE_STACK,
    CommitSegment,
    DownloadCheckpoint,
    Reason,
    Segment,
    SegmentCall,
    SegmentResult,
    Task,
)
from sgc.scheduling.speculation import AttemptGroup, AttemptQueue
from sgc.scheduling.state import SchedulerState

SLACK_SECONDS = 1.0
"""A segment gets this much time beyond what it should take."""
_LATE_IN_OVERHEADS = 3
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

_VERIFIED_MODELS = 8
_VERIFIED_EVERY = 10
_VERIFIED_STEPS = 3
"""Verified segments are short, because rounding differences between two processors grow with every step."""


class SegmentPolicy:
    def __init__(self, state: SchedulerState, config: SegmentConfig) -> None:
        self._state = state
        self._config = config
        self._attempts = AttemptQueue(state, ("retry", "backup"), self._start_task)
        self._slowness = [1.0] * len(state.model_plans)
        """Each model's last segment took this many times as long as its plan says."""
        self._call_overheads: deque[float] = deque(maxlen=64)
        self._call_overhead = config.overhead_seconds
        self._unsaved_seconds: dict[int, float] = {}
        """Each model has done this much work since its checkpoint was last downloaded."""

    @property
    def deadline(self) -> float:
        return self._attempts.deadline

    @property
    def calls_in_flight(self) -> int:
        return self._attempts.calls_in_flight

    @property
    def has_measurements(self) -> bool:
        return bool(self._call_overheads)

    def step_seconds(self, model: int, stack_width: int) -> float:
        return self._slowness[model] * self._planned_step_seconds(model, stack_width)

    def overhead_seconds(self, model: int) -> float:
        """Return what a call and its two checkpoint transfers add to a segment of this model."""
        return self._call_overhead + self._transfer_seconds(model)

    def start(self, call: SegmentCall) -> None:
        self._attempts.call(AttemptGroup(call), "first")

    def dispatched(self, task: Task, now: float) -> None:
        group = self._attempts.group_of(task)
        if group and self._config.backups and not group.backup_pending:
            segment = group.item.segments[0]
            late = segment.seconds + _LATE_IN_OVERHEADS * self.overhead_seconds(segment.model)
            self._attempts.schedule_backup(group, now, late)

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
            self._state.split_stack(task.models)
            return

        commits = [CommitSegment(*pair, now) for pair in zip(task.segments, results, strict=True)]
        for commit in commits:
            self._state.emit(commit)
        self._attempts.close(group)

        if seconds is not None:
            transfers = self._transfer_seconds(task.models[0])
            self._call_overheads.append(max(0.0, seconds - compute_seconds - transfers))
            self._call_overhead = statistics.median(self._call_overheads)
        steps = max(commit.steps for commit in commits)
        for model, result in zip(task.models, results, strict=True):
            if steps:
                self._slowness[model] = compute_seconds / steps / self._planned_step_seconds(model, task.stack_width)
            if result.key and self._config.downloads:
                self._unsaved_seconds[model] = self._unsaved_seconds.get(model, 0.0) + (seconds or 0.0)
                self._download_if_worthwhile(model, result.progress.steps, task.stack_width)
            self._state.commit_segment(model, result.progress)

    def launch(self, now: float, workers: int) -> None:
        """Start the retries, the backups and the evaluations that there are slots for."""
        state = self._state
        self._attempts.launch(now, lambda reason: state.calls_in_flight < workers)
        while state.has_evaluations_due and state.calls_in_flight < workers:
            self.start(SegmentCall([self._evaluation(state.take_model_to_evaluate(), now)]))

    def download_finished_models(self) -> None:
        for model in self._state.take_retired_models():
            self._download(model, final=True)
        if self._state.finished:
            for model in list(self._unsaved_seconds):
                self._download(model, final=True)

    def _start_task(self, call: SegmentCall, reason: Reason) -> Task:
        return self._state.start_task(reason, segment_call=call)

    def _planned_step_seconds(self, model: int, stack_width: int) -> float:
        return max(self._state.model_plans[model].stacked_step_seconds(stack_width), _SHORTEST_STEP_SECONDS)

    def _transfer_seconds(self, model: int) -> float:
        return 2 * self._state.model_plans[model].checkpoint_bytes * self._config.store_seconds_per_byte

    def _evaluation(self, model: int, now: float) -> Segment:
        model_plan = self._state.model_plans[model]
        step = self._state.steps[model]
        seconds = model_plan.validation_rows * model_plan.sample_seconds + SLACK_SECONDS
        return Segment(model, step, step, seconds, now)

    def _download_if_worthwhile(self, model: int, steps: int, stack_width: int) -> None:
        model_plan = self._state.model_plans[model]
        config = self._config
        size = model_plan.checkpoint_bytes * max(1, stack_width)  # The models of a stack are downloaded together.
        interval = max(config.download_seconds, size * config.download_seconds_per_byte)
        seconds_left = (model_plan.steps - steps) * self.step_seconds(model, stack_width)
        if self._unsaved_seconds[model] >= interval and seconds_left > interval / 2:
            self._download(model, final=False)

    def _download(self, model: int, *, final: bool) -> None:
        if self._unsaved_seconds.pop(model, None) is not None:
            self._state.emit(DownloadCheckpoint(model, final))


class SoloPolicy:
    """It only opens segments. `SegmentPolicy` makes their calls, and gets their events."""

    deadline = math.inf

    def __init__(self, state: SchedulerState, spec: SoloSpec, config: SegmentConfig, segments: SegmentPolicy) -> None:
        self._state = state
        self._spec = spec
        self._config = config
        self._segments = segments
        self._segments_opened = [0] * len(state.model_plans)

    def dispatched(self, task: Task, now: float) -> None:
        """Ignore a call that an earlier scheme left behind."""

    def ended(self, task: Task, seconds: float | None, now: float, *, answered: bool) -> None:
        """Ignore a call that an earlier scheme left behind."""

    def advance(self, now: float) -> None:
        self._segments.launch(now, self._spec.workers)
        while self._state.ready_models and self._state.calls_in_flight < self._spec.workers:
            self._segments.start(self._open_call(now))

    def _open_call(self, now: float) -> SegmentCall:
        state = self._state
        ready = state.ready_models
        models, slots = state.take_next_stack()
        start = state.steps[models[0]]
        steps_left = state.step_limit(models[0]) - start
        step_seconds = max(self._segments.step_seconds(models[0], len(slots)), 1e-9)

        longest = self._longest_seconds(models[0], steps_left * step_seconds, ready / len(models))
        segments_left = math.ceil(steps_left / max(1, math.floor(longest / step_seconds)))
        steps = min(steps_left, self._spec.steps or math.ceil(steps_left / segments_left))
        verified = {model for model in models if self._is_verified(model)}
        if verified:
            steps = min(steps, _VERIFIED_STEPS)

        seconds = steps * step_seconds * _SLACK + SLACK_SECONDS
        segments = []
        for model in models:
            self._segments_opened[model] += 1
            stop = max(state.steps[model], min(start + steps, state.step_limit(model)))
            segments.append(Segment(model, state.steps[model], stop, seconds, now, model in verified))
        return SegmentCall(segments, slots)

    def _longest_seconds(self, model: int, seconds_left: float, calls_ready: float) -> float:
        overhead = self._segments.overhead_seconds(model)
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

    def _is_verified(self, model: int) -> bool:
        """`--verify` checks a few models: their first segment, their first from a checkpoint, and some later ones."""
        spacing = math.ceil(len(self._segments_opened) / _VERIFIED_MODELS)
        if not self._config.verify or model % spacing:
            return False
        opened = self._segments_opened[model]
        return opened == 0 or opened % _VERIFIED_EVERY == 1
