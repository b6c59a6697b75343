"""`Timeouts` decides how long a call may run. The worker enforces that, so it also bounds the call's cost."""

import math

from sgc.estimates.latency.call_latency import Latencies
from sgc.scheduling.events import Ended
from sgc.scheduling.instructions import Task, WorkItemMap
from sgc_worker.wire.protocol import SEGMENT_SHARE

COLD_START_SECONDS = 10.0
"""A worker is allowed this long for its cold start, unless it turns out to need more."""
_IN_LONGEST_CALLS = 5
_IN_SEGMENTS = 3
_LEAST_IN_CALLS = 2
_LEAST_ITEM_SECONDS = 1.0


class Timeouts:
    """Any call may land on a cold worker, so each deadline has room for a start."""

    def __init__(self, longest_seconds: float = math.inf, start_seconds: float = 0.0, *, tight: bool = False) -> None:
        """Unless `tight`, a call gets `longest_seconds` whenever there is money for that."""
        self.longest_seconds = longest_seconds
        self.start_seconds = start_seconds
        self._tight = tight
        self._longest: dict[tuple[str, str], tuple[float, int]] = {}
        """Each signature and action has the most seconds and the most samples of any call that succeeded."""
        self._lasted = WorkItemMap[float]()

    def observe(self, ended: Ended) -> None:
        task = ended.task
        if ended.outcome == "answered":
            for kind in self._kinds_in(task):
                seconds, samples = self._longest.get(kind, (0.0, 0))
                self._longest[kind] = max(seconds, ended.seconds), max(samples, task.samples)
        elif ended.outcome == "failed":
            self._lasted.set(task, max(ended.seconds, self._lasted.get(task) or 0.0))

    def usual(self, task: Task) -> float | None:
        """Return the longest time of a healthy call of this kind, or None until such a call has succeeded."""
        usual = _planned_seconds(task)
        for kind in self._kinds_in(task):
            if kind not in self._longest:
                return None
            seconds, samples = self._longest[kind]
            if not task.segments:
                seconds *= max(1.0, task.samples / max(1, samples))
            usual = max(usual, seconds)
        return usual

    def wanted(self, task: Task) -> float:
        usual = self.usual(task) if self._tight and not task.is_open_ended else None
        if usual is None:
            return self.longest_seconds
        factor = _IN_SEGMENTS if task.segments else _IN_LONGEST_CALLS
        return self._with_start(task, factor * usual)

    def least(self, task: Task, latencies: Latencies) -> float:
        """Return the least time for which the call is worth making. A segment fits itself into whatever time it has."""
        if task.is_open_ended:  # An item that its deadline has cut short thus gets twice as long.
            longest, _ = self._longest.get(self._kinds_in(task)[0], (0.0, 0))
            return self._with_start(task, _LEAST_IN_CALLS * max(longest, _LEAST_ITEM_SECONDS))
        if task.trains:
            step_seconds = task.segments[0].unit.plan.stacked_step_seconds(len(task.slots))
            return self._with_start(task, step_seconds / SEGMENT_SHARE + _LEAST_IN_CALLS * latencies.typical_seconds(0))
        expected = latencies.typical_seconds(task.samples) + _planned_seconds(task)
        return self._with_start(task, _LEAST_IN_CALLS * (self.usual(task) or expected))

    def _kinds_in(self, task: Task) -> list[tuple[str, str]]:
        """Segments, reduce calls and gradient calls are timed apart, because none predicts another."""
        if task.segments:
            action = "segment"
        elif task.slice:
            action = "sum"
        else:
            action = "compute"
        return [(unit.signature, action) for unit in task.units]

    def _with_start(self, task: Task, seconds: float) -> float:
        """Work that has failed gets at least twice as long as it lasted."""
        again = 2 * (self._lasted.get(task) or 0.0)
        return min(self.longest_seconds, max(self.start_seconds + seconds, again))


def _planned_seconds(task: Task) -> float:
    """Only a segment has a planned length."""
    if task.segments:
        return task.segments[0].seconds
    return 0.0
