"""`select_scheme` is the one place that decides whether a run is data parallel or `solo`, and on which clock.

The plan arrives with the scheme that the user named, or else with the default data-parallel one. Then:

- A named scheme stands. `auto` starts data parallel, unless only `solo` can train the models.
- With no scheme named, models that a data-parallel step cannot reproduce get `solo`.
- With no scheme named, a run with folds or TPE takes `solo`, so that its defaults do not depend on the workers.
- With no scheme named and the user's own data, the choice is open. A local run on the wall clock takes `solo`,
  and any other run takes whichever the simulation favours.
- If the first choice refuses the models, the run takes the second.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

from sgc.activity import tracked
from sgc.coding.codes import decoder_of
from sgc.coding.specs import DataParallelSpec, HedgedSpec, SoloSpec, Spec
from sgc.config.run_config import Config
from sgc.config.settings import RunSettings, Trait, having
from sgc.errors import InputError
from sgc.estimates.workload import Workload
from sgc.machine import memory_bytes
from sgc.messages import Setting, Text
from sgc.models.checks import resumability
from sgc.models.checks.memory import MemoryCheck
from sgc.models.checks.profiling import TIMED_BATCH, at_measured_speeds, time_steps
from sgc.models.defaults import batch_of_one
from sgc.models.definition import ModelUnit, by_trial
from sgc.models.model_set import ModelSet
from sgc.models.sizing import SizedModels, size_models
from sgc.planning.plan import Plan
from sgc.planning.reduce_placement import forecast_routed
from sgc.planning.simulation import score
from sgc.scheduling.scheduler import layout_for
from sgc.training.adding import count_buffers
from sgc_worker.wire.protocol import Passes

MAX_HELD_BYTES = 8 * 2**30
_SMALL_CHUNK = 8


@dataclass(frozen=True, kw_only=True)
class Selection:
    sized: SizedModels
    """Its plan has the chosen scheme, and its units have what that scheme needs."""
    pairs: bool = False
    """True if every forward pass needs at least two samples."""
    notes: Sequence[str] = ()
    local_wall_clock: bool = False


def requires_data_parallel(config: Config, plan: Plan) -> bool:
    return plan.spec.data_parallel and not plan.auto and not _may_fall_back_to_solo(config.run)


def require_split(plan: Plan, asked: RunSettings) -> None:
    """Refuse a scheme that gives the caller no gradients."""
    if plan.auto or not plan.spec.data_parallel:
        raise InputError(
            Setting("scheme", asked.scheme) + " takes its own steps", remedy="name one that splits a batch"
        )


def sized_for_scheme(config: Config, plan: Plan) -> SizedModels:
    """Size the models for the plan's own scheme, as a simulation of it needs."""
    models = ModelSet(config, must_split=requires_data_parallel(config, plan))
    return size_models(models, plan, for_solo=not plan.spec.data_parallel)


def unused_by_plan(plan: Plan) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yield settings that have no effect under this plan, with the reason."""
    if plan.spec.data_parallel:
        yield ("stack_models",), "only --scheme solo stacks models"
    elif plan.settings.debug:
        yield ("stack_models",), "--debug runs one model at a time"
    if not (plan.later_models or any(unit_plan.eval_schedule.rungs for unit_plan in plan.unit_plans)):
        yield ("halving",), "no two trials have the same data and the same measure"
    if not plan.auto:
        yield ("probe_rounds", "fixed_workers"), "the scheme is not auto"
        if not plan.spec.data_parallel:
            yield having(Trait.SPLITS_BATCHES), "solo splits no batch"
        elif isinstance(plan.spec, HedgedSpec):
            yield having(Trait.ROUNDS), "hedged has no rounds and no code"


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
    wall_clock = can_simulate and not (must_simulate or run.trace or run.latencies or plan.auto or describes_lambda)
    sized = size_models(models, plan, for_solo=is_open or not plan.spec.data_parallel, as_adam=can_simulate)

    objection = None
    if _may_fall_back_to_solo(run) and not (is_open and wall_clock):
        objection = _objection_to_splitting(models, sized.units)
    candidates: list[Spec] = [plan.spec]
    if objection or is_open or (plan.auto and plan.may_pick_solo):
        candidates.append(solo)

    may_be_solo = not all(spec.data_parallel for spec in candidates)
    _require_room_to_time(sized.units)
    sized = _timed(sized, may_be_solo=may_be_solo, can_simulate=can_simulate)
    if objection or (is_open and (wall_clock or run.defaults_ignore_workers or _simulation_favours(solo, sized.plan))):
        candidates.reverse()

    def select(spec: Spec) -> Selection:
        if not spec.data_parallel:
            return _select_solo(spec, sized, models, objection, wall_clock=wall_clock)
        if is_open and sized.has_default_length:  # The models were sized for `solo`.
            resized = size_models(models, plan.under(spec), for_solo=False, as_adam=can_simulate)
            resized = _timed(resized, may_be_solo=False, can_simulate=can_simulate)
            return _select_data_parallel(resized, models, with_layouts=False)
        return _select_data_parallel(sized, models, with_layouts=may_be_solo)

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


def _objection_to_splitting(models: ModelSet, units: Sequence[ModelUnit]) -> Text | None:
    """Return the first way in which a data-parallel step would differ from a plain loop, or refuse the models."""
    try:
        analysed = models.analysed(units)
    except InputError as refusal:
        return refusal.problem
    return next((caveat.problem for unit in analysed for caveat in unit.split_analysis.caveats), None)


def _require_room_to_time(units: Sequence[ModelUnit]) -> None:
    for unit in units:
        MemoryCheck().require_fit(unit, min(unit.plan.batch_size, TIMED_BATCH), "batch_size", solo=False)


def _timed(sized: SizedModels, *, may_be_solo: bool, can_simulate: bool) -> SizedModels:
    """A simulated clock takes no measurement into its plan, so that the run can be repeated exactly."""
    if can_simulate and not may_be_solo:
        return sized
    # A layout changes the rounding, and a timing must not decide what TPE draws.
    time_steps(sized.units, try_layouts=may_be_solo and sized.plan.settings.sampler != "tpe")
    if can_simulate:
        return sized
    plan = at_measured_speeds(sized.plan, sized.units)
    plan.assign_to(sized.units)
    return sized._replace(plan=plan)


def _simulation_favours(solo: SoloSpec, plan: Plan) -> bool:
    def cost_of(spec: Spec) -> tuple[float, float]:
        return score(forecast_routed(spec, plan.workload(), plan.latencies), plan.settings.objective)

    return cost_of(solo) <= cost_of(plan.spec)


def _select_solo(
    spec: Spec, sized: SizedModels, models: ModelSet, objection: Text | None, *, wall_clock: bool
) -> Selection:
    units = sized.units
    for unit in units:
        unit.memory_need = models.memory.require_fit(unit, unit.plan.batch_size, "batch_size", solo=True)
    _require_resumable(units)

    _take_faster_layouts(units)
    if wall_clock:
        for unit in units:
            unit.plan = replace(unit.plan, sample_seconds=unit.local_sample_seconds)
    return Selection(
        sized=sized._replace(plan=sized.plan.under(spec).of_units(units)),
        notes=[f"No batch is split, because {objection}."] if objection else [],
        local_wall_clock=wall_clock,
    )


def _select_data_parallel(sized: SizedModels, models: ModelSet, *, with_layouts: bool) -> Selection:
    """`with_layouts` says that the run may yet move to `solo`."""
    require_room_for_models(sized.plan, sized.units)
    units = models.analysed(sized.units)
    pairs = count_buffers(units, sized.plan.settings.wire)
    plan = sized.plan.of_units(units)
    notes = check_chunks(plan, plan.workload(pairs=pairs), units, models.memory)

    if plan.auto and plan.may_pick_solo:
        try:
            _require_resumable(units)
        except InputError:
            plan = replace(plan, settings=plan.settings.model_copy(update={"solo": False}))
    if with_layouts:
        _take_faster_layouts(units)
    return Selection(sized=sized._replace(plan=plan, units=units), pairs=pairs, notes=notes)


def _require_resumable(units: Sequence[ModelUnit]) -> None:
    """Refuse a model that would not continue from a checkpoint as if it had never stopped."""
    distinct: dict[str, ModelUnit] = {}
    for first, *_ in by_trial(units):
        distinct.setdefault(first.definition.code_signature, first)
    for unit in tracked("Checking that each model can resume", distinct.values()):
        resumability.check_resumable(unit.definition, unit.plan)


def _take_faster_layouts(units: Sequence[ModelUnit]) -> None:
    for unit in units:
        unit.channels_last = bool(unit.step_time and unit.step_time.channels_last)


def check_chunks(plan: Plan, workload: Workload, units: Sequence[ModelUnit], memory: MemoryCheck) -> list[str]:
    """Give each unit its need of memory under the plan's scheme, and return warnings for the user."""
    spec = cast(DataParallelSpec, plan.spec)
    _require_room_for_results(spec, workload)
    notes = [f"{caveat}. --scheme solo is exact." for unit in units for caveat in unit.split_analysis.caveats]
    notes += _small_chunk_warnings(spec, workload, units)

    for unit in units:  # A pass holds a chunk, or a micro-batch of it if the model allows that.
        samples = max(_chunk_sizes(spec, workload, unit))
        setting = "batch_size"
        micro_batch = unit.definition.settings.micro_batch
        if unit.split_analysis.passes is not Passes.WHOLE_CHUNK and samples > micro_batch:
            samples = micro_batch
            setting = "micro_batch"
        unit.memory_need = memory.require_fit(unit, samples, setting, solo=False)
    return notes


def _chunk_sizes(spec: DataParallelSpec, workload: Workload, unit: ModelUnit) -> list[int]:
    config = replace(workload.scheduler_config, batch_size=unit.plan.batch_size)
    return [stop - start for start, stop in layout_for(spec, config).chunks]


def require_room_for_models(plan: Plan, units: Sequence[ModelUnit]) -> None:
    held = sum(unit.plan.checkpoint_bytes + unit.stats.given_bytes for unit in units)
    held = round(held * (1 + plan.later_share))
    limit = min(MAX_HELD_BYTES, memory_bytes())
    if held > limit:
        raise InputError(
            f"the master would hold {held / 2**30:.0f} GiB of models, and the limit is {limit / 2**30:.0f}",
            remedy="use " + Setting("scheme", "solo") + ", which leaves them with the workers",
        )


def _require_room_for_results(spec: DataParallelSpec, workload: Workload) -> None:
    layers = layout_for(spec, workload.scheduler_config).layers
    results = sum(layer.code.workers for layer in layers if not decoder_of(layer.code).streams)
    held = results * max(unit_plan.size.gradient for unit_plan in workload.unit_plans)
    if held > MAX_HELD_BYTES and workload.decode != "fleet":
        raise InputError(
            Setting("code", str(workload.scheduler_config.code))
            + f" would hold {held / 2**30:.0f} GiB of partial gradients for one step, "
            f"and the limit is {MAX_HELD_BYTES >> 30}",
            remedy="use " + Setting("code", "groups") + ", or " + Setting("decode", "fleet"),
        )


def _small_chunk_warnings(spec: DataParallelSpec, workload: Workload, units: Sequence[ModelUnit]) -> list[str]:
    mixing = [unit for unit in units if unit.split_analysis.mixes_samples]
    if not mixing:
        return []
    unit = min(mixing, key=lambda unit: unit.plan.batch_size)
    if unit.plan.batch_size < 2:
        raise batch_of_one(unit.definition)
    smallest = min(_chunk_sizes(spec, workload, unit))
    if smallest >= _SMALL_CHUNK:
        return []
    if unit.stats.has_batch_norm:
        layer = "BatchNorm"
    else:
        layer = "The mixing layer"
    return [
        f"{layer} uses each chunk's own statistics, and a chunk holds as few as {smallest} samples. "
        "Fewer workers or a larger batch will train better."
    ]
