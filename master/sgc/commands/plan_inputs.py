"""`simulate` and `tune` work on this plan. It is fitted to the user's own models, if they name any."""

from dataclasses import replace

from sgc.config.run_config import Config
from sgc.config.settings import ModelSettings
from sgc.errors import InputError
from sgc.planning.model_plans import is_papers_cnn
from sgc.planning.plan import Plan
from sgc.planning.plan_builder import plan_of, with_a_worker_for_each_model

_ASSUMING = {"parameters", "seconds_per_sample"}


def plan_for(config: Config, *, from_flags: bool, tries_solo: bool = False) -> Plan:
    """With `tries_solo`, the plan has the stacks that `solo` would get, whatever its own scheme is."""
    return _of_first_wave(config, from_flags=from_flags, tries_solo=tries_solo).with_later_waves()


def _of_first_wave(config: Config, *, from_flags: bool, tries_solo: bool) -> Plan:
    """Models that only a config file names may be out of reach here. The paper's CNN then stands in, with a note."""
    plan = plan_of(config)
    models = config.models
    needed = config.run.defaults_ignore_workers or any(model.epochs for model in models)
    known = all(map(is_papers_cnn, models))
    if not needed and (config.run.model_fields_set >= _ASSUMING or known):
        return plan
    from sgc.models.checks.profiling import step_times
    from sgc.models.global_state import preserve_global_state
    from sgc.models.model_set import ModelSet
    from sgc.models.sizing import size_models
    from sgc.models.stacking import ModelToStack, plan_stacks
    from sgc.training.prepare.scheme_selection import requires_data_parallel

    # The built-in digits have MNIST's shape, and need no download.
    models = [model.model_copy(update={"data": "digits"}) if _is_like_digits(model) else model for model in models]
    try:
        with preserve_global_state():
            model_set = ModelSet(replace(config, models=models), data_parallel=requires_data_parallel(config, plan))
            sized = size_models(model_set, plan, for_solo=not plan.spec.data_parallel)
            fitted = sized.plan
            if not known:
                times = step_times(sized.definitions, fitted.model_plans, try_layouts=False)
                fitted = fitted.with_sample_seconds([time.worker_sample_seconds for time in times])
            if fitted.may_stack or (tries_solo and fitted.may_pick_solo):
                workers = with_a_worker_for_each_model(fitted, config.run, quota=None).spec.workers
                candidates = list(map(ModelToStack, sized.definitions, fitted.model_plans, model_set.stats))
                stacks = plan_stacks(candidates, fitted.settings, workers)
                fitted = replace(fitted.stacked(stacks.of_models), notes=(*fitted.notes, *stacks.notes))
    except InputError as error:
        if needed or from_flags:
            raise
        return replace(plan, notes=(*plan.notes, f"The paper's CNN stands in for the models, since {error}"))
    if "parameters" not in config.run.model_fields_set:
        return fitted
    pairs = zip(fitted.model_plans, plan.model_plans, strict=True)
    model_plans = tuple(replace(measured, checkpoint_bytes=assumed.checkpoint_bytes) for measured, assumed in pairs)
    return replace(fitted, model_plans=model_plans, parameters=plan.parameters)


def _is_like_digits(model: ModelSettings) -> bool:
    return model.data.lower() == "mnist" and not model.epochs
