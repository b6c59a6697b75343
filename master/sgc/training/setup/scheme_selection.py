"""`select_scheme` is the one place that decides whether a run is data parallel or `solo`, and on which clock.

The plan arrives with the scheme that the user named, or else with the default data-parallel one. Then:

- A named scheme stands. `auto` starts data parallel, unless only `solo` can train the models.
- With no scheme named, models that a data-parallel step cannot reproduce get `solo`.
- With no scheme named, a run with folds or TPE takes `solo`, so that its defaults do not depend on the workers.
- With no scheme named and the user's own data, the choice is open. A local run on the wall clock takes `solo`,
  and any other run takes whichever the simulation favours.
- If the first choice refuses the models, the run takes the second.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sgc.coding.specs import SoloSpec, Spec
from sgc.config.run_config import Config
from sgc.config.settings import RunSettings, Trait, having
from sgc.errors import InputError
from sgc.estimates.workload import Workload
from sgc.machine import memory_bytes
from sgc.messages import Text
from sgc.models.checks.data_parallelism import SplitAnalysis
from sgc.models.checks.memory import MemoryNeed, need_of
from sgc.models.checks.profiling import TIMED_BATCH, StepTime, step_times
from sgc.models.model_set import ModelSet
from sgc.models.sizing import SizedModels, size_models
from sgc.planning.forecasts import score
from sgc.planning.plan import Plan
from sgc.planning.reduce_placement import forecast_routed
from sgc.scheduling.config import at_speeds
from sgc.training.setup.data_parallel_limits import data_parallel_workload, memory_needs


@dataclass(frozen=True, kw_only=True)
class Selection:
    sized: SizedModels
    """Its plan has the chosen scheme."""
    workload: Workload
    analyses: Sequence[SplitAnalysis] = ()
    step_times: Sequence[StepTime] = ()
    """This is empty if no decision needed the models to be timed."""
    channels_last: Sequence[bool] = ()
    notes: Sequence[str] = ()
    local_wall_clock: bool = False
    memory_needs: Sequence[MemoryNeed] = ()


def requires_data_parallel(config: Config, plan: Plan) -> bool:
    return plan.spec.data_parallel and not plan.auto and not _may_fall_back_to_solo(config.run)


def select_scheme(
    config: Config, plan: Plan, models: ModelSet, *, can_simulate: bool, must_simulate: bool
) -> Selection:
    """`can_simulate` is the fleet's. `must_simulate` keeps such a fleet on the simulated clock under `solo` too."""
    run = config.run
    solo = SoloSpec(plan.workers)
    has_own_data = any(model.data.lower() != "digits" for model in config.models)
    is_open = _may_fall_back_to_solo(run) and (has_own_data or run.defaults_ignore_workers)
    # Whoever describes a bandwidth or a worker's speed is asking about Lambda, even on this machine.
    describes_lambda = is_open and (run.bandwidth is not None or run.seconds_per_sample is not None)
    wall_clock = can_simulate and not (must_simulate or run.trace or plan.auto or describes_lambda)
    sized = size_models(models, plan, for_solo=is_open or not plan.spec.data_parallel, as_adam=can_simulate)

    objection = None
    if _may_fall_back_to_solo(run) and not (is_open and wall_clock):
        objection = _objection_to_splitting(models)
    candidates: list[Spec] = [plan.spec]
    if objection or is_open or (plan.auto and plan.may_pick_solo):
        candidates.append(solo)

    may_be_solo = not all(spec.data_parallel for spec in candidates)
    _require_room_to_time(sized, models)
    sized, times = _timed(sized, may_be_solo=may_be_solo, can_simulate=can_simulate)
    if objection or (is_open and (wall_clock or run.defaults_ignore_workers or _simulation_favours(solo, sized.plan))):
        candidates.reverse()

    def select(spec: Spec) -> Selection:
        if not spec.data_parallel:
            return _select_solo(spec, sized, models, times, objection, wall_clock=wall_clock)
        if is_open and sized.has_default_length:  # The models were sized for `solo`.
            resized = size_models(models, plan.under(spec), for_solo=False, as_adam=can_simulate)
            resized, new_times = _timed(resized, may_be_solo=False, can_simulate=can_simulate)
            return _select_data_parallel(resized, models, new_times, keep_layouts=False)
        return _select_data_parallel(sized, models, times, keep_layouts=may_be_solo)

    refusals = []
    for spec in candidates:
        try:
            return select(spec)
        except InputError as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _may_fall_back_to_solo(run: RunSettings) -> bool:
    """A user who gives a setting that only data-parallel schemes use wants such a scheme."""
    given = run.model_fields_set - ({"decode"} if run.decode == "auto" else set())
    return run.solo and not run.scheme and given.isdisjoint(having(Trait.SPLITS_BATCHES))


def _objection_to_splitting(models: ModelSet) -> Text | None:
    """Return the first way in which a data-parallel step would differ from a plain loop, or refuse the models."""
    try:
        analyses = models.analyses()
    except InputError as refusal:
        return refusal.problem
    return next((caveat.problem for analysis in analyses for caveat in analysis.caveats), None)


def _require_room_to_time(sized: SizedModels, models: ModelSet) -> None:
    for definition, stats, model_plan in zip(sized.definitions, models.stats, sized.plan.model_plans, strict=True):
        samples = min(model_plan.batch_size, TIMED_BATCH)
        need_of(definition, stats, samples, "batch_size", solo=False).require(memory_bytes(), "this machine")


def _timed(sized: SizedModels, *, may_be_solo: bool, can_simulate: bool) -> tuple[SizedModels, list[StepTime]]:
    """A simulated clock takes no measurement into its plan, so that the run can be repeated exactly."""
    if can_simulate and not may_be_solo:
        return sized, []
    # A layout changes the rounding, and a timing must not decide what TPE draws.
    try_layouts = may_be_solo and sized.plan.settings.sampler != "tpe"
    times = step_times(sized.definitions, sized.plan.model_plans, try_layouts=try_layouts)
    if can_simulate:
        return sized, times
    plan = sized.plan.with_sample_seconds([time.worker_sample_seconds for time in times])
    return sized._replace(plan=plan), times


def _simulation_favours(solo: SoloSpec, plan: Plan) -> bool:
    def cost_of(spec: Spec) -> tuple[float, float]:
        return score(forecast_routed(spec, plan.workload(), plan.latencies), plan.settings.objective)

    return cost_of(solo) <= cost_of(plan.spec)


def _select_solo(
    spec: Spec,
    sized: SizedModels,
    models: ModelSet,
    times: Sequence[StepTime],
    objection: Text | None,
    *,
    wall_clock: bool,
) -> Selection:
    plan = sized.plan
    needs = [
        need_of(definition, stats, model_plan.batch_size, "batch_size", solo=True)
        for definition, stats, model_plan in zip(sized.definitions, models.stats, plan.model_plans, strict=True)
    ]
    models.memory.require_fit(needs)
    models.check_resumable(plan.model_plans)
    workload = plan.workload()
    if wall_clock:
        model_plans = at_speeds(plan.model_plans, [time.sample_seconds for time in times])
        workload = replace(workload, model_plans=model_plans)
    return Selection(
        sized=sized._replace(plan=plan.under(spec)),
        workload=workload,
        step_times=times,
        channels_last=[time.channels_last for time in times],
        notes=[f"No batch is split, because {objection}."] if objection else [],
        local_wall_clock=wall_clock,
        memory_needs=needs,
    )


def _select_data_parallel(
    sized: SizedModels, models: ModelSet, times: Sequence[StepTime], *, keep_layouts: bool
) -> Selection:
    plan = sized.plan
    workload, notes = data_parallel_workload(plan, models)
    needs = memory_needs(plan, workload, models)
    models.memory.require_fit(needs)
    if plan.auto and plan.may_pick_solo:
        try:
            models.check_resumable(plan.model_plans)
        except InputError:
            plan = replace(plan, settings=plan.settings.model_copy(update={"solo": False}))
    return Selection(
        sized=sized._replace(plan=plan),
        workload=workload,
        analyses=models.analyses(),
        step_times=times,
        channels_last=[time.channels_last for time in times] if keep_layouts else [],
        notes=notes,
        memory_needs=needs,
    )
