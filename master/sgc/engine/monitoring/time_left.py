"""`TimeLeft` estimates how long a run will take yet, from the speed that it has had."""

import statistics
import time
from collections import deque
from collections.abc import Sequence

from sgc.scheduling.unit import Unit, units_by_call

_MEASURE_FOR_SECONDS = 3.0
_WINDOW_SECONDS = 120.0


class TimeLeft:
    """The loop's thread notes the segments. One other thread asks for estimates."""

    def __init__(self, units: Sequence[Unit], workers: int) -> None:
        self._units = units
        self._workers = workers
        self._began_at = time.monotonic()
        self._measured: dict[Unit, float] = {}
        self._running_since: dict[Unit, float] = {}
        self._sharing_a_call = {unit: len(call) for call in units_by_call(units) for unit in call}
        self._history = deque[tuple[float, float]]()
        """These are moments, each with the work that was done by then."""

    def call_began(self, units: Sequence[Unit]) -> None:
        for unit in units:
            self._running_since.setdefault(unit, time.monotonic())
            self._sharing_a_call[unit] = len(units)

    def segment_ended(self, unit: Unit, steps: int) -> None:
        began_at = self._running_since.pop(unit, None)
        if steps and began_at:
            self._measured[unit] = (time.monotonic() - began_at) / steps

    def seconds(self, share: float) -> float | None:
        """Halving will leave only `share` of the steps that the units have left."""
        now = time.monotonic()
        found = self._by_segments(share, now) if self._measured else self._by_throughput(share, now)
        return found if now - self._began_at >= _MEASURE_FOR_SECONDS else None

    def _by_segments(self, share: float, now: float) -> float:
        """The run ends when the workers have shared out all work, and no sooner than its slowest unit."""
        measured = self._measured.copy()
        running_since = self._running_since.copy()
        factor = statistics.median(seconds / _step_work(unit) for unit, seconds in measured.items())
        work = {}
        for unit in self._units:
            seconds = unit.steps_left * measured.get(unit, factor * _step_work(unit))
            work[unit] = max(0.0, seconds - (now - running_since.get(unit, now)))
        total = sum(seconds / self._sharing_a_call[unit] for unit, seconds in work.items())
        return max(*work.values(), share * total / self._workers)

    def _by_throughput(self, share: float, now: float) -> float | None:
        history = self._history
        work_done = sum(unit.progress.steps * _step_work(unit) for unit in self._units)
        if not history or work_done > history[-1][1]:
            history.append((now, work_done))
        while len(history) > 3 and history[1][0] < now - _WINDOW_SECONDS:
            history.popleft()
        if len(history) < 3:
            return None

        since, work_before = history[1]  # The time before that includes the workers' start.
        work_left = sum(unit.steps_left * _step_work(unit) for unit in self._units)
        return share * work_left * (now - since) / (work_done - work_before)


def _step_work(unit: Unit) -> float:
    """Only the ratios between the units count."""
    return unit.plan.step_seconds or unit.plan.batch_size
