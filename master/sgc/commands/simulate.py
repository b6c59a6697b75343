"""`sgc simulate`: one scheme, replayed with no gradients."""

from dataclasses import replace

from sgc.commands.subjects import plan_for
from sgc.config.settings import Config
from sgc.planning import routes
from sgc.planning.advisor import Advisor
from sgc.planning.simulation import simulate
from sgc.results import Simulation


def run_simulation(config: Config, *, from_flags: bool) -> Simulation:
    plan = plan_for(config, from_flags=from_flags)
    workload, reasons = routes.settle(plan.spec, plan.workload(), plan.latencies)
    advisor = Advisor(plan, workload, "simulated")
    result = simulate(plan.spec, workload, plan.latencies, advisor.observe if plan.auto else None)
    return replace(result, notes=(*plan.notes_after(result.rounds), *reasons, *advisor.switches))
