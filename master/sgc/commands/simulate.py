"""`sgc simulate` replays one scheme on a simulated clock, and computes no gradients."""

from dataclasses import replace

from sgc.activity import activity
from sgc.coding.specs import parse
from sgc.commands.plan_inputs import plan_for
from sgc.config.run_config import Config
from sgc.planning import reduce_placement
from sgc.planning.plan_builder import with_a_worker_for_each_model
from sgc.planning.simulation import simulate
from sgc.planning.totals import with_totals
from sgc.planning.tuning.online import AutoTuner
from sgc.results import Simulation


def run_simulation(config: Config, *, from_flags: bool) -> Simulation:
    plan = with_a_worker_for_each_model(plan_for(config, from_flags=from_flags), config.run, quota=None)
    workload, reasons = reduce_placement.choose_route(plan.spec, plan.workload(), plan.latencies)
    tuner = AutoTuner(plan, workload, "simulated")
    with activity("Simulating the run"):
        result = simulate(plan.spec, workload, plan.latencies, tuner.observe if plan.auto else None)
    last_spec = parse(result.scheme, workers=plan.workers, models=plan.models, code=plan.settings.code)
    result = with_totals(result, plan, last_spec, workload)
    return replace(result, notes=(*plan.notes_after(result.rounds), *reasons, *tuner.switches))
