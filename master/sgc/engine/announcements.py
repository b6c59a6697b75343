"""These lines say what a run is about to do."""

from sgc.coding.specs import describe
from sgc.engine.kind import PreparedRun
from sgc.estimates.workload import Workload
from sgc.messages import counted
from sgc.planning.plan import Plan
from sgc.planning.simulation import workers_with_models
from sgc.scheduling.config import models_by_call


def announcement(plan: Plan, workload: Workload, steps_left: int) -> str:
    steps = f"{steps_left:,} steps"
    if plan.settings.halving or any(model_plan.eval_schedule.patience for model_plan in plan.model_plans):
        steps = f"up to {steps}"
    sizes = [model_plan.batch_size for model_plan in plan.model_plans]
    samples = str(min(sizes))
    if max(sizes) > min(sizes):
        samples += f" to {max(sizes)}"
    models = counted(len(plan.model_plans), "model")
    workers = counted(workers_with_models(plan.spec, workload) or workload.workers, "worker")
    parts = [f"Scheme: {scheme_name(plan, workload)} on {workers}"]
    if steps_left or not plan.later_models:
        parts.append(f"{steps} of {samples} samples to do, over {models}{_in_stacks(plan)}")
    if plan.later_models:
        later = counted(sum(plan.later_models), "more model")
        parts.append(f"{later} to come, in {counted(len(plan.later_models), 'wave')}")
    return "; ".join(parts) + "."


def _in_stacks(plan: Plan) -> str:
    sizes = [len(models) for models in models_by_call(plan.model_plans) if len(models) > 1]
    if not sizes:
        return ""
    which = "" if sum(sizes) == plan.models else f"{sum(sizes):,} of them "
    return f", {which}stacked up to {max(sizes)} in a call"


def wave_announcement(run: PreparedRun) -> str:
    places = run.config.places
    last = places[-1]
    if last.is_refit:
        steps = run.plan.model_plans[-1].steps
        return f"Refitting trial {last.trial} on all the rows, for {counted(steps, 'step')}."
    first = next(place for place in places if place.wave == last.wave)
    waves = last.wave + 1 + len(run.plan.later_models)
    return f"Wave {last.wave + 1} of {waves}: TPE has drawn trials {first.trial} to {last.trial}."


def scheme_name(plan: Plan, workload: Workload) -> str:
    if plan.auto:
        return "auto"
    return describe(plan.spec, workload.workers)
