"""These checks run before an attempt may spend money. This module also warms up the workers.

The budget must cover the start, and a large estimate needs the user's confirmation.
The estimate depends on who reduces and through which store, so that is decided here too.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from sgc.activity import activity
from sgc.engine.kind import PreparedRun
from sgc.engine.reporter import Reporter
from sgc.errors import InputError
from sgc.estimates.cost.budget import Budget, OverBudgetError, start_usd
from sgc.estimates.cost.usage import Meter
from sgc.estimates.workload import Workload
from sgc.fleets.interface import Fleet
from sgc.fleets.local.processes import cores
from sgc.machine import this_python
from sgc.messages import Setting
from sgc.models.checks.memory import MemoryCheck, MemoryNeed
from sgc.models.checks.profiling import StepTime
from sgc.planning import reduce_placement, totals
from sgc.planning.forecasts import forecast
from sgc.planning.plan import Plan
from sgc.runs.ledger import Ledger
from sgc.scheduling.config import at_speeds, models_by_call

_BANDWIDTH_PROBE_IN_STARTS = 2
"""Measuring the bandwidth costs less than starting this many workers."""
_LEAST_BYTES_TO_MEASURE = 2**23
"""Under `solo`, smaller downloads take under three seconds on 25 Mbit/s."""

_LAMBDA_PYTHONS = ("3.12", "3.13", "3.14")
_NOTICEABLE = 1.5


def open_budget(
    plan: Plan, meter: Meter, ledger: Ledger, fleet: Fleet, bytecode: Sequence[str], *, resumed: bool = False
) -> Budget:
    """Connect to the workers. `bytecode` names the settings that only this version of Python can load."""
    budget = fleet.open_budget(meter, plan.settings.max_cost, ledger, plan.busy_workers, resumed=resumed)
    require_same_python(fleet, bytecode)
    return budget


def require_same_python(fleet: Fleet, bytecode: Sequence[str]) -> None:
    ours = this_python()
    if not bytecode or fleet.python in (None, ours):
        return
    remedy = f"use Python {fleet.python} here, or give it as FILE.py:NAME"
    if ours in _LAMBDA_PYTHONS:
        remedy = f"run `sgc deploy --runtime python{ours}`, {remedy}"
    problem = f"this is Python {ours} and the workers run {fleet.python}, so they cannot load the code of "
    raise InputError(problem + Setting(bytecode[0]), remedy=remedy)


def require_memory(needs: Sequence[MemoryNeed], fleet: Fleet) -> None:
    """Check the models once more, now that a worker has said how much memory it has."""
    MemoryCheck(fleet.worker_memory_mb).require_fit(needs)


def choose_route(plan: Plan, budget: Budget, fleet: Fleet, say: Callable[[str], None]) -> None:
    """Decide who reduces, and through which store.

    The bandwidth is measured only if a choice or the estimate depends on it.
    It is never measured with the money that the workers' start needs.
    """
    run = plan.settings
    meter = budget.meter
    workers = plan.busy_workers
    choosing = plan.auto or (run.decode == "auto" and plan.spec.data_parallel)
    short = budget.shortfall(workers + _BANDWIDTH_PROBE_IN_STARTS, fleet.start_seconds(meter.workload, workers))
    downloads = 0 if plan.spec.data_parallel else sum(each.checkpoint_bytes for each in meter.workload.model_plans)
    if (choosing or downloads > _LEAST_BYTES_TO_MEASURE) and not (meter.workload.bandwidth_mbps or short):
        one_step = meter.workload.workers * max(size.gradient for size in meter.workload.sizes)
        with suppress(OverBudgetError):
            fleet.measure_bandwidth(downloads or one_step)
    meter.workload, reasons = reduce_placement.choose_route(plan.spec, meter.workload, plan.latencies)
    if meter.workload.through_efs:
        fleet.run_store.use_mount()
    for reason in reasons:
        say(reason)


def confirm_cost(run: PreparedRun, budget: Budget, fleet: Fleet, steps_left: int, reporter: Reporter) -> None:
    """Print the estimate, and ask the user if it is large and there is no limit."""
    if not fleet.costs_money or budget.closed:
        return
    workers = run.plan.busy_workers
    start_seconds = fleet.start_seconds(budget.meter.workload, workers)
    approve(run, budget.meter.workload, budget.meter.usage.jobs, steps_left, start_seconds, reporter)


def approve(
    run: PreparedRun, workload: Workload, steps_done: float, steps_left: int, start_seconds: float, reporter: Reporter
) -> float:
    """Return the estimated cost of the steps that are left."""
    settings = run.plan.settings
    expected = workload.expected_steps
    share_left = min(steps_left, max(1, expected - steps_done)) / expected + run.plan.later_share
    start = start_usd(workload, run.plan.busy_workers, start_seconds)

    cost_usd, line = before_lambda(run.plan, workload, run.step_times, share_left, start)
    reporter.say(line)
    if not (settings.yes or settings.max_cost is not None or reporter.approves(cost_usd)):
        raise InputError(
            "the run was not started",
            remedy="give " + Setting("yes", True) + " to go on unasked, or " + Setting("max_cost") + " for a limit",
        )
    return cost_usd


def warm_up(plan: Plan, workload: Workload, fleet: Fleet) -> None:
    load, _ = plan.spec.loads(workload.scheduler_config.code)
    with activity("Waiting for the workers"):
        fleet.warm_up(plan.busy_workers, math.ceil(load * plan.model_plans[0].batch_size))


def before_lambda(
    plan: Plan, workload: Workload, costs: Sequence[StepTime], share_left: float, start_usd: float
) -> tuple[float, str]:
    """Return the estimated dollars, and a line that explains them."""
    guess = forecast(plan.spec, workload, plan.latencies)
    steps_seconds = guess.seconds_per_job * workload.expected_steps * share_left
    around = totals.overheads(plan, plan.spec, workload, steps_seconds)
    cost = guess.cost_usd * share_left + start_usd + totals.master_overhead_usd(workload, steps_seconds, around)
    there = steps_seconds + sum(around) - around.start_up
    model_plans = at_speeds(plan.model_plans, [cost.sample_seconds for cost in costs])
    calls = [
        max(model_plans[model].steps * model_plans[model].stacked_step_seconds(len(models)) for model in models)
        for models in models_by_call(model_plans)
    ]
    here = max(max(calls), sum(calls) / cores() * workload.expected_steps / workload.jobs) * share_left
    if here < there:
        verdict = ", so it would be faster: use --fleet local --scheme solo"
    else:
        verdict = ""
    hint = "" if workload.detached else " --max-cost sets a limit."
    price = f"{cost:.3g}" if cost < 100 else f"{cost:,.0f}"
    return cost, (
        f"Estimated cost: ${price} and {_about(there)} on Lambda, simulated with {workload.bandwidth_text}; "
        f"this machine would take {_about(here)} for $0{verdict}.{hint}"
    )


def at_measured_speed(plan: Plan, workload: Workload, costs: Sequence[StepTime]) -> list[str]:
    """Return a line about the run's time at the measured speed.

    A local run's simulated clock uses no measurement, so that the run is repeatable.
    """
    measured_plan = plan.with_sample_seconds([cost.worker_sample_seconds for cost in costs])
    assumed = plan.latencies.slope
    measured = measured_plan.latencies.slope
    if assumed / _NOTICEABLE <= measured <= assumed * _NOTICEABLE:
        return []
    guess = forecast(plan.spec, replace(workload, model_plans=measured_plan.model_plans), measured_plan.latencies)
    return [
        f"The simulated clock charged {assumed:g} s per sample, as for the paper's CNN. At the models' own measured "
        f"{measured:.2g} s, Lambda would take {_about(guess.seconds_per_job * workload.expected_steps)} "
        f"and ${guess.cost_usd:.3g}."
    ]


def _about(seconds: float) -> str:
    if seconds >= 10:
        return f"about {seconds:,.0f} s"
    return f"about {seconds:.2g} s"
