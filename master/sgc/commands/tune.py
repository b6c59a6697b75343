"""`sgc tune` finds the best parameters of each scheme."""

from dataclasses import replace

from sgc.activity import activity
from sgc.commands.plan_inputs import plan_for
from sgc.config.run_config import Config
from sgc.planning.tuning.offline import tune
from sgc.results import Tuning

_STEPS_TO_TUNE_ON = 10
_ROUNDS_TO_TUNE_ON = 40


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
    with activity("Simulating the schemes"):
        result = tune(workload, plan.latencies, run.objective, fixed_workers=run.fixed_workers, solo=plan.may_pick_solo)
    return replace(result, notes=plan.notes_after(workload.jobs))
