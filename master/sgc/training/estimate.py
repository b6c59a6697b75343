"""This module estimates how long a run takes on Lambda and on this machine."""

from collections.abc import Sequence
from dataclasses import replace

from sgc.estimates.workload import Workload
from sgc.fleets.local.processes import cores
from sgc.models.checks.profiling import StepTime
from sgc.planning import totals
from sgc.planning.forecasts import forecast
from sgc.planning.plan import Plan
from sgc.scheduling.config import at_speeds, models_by_call

_NOTICEABLE = 1.5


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
