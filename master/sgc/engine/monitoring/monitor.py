"""`RunMonitor` keeps the status of a run up to date: in its folder, in the terminal, and on the dashboard.

`TimeLeft` estimates for it how long the run will take yet, from the speed that it has had.
"""

import statistics
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from sgc.engine.prepared_run import PreparedRun
from sgc.engine.reporter import Reporter
from sgc.errors import Interrupted, as_sgc_error
from sgc.estimates.cost.usage import Meter
from sgc.fleets.interface import Fleet
from sgc.results import AnyRun, Training
from sgc.runs.folder import RunFolder
from sgc.runs.status import RunStatus, write_status
from sgc.scheduling.events import Event
from sgc.scheduling.instructions import CommitSegment, Instruction, Start
from sgc.scheduling.unit import Unit, units_by_call
from sgc.sweeps import ranking

_EVERY_SECONDS = 1.0
_TIME_SHARE = 0.01
"""With thousands of models, updates come less often, so that they take at most this share of the time."""

_MEASURE_FOR_SECONDS = 3.0
_WINDOW_SECONDS = 120.0


class RunMonitor:
    def __init__(
        self,
        run: PreparedRun[Any],
        folder: RunFolder,
        fleet: Fleet,
        reporter: Reporter,
        meter: Meter,
        totals: Callable[[], Training],
    ) -> None:
        """`totals` returns the run's result as it would be now, without its units."""
        self._run = run
        self._folder = folder
        self._fleet = fleet
        self._reporter = reporter
        self._meter = meter
        self._totals = totals
        self._debugging = run.plan.settings.debug
        self._began_at = time.monotonic()
        self._steps_at_first = meter.usage.jobs
        self._time_left: TimeLeft | None = None

    def store_status(self) -> RunStatus:
        status = self._status()
        self._store(status)
        return status

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """If the block fails, the status says why. Otherwise the result takes its place."""
        self.store_status()
        try:
            yield
        except BaseException as error:
            cause = as_sgc_error(error)
            status = self._status()
            if isinstance(cause, Interrupted):
                result = replace(status.result, status="interrupted")
            else:
                result = replace(status.result, status="failed", notes=(f"The run failed: {cause.problem}",))
            self._store(replace(status, result=result, seconds_left=None))
            raise
        self._folder.status.unlink(missing_ok=True)

    @contextmanager
    def watching(self, abort: Callable[[BaseException], None]) -> Iterator[None]:
        """Update the status on a thread while the block trains."""
        self._time_left = TimeLeft(self._run.units, self._meter.workload.workers)
        ending = threading.Event()

        def keep_updating(show: Callable[[RunStatus], None]) -> None:
            pause = 0.0
            try:
                while not ending.wait(pause):
                    began_at = time.thread_time()
                    show(self.store_status())
                    pause = max(_EVERY_SECONDS, (time.thread_time() - began_at) / _TIME_SHARE)
            except BaseException as error:
                abort(error)

        with self._reporter.progress(live=not self._debugging) as show:
            thread = threading.Thread(target=keep_updating, args=(show,), name="sgc-status", daemon=True)
            thread.start()
            try:
                yield
            finally:
                ending.set()
                thread.join()

    def wave_has_ended(self) -> None:
        """The run is about to get units that the estimate does not know."""
        self._time_left = None

    def observe(self, message: Instruction | Event) -> None:
        """Time the segments that train. A simulated clock runs them in another order than the real workers do."""
        if self._time_left is None or self._fleet.clock != "wall":
            return
        if isinstance(message, Start):
            for task in message.tasks:
                if task.trains:
                    self._time_left.call_began(task.units)
        elif isinstance(message, CommitSegment):
            self._time_left.segment_ended(message.segment.unit, message.steps)

    def publish(self, result: AnyRun) -> None:
        """Send the run's figures to the dashboard."""
        done = sum(not unit.steps_left for unit in self._run.units)
        values = {"ModelsDone": done, "RunDollars": result.cost_usd}
        best = ranking.best_score(result)
        if best is not None:
            values["BestScore"] = best
        self._fleet.publish(values)

    def _store(self, status: RunStatus) -> None:
        self.publish(status.result)
        with suppress(OSError):  # The next checkpoint reports a full disk.
            write_status(self._folder, status)

    def _status(self) -> RunStatus:
        workload = self._meter.workload
        run = self._run
        done = sum(unit.progress.steps for unit in run.units)
        left = [unit.steps_left for unit in run.units]
        steps_left = min(sum(left), max(workload.expected_steps - done, *left))
        seconds_left = None
        if self._time_left:
            seconds_left = self._time_left.seconds(steps_left / max(1, sum(left)))
        later_steps = round(workload.expected_steps * run.plan.later_share)
        steps_taken = done - self._steps_at_first
        if later_steps and seconds_left is not None and steps_taken + steps_left > 0:
            # The later waves are assumed to go at the pace of this attempt.
            seconds = time.monotonic() - self._began_at + seconds_left
            seconds_left += later_steps * seconds / (steps_taken + steps_left)
        return RunStatus(
            result=run.kind.so_far(run, replace(self._totals(), jobs=done, status="running")),
            planned_steps=[unit.plan.steps for unit in run.units],
            steps_left=steps_left + later_steps,
            later_models=sum(run.plan.later_models),
            may_stop_early=any(unit_plan.eval_schedule.patience for unit_plan in workload.unit_plans),
            awaits_scores=any(each.eval_schedule.last or not each.validation_rows for each in workload.unit_plans),
            seconds_left=seconds_left,
        )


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
