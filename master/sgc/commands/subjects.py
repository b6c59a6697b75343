"""The plan that `simulate` and `tune` work on: for the user's own models, if they name any."""

from dataclasses import replace

from sgc.config.settings import Config, ModelSettings
from sgc.errors import InputError
from sgc.planning.courses import is_papers_cnn
from sgc.planning.plans import Plan, make_plan

_ASSUMING = {"parameters", "seconds_per_sample"}


def plan_for(config: Config, *, from_flags: bool) -> Plan:
    """Models that only a config file names may be out of reach here. The paper's CNN then stands in, with a note."""
    plan, models = make_plan(config.run, models=config.models), config.models
    needed = any(model.epochs for model in models)
    known = all(map(is_papers_cnn, models))
    if not needed and (config.run.model_fields_set >= _ASSUMING or known):
        return plan
    from sgc.models.callers_state import borrowing_torch
    from sgc.models.lineup import Lineup

    # The built-in digits have MNIST's shape, and spare its download.
    models = [each.model_copy(update={"data": "digits"}) if _is_like_digits(each) else each for each in models]
    try:
        with borrowing_torch():
            lineup = Lineup(replace(config, models=models), replace(plan, undecided=False))
            fitted = (
                lineup.plan if known else lineup.plan.costed([each.on_a_worker for each in lineup.costs(layouts=False)])
            )
    except InputError as error:
        if needed or from_flags:
            raise
        return replace(plan, notes=(*plan.notes, f"The paper's CNN stands in for the models, since {error}"))
    if "parameters" not in config.run.model_fields_set:
        return fitted
    pairs = zip(fitted.courses, plan.courses, strict=True)
    courses = tuple(replace(own, state_bytes=assumed.state_bytes) for own, assumed in pairs)
    return replace(fitted, courses=courses, parameters=plan.parameters)


def _is_like_digits(model: ModelSettings) -> bool:
    return model.data.lower() == "mnist" and not model.epochs
