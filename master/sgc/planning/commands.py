"""`simulate` and `tune`, from settings to a result."""

from dataclasses import replace

from sgc.config.settings import RunSettings
from sgc.planning.advisor import Advisor
from sgc.planning.plans import make_plan
from sgc.planning.simulation import simulate
from sgc.planning.tuning import tune
from sgc.results import Simulation, Tuning

_STEPS_TO_TUNE_ON = 10
_ROUNDS_TO_TUNE_ON = 40


def run_simulation(run: RunSettings) -> Simulation:
    plan = make_plan(run)
    advisor = Advisor(plan, plan.workload(), "simulated")
    result = simulate(plan.spec, plan.workload(), plan.latencies, advisor.observe if plan.auto else None)
    return replace(result, notes=(*plan.notes_after(result.rounds), *advisor.switches))


def run_tuning(run: RunSettings) -> Tuning:
    """With no number of jobs, each candidate runs for as long as the trace."""
    plan = make_plan(run.model_copy(update={"scheme": "auto"}))
    rounds = plan.latencies.rounds if run.trace else _ROUNDS_TO_TUNE_ON
    workload = replace(plan.workload(), jobs=run.jobs or max(rounds, _STEPS_TO_TUNE_ON * plan.models))
    result = tune(workload, plan.latencies, run.objective, fixed_workers=run.fixed_workers)
    return replace(result, notes=plan.notes_after(workload.jobs))
