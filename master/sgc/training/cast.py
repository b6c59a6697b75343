"""Settles how a sitting trains, now that its models are known: the scheme, the clock, and what each model costs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sgc.coding.specs import SoloSpec, Spec
from sgc.errors import InputError
from sgc.estimates.workload import Workload
from sgc.models.lineup import Lineup
from sgc.models.timing import Cost
from sgc.planning.forecasts import score
from sgc.planning.plans import Plan
from sgc.planning.routes import forecast_routed
from sgc.scheduling.courses import at_speeds
from sgc.training.split_limits import split_workload


@dataclass(frozen=True)
class Cast:
    plan: Plan
    workload: Workload
    notes: Sequence[str] = ()
    costs: Sequence[Cost] = ()
    channels_last: Sequence[bool] = ()
    """This and `costs` are empty if they were not measured."""
    timed_here: bool = False
    """`solo` on this machine's wall clock."""


def cast(lineup: Lineup, *, local: bool, simulated: bool) -> Cast:
    """`simulated` keeps the local fleet on the simulated clock, whatever the scheme."""
    plan, run, solo = lineup.plan, lineup.plan.settings, SoloSpec(lineup.plan.workers)
    choices: list[Spec] = [plan.spec, solo] if plan.undecided or (plan.auto and plan.may_pick_solo) else [plan.spec]
    # Where `solo` is taken anyway, there is no need to look.
    at_hand = plan.undecided and local and not (simulated or run.trace or run.bandwidth or run.seconds_per_sample)
    reason = _against_a_split(lineup) if plan.may_turn_solo and not at_hand else None
    choices = [plan.spec, solo] if reason else choices
    for_legs = any(isinstance(spec, SoloSpec) for spec in choices)
    costs = lineup.costs(layouts=for_legs) if for_legs or not local else []
    plan = plan if local else plan.costed([cost.on_a_worker for cost in costs])
    simulated |= bool(run.trace) or plan.auto
    simulated |= plan.undecided and (run.bandwidth, run.seconds_per_sample) != (None, None)
    if reason or (plan.undecided and ((local and not simulated) or _favours(solo, plan))):
        choices.reverse()
    chosen = replace(
        _first_that_suits(choices, plan, lineup),
        costs=costs,
        channels_last=[cost.channels_last for cost in costs if for_legs],
    )
    if reason and isinstance(chosen.plan.spec, SoloSpec):
        chosen = replace(chosen, notes=[f"No batch is split, because {reason}."])
    if simulated or not local or not isinstance(chosen.plan.spec, SoloSpec):
        return chosen
    courses = at_speeds(plan.courses, [cost.sample_seconds for cost in costs])
    return replace(chosen, workload=replace(chosen.workload, courses=courses), timed_here=True)


def _against_a_split(lineup: Lineup) -> str | None:
    try:
        notes = [note for findings in lineup.findings() for note in findings.notes]
    except InputError as refusal:
        notes = [str(refusal)]
    return notes[0].partition("; ")[0].rstrip(".") if notes else None


def _first_that_suits(choices: Sequence[Spec], plan: Plan, lineup: Lineup) -> Cast:
    refusals = []
    for spec in choices:
        try:
            return _under(spec, plan, lineup)
        except InputError as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _favours(solo: SoloSpec, plan: Plan) -> bool:
    first, second = (forecast_routed(spec, plan.workload(), plan.latencies) for spec in (solo, plan.spec))
    return score(first, plan.settings.objective) <= score(second, plan.settings.objective)


def _under(spec: Spec, plan: Plan, lineup: Lineup) -> Cast:
    if isinstance(spec, SoloSpec):
        lineup.try_legs()
        return Cast(plan.under(spec), plan.workload())
    workload, notes = split_workload(plan, spec, lineup)
    if plan.auto and plan.may_pick_solo:
        try:
            lineup.try_legs()
        except InputError:
            plan = replace(plan, settings=plan.settings.model_copy(update={"solo": False}))
    return Cast(plan, workload, notes)
