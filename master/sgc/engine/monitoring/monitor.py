"""`RunMonitor` keeps the status of a run up to date: in its folder, in the terminal, and on the dashboard."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from sgc.engine.monitoring.time_left import TimeLeft
from sgc.engine.prepared_run import PreparedRun
from sgc.engine.reporter import Reporter
from sgc.errors import Interrupted, as_sgc_error
from sgc.estimates.cost.usage import Meter
from sgc.fleets.interface import Fleet
from sgc.results import TrainedModel, Training
from sgc.runs.folder import RunFolder
from sgc.runs.status import RunStatus, write_status
from sgc.scheduling.events import Event
from sgc.scheduling.instructions import CommitSegment, Instruction, Start
from sgc.sweeps import ranking

_EVERY_SECONDS = 1.0
_TIME_SHARE = 0.01
"""With thousands of models, updates come less often, so that they take at most this share of the time."""


class RunMonitor:
    def __init__(
        self,
        run: PreparedRun[Any],
        folder: RunFolder,
        fleet: Fleet,
        reporter: Reporter,
        meter: Meter,
        result_of: Callable[[list[TrainedModel]], Training],
    ) -> None:
        """`result_of` returns the run's result as it would be now, with these models."""
        self._run = run
        self._folder = folder
        self._fleet = fleet
        self._reporter = reporter
        self._meter = meter
        self._result_of = result_of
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

    def publish(self, result: Training) -> None:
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
        models = [unit.so_far() for unit in run.units]
        done = sum(model.steps for model in models)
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
            result=replace(self._result_of(models), jobs=done, status="running"),
            planned_steps=[unit.plan.steps for unit in run.units],
            steps_left=steps_left + later_steps,
            later_models=sum(run.plan.later_models),
            may_stop_early=any(unit_plan.eval_schedule.patience for unit_plan in workload.unit_plans),
            awaits_scores=any(each.eval_schedule.last or not each.validation_rows for each in workload.unit_plans),
            seconds_left=seconds_left,
        )
