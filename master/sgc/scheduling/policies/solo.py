"""The `solo` scheme gives each free slot to the next ready model or stack, and decides how many steps it takes."""

import math

from sgc.coding.specs import SoloSpec
from sgc.scheduling.config import SegmentConfig
from sgc.scheduling.instructions import Segment, SegmentCall, Task
from sgc.scheduling.policies.segments import SLACK_SECONDS, SegmentPolicy
from sgc.scheduling.state import SchedulerState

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
