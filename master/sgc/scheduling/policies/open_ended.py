"""This policy opens the segments of a run whose steps are the items of the user's function.

A step's time is estimated from the latest calls, whichever units they had. Units with little work left share a call.
A long call is no straggler here, so a call gets a backup only when it misses a heartbeat.
"""

import math
from collections import deque
from collections.abc import Sequence

from sgc.coding.specs import SoloSpec
from sgc.scheduling.config import SegmentConfig
from sgc.scheduling.instructions import CommitSegment, Segment
from sgc.scheduling.policies.segments import LATE_IN_OVERHEADS, SLACK_SECONDS, SegmentCall, SegmentPolicy, SoloPolicy
from sgc.scheduling.state import SchedulerState
from sgc.scheduling.unit import Unit

_FIRST_SECONDS = 10.0
"""The first calls hold the others back for at most this long."""
_RECENT_CALLS = 32
_MOST_UNITS = 256
_SHARING_UNITS = 16
"""Where calls cost money, this many quick units share a call even if that leaves workers idle."""
_QUICK_IN_OVERHEADS = 2
_CALLS_LEFT_FOR_A_WORKER = 3
"""A call takes only this fraction of a worker's share of the units, so that all workers end together."""


class OpenEndedPolicy(SoloPolicy):
    def __init__(self, state: SchedulerState, spec: SoloSpec, config: SegmentConfig, segments: SegmentPolicy) -> None:
        super().__init__(state, spec, config, segments)
        segments.on_commits = self._learn
        self._is_starting = config.first_calls is not None
        self._recent = deque[tuple[float, int]](maxlen=_RECENT_CALLS)
        """Each call has its seconds and its steps here."""
        self._alone: set[Unit] = set()
        """These units were in a call that kept crashing. Only a call of their own shows which one is at fault."""

    def advance(self, now: float) -> None:
        if self._is_starting:
            self.deadline = min(self.deadline, now + _FIRST_SECONDS)
            self._is_starting = now < self.deadline
        slots = self._spec.workers
        if self._is_starting:
            slots = min(slots, self._config.first_calls or slots)
        else:
            self.deadline = math.inf
        self._segments.launch(now, self._spec.workers)
        while self._state.ready_units and self._state.calls_in_flight < slots:
            self._segments.start(self._open_call(now))

    def _learn(self, commits: Sequence[CommitSegment], compute_seconds: float) -> None:
        result = commits[0].segment_result
        if result.crash:
            self._alone.update(commit.segment.unit for commit in commits)
        if result.report and not result.report.only_failed:
            self._is_starting = False
            self._recent.append((compute_seconds, sum(commit.steps for commit in commits)))

    def _open_call(self, now: float) -> SegmentCall:
        state = self._state
        ready = state.ready_units
        units = [state.take_next_unit()]
        overhead = self._segments.overhead_seconds(units[0])
        steps = self._steps_left(units[0])
        seconds = 0.0
        if any(taken for _, taken in self._recent):
            step_seconds = max(1e-9, sum(each for each, _ in self._recent) / sum(each for _, each in self._recent))
            longest = self._longest_seconds(units[0], steps * step_seconds, ready)
            steps = min(steps, max(1, math.floor(longest / step_seconds)))
            seconds = steps * step_seconds

            count = ready / (_CALLS_LEFT_FOR_A_WORKER * self._spec.workers)
            if self._config.first_calls:
                count = max(count, min(_SHARING_UNITS, _QUICK_IN_OVERHEADS * overhead / seconds))
            count = min(count, longest / seconds, ready, _MOST_UNITS)
            while len(units) + 1 <= count and self._alone.isdisjoint([units[0], state.next_unit]):
                units.append(state.take_next_unit())
            seconds *= len(units)

        patience = max(LATE_IN_OVERHEADS * overhead, SLACK_SECONDS) if self._config.backups else math.inf
        return SegmentCall(
            [
                Segment(
                    unit,
                    start=state.steps_of(unit),
                    stop=state.steps_of(unit) + min(steps, self._steps_left(unit)),
                    seconds=self._with_slack(seconds),
                    started_at=now,
                    open_ended=True,
                    patience_seconds=patience,
                )
                for unit in units
            ]
        )

    def _steps_left(self, unit: Unit) -> int:
        return unit.plan.steps - self._state.steps_of(unit)
