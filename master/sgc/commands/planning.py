"""`sgc simulate` and `sgc tune` replay schemes on a simulated clock, and compute no gradients."""

from dataclasses import replace

from sgc.activity import activity
from sgc.coding.specs import parse
from sgc.config.run_config import Config
from sgc.config.settings import ModelSettings
from sgc.errors import InputError
from sgc.planning import reduce_placement
from sgc.planning.own_coding import scheme_to_tune
from sgc.planning.plan import Plan
from sgc.planning.plan_builder import plan_of, with_a_worker_for_each_model
from sgc.planning.simulation import simulate
from sgc.planning.totals import with_totals
from sgc.planning.tuning.offline import tune
from sgc.planning.tuning.online import AutoTuner
from sgc.planning.unit_plans import is_papers_cnn
from sgc.results import Simulation, Tuning

_ASSUMING = {"parameters", "seconds_per_sample"}
_STEPS_TO_TUNE_ON = 10
_ROUNDS_TO_TUNE_ON = 40


def plan_for(config: Config, *, from_flags: bool, tries_solo: bool = False) -> Plan:
    """With `tries_solo`, the plan has the stacks that `solo` would get, whatever its own scheme is."""
    if any(model.by for model in config.models):
        from sgc.models.segmenting import with_segments

        config = with_segments(config)
    return _of_first_wave(config, from_flags=from_flags, tries_solo=tries_solo).with_later_waves()


def _of_first_wave(config: Config, *, from_flags: bool, tries_solo: bool) -> Plan:
    """Models that only a config file names may be out of reach here. The paper's CNN then stands in, with a note."""
    plan = plan_of(config)
    models = config.models
    needed = config.run.defaults_ignore_workers or any(model.epochs for model in models)
    known = all(map(is_papers_cnn, models))
    if not needed and (config.run.model_fields_set >= _ASSUMING or known):
        return plan
    from sgc.models.checks.profiling import at_measured_speeds, time_steps
    from sgc.models.stacking import plan_stacks
    from sgc.training.setup.scheme_selection import sized_for_scheme
    from sgc.usercode.running import preserve_global_state

    # The built-in digits have MNIST's shape, and need no download.
    models = [model.model_copy(update={"data": "digits"}) if _is_like_digits(model) else model for model in models]
    try:
        with preserve_global_state():
            fitted, units, *_ = sized_for_scheme(replace(config, models=models), plan)
            if not known:
                time_steps(units, try_layouts=False)
                fitted = at_measured_speeds(fitted, units)
                fitted.assign_to(units)
            if fitted.may_stack or (tries_solo and fitted.may_pick_solo):
                workers = with_a_worker_for_each_model(fitted, config.run, quota=None).spec.workers
                notes = plan_stacks(units, fitted.settings, workers)
                fitted = replace(fitted.of_units(units), notes=(*fitted.notes, *notes))
    except InputError as error:
        if needed or from_flags:
            raise
        return replace(plan, notes=(*plan.notes, f"The paper's CNN stands in for the models, since {error}"))
    if "parameters" not in config.run.model_fields_set:
        return fitted
    pairs = zip(fitted.unit_plans, plan.unit_plans, strict=True)
    unit_plans = tuple(
        replace(measured, checkpoint_bytes=assumed.checkpoint_bytes, size=assumed.size) for measured, assumed in pairs
    )
    return replace(fitted, unit_plans=unit_plans)


def _is_like_digits(model: ModelSettings) -> bool:
    return model.data.lower() == "mnist" and not model.epochs


def run_simulation(config: Config, *, from_flags: bool) -> Simulation:
    plan = with_a_worker_for_each_model(plan_for(config, from_flags=from_flags), config.run, quota=None)
    workload, reasons = reduce_placement.choose_route(plan.spec, plan.workload(), plan.latencies)
    tuner = AutoTuner(plan, workload, "simulated")
    with activity("Simulating the run"):
        result = simulate(plan.spec, workload, plan.latencies, tuner.observe if plan.auto else None)
    last_spec = parse(result.scheme, workers=plan.workers, models=plan.models) if plan.auto else plan.spec
    result = with_totals(result, plan, last_spec, workload)
    return replace(result, notes=(*plan.notes_after(result.rounds), *reasons, *tuner.switches))


def run_tuning(config: Config, *, from_flags: bool) -> Tuning:
    """With no length given, each candidate runs for as long as the trace."""
    run = config.run
    plan = plan_for(config.with_run(scheme="auto"), from_flags=from_flags, tries_solo=True)
    workload = plan.workload()
    if not (run.jobs or run.halving or any(model.has_length for model in config.models)):
        if run.trace:
            rounds = plan.latencies.rounds
        else:
            rounds = _ROUNDS_TO_TUNE_ON
        workload = workload.cut_to(max(rounds, _STEPS_TO_TUNE_ON * plan.models))
    own = scheme_to_tune(run, config.objects, plan.workers)
    with activity("Simulating the schemes"):
        result = tune(
            workload, plan.latencies, run.objective, fixed_workers=run.fixed_workers, solo=plan.may_pick_solo, own=own
        )
    return replace(result, notes=(*plan.notes_after(workload.jobs), *result.notes))
