"""A run tells its user what happens through a `Reporter`, which decides how to show it.

The functions here word the announcement of a run, and of each wave.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Protocol

from sgc.coding.specs import describe
from sgc.engine.prepared_run import PreparedRun
from sgc.estimates.workload import Workload
from sgc.messages import counted
from sgc.planning.modes import mode_of
from sgc.planning.plan import Plan
from sgc.results import Score
from sgc.runs.run_unit import steps_left
from sgc.runs.status import RunStatus
from sgc.scheduling.unit import Unit, units_by_call, units_of


class Reporter(Protocol):
    """The methods that have a body suit a reporter whose user is not watching."""

    shows_hints: bool = False

    def say(self, line: str) -> None: ...

    def progress(self, *, live: bool) -> AbstractContextManager[Callable[[RunStatus], None]]:
        """Yield a function that shows the run's status. Without `live`, it must leave the terminal's cursor alone."""

    def alert(self, line: str) -> None:
        """Show this line at once. Other lines may be held back, so that a message about bad input appears alone."""
        self.say(line)

    def release(self) -> None:
        """Show the lines that were held back."""
        return

    def warn(self, line: str) -> None:
        """Show this line even to a user who has asked for quiet."""
        self.say(line)

    def approves(self, dollars: float) -> bool:
        """Return whether a run with this estimate may start."""
        return True

    def scored(self, score: Score) -> None:
        """Take a new validation score, on the driver's thread."""
        return


def announcement(plan: Plan, workload: Workload, units: Sequence[Unit]) -> str:
    steps = f"{steps_left(units):,} steps"
    if plan.settings.halving or any(unit_plan.eval_schedule.patience for unit_plan in plan.unit_plans):
        steps = f"up to {steps}"
    sizes = [unit_plan.batch_size for unit_plan in plan.unit_plans]
    samples = str(min(sizes))
    if max(sizes) > min(sizes):
        samples += f" to {max(sizes)}"
    models = counted(len(plan.unit_plans), "model")
    mode = mode_of(mode_of(plan.spec).on(workload.workers))
    plan = replace(plan, spec=mode.spec)
    workers = counted(mode.workers_with_units(workload) or workload.workers, "worker")
    parts = [f"Scheme: {scheme_name(plan, workload)} on {workers}"]
    if steps_left(units) or not plan.later_models:
        parts.append(f"{steps} of {samples} samples to do, over {models}{_in_stacks(plan)}")
    if plan.later_models:
        later = counted(sum(plan.later_models), "more model")
        parts.append(f"{later} to come, in {counted(len(plan.later_models), 'wave')}")
    return "; ".join(parts) + "."


def _in_stacks(plan: Plan) -> str:
    sizes = [len(units) for units in units_by_call(units_of(plan.unit_plans)) if len(units) > 1]
    if not sizes:
        return ""
    which = "" if sum(sizes) == plan.models else f"{sum(sizes):,} of them "
    return f", {which}stacked up to {max(sizes)} in a call"


def wave_announcement(run: PreparedRun[Any]) -> str:
    places = run.config.places
    last = places[-1]
    if last.is_refit and run.sweep and run.sweep.segment_rows:
        return "Refitting each segment's best trial on all of its rows."
    if last.is_refit:
        steps = run.plan.unit_plans[-1].steps
        return f"Refitting trial {last.trial} on all the rows, for {counted(steps, 'step')}."
    first = next(place for place in places if place.wave == last.wave)
    waves = last.wave + 1 + len(run.plan.later_models)
    return f"Wave {last.wave + 1} of {waves}: TPE has drawn trials {first.trial} to {last.trial}."


def scheme_name(plan: Plan, workload: Workload) -> str:
    if plan.auto:
        return "auto"
    return describe(plan.spec, workload.workers)
