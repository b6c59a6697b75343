"""Whether a sitting may begin to spend: its budget must cover the start, and a large estimate needs the user's word.

The estimate depends on the route of the answers, so that is settled here too. Then the workers are warmed.
"""

import math
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress

from sgc.coding.specs import SoloSpec
from sgc.errors import InputError
from sgc.estimates.budget import Budget, OverBudgetError, start_usd
from sgc.estimates.cost import Meter, dollars
from sgc.estimates.workload import Workload
from sgc.fleets.interface import ComputingFleet
from sgc.planning import routes
from sgc.planning.plans import Plan
from sgc.planning.simulation import loads
from sgc.runs.ledger import Ledger
from sgc.training import outlook
from sgc.training.audience import Audience
from sgc.training.cast import Cast

_STARTS_A_GAUGE = 2
"""Timing the link costs less than starting this many workers."""
_LAMBDA_PYTHONS = ("3.12", "3.13", "3.14")


def open_budget(
    plan: Plan, meter: Meter, ledger: Ledger, fleet: ComputingFleet, bytecode: Sequence[str], *, resumed: bool = False
) -> Budget:
    """A new run that cannot afford to start is refused. A resumed one gets a closed budget, and ends as it is.

    `bytecode` has the flags of the objects that only this version of Python can load.
    """
    run, workers = plan.settings, plan.busy_workers
    if fleet.name == "local":
        return Budget(meter, run.max_cost)
    meter.usage.unseen_usd += max(0.0, ledger.most_usd - dollars(meter.usage, meter.workload))
    budget = Budget(meter, run.max_cost, ledger.promise)

    def require_start() -> None:
        if needed := budget.shortfall(workers, seconds := fleet.start_seconds(meter.workload, workers)):
            budget.closed = True
            if not resumed:
                raise OverBudgetError(
                    f"--max-cost is ${run.max_cost:g}, and starting {workers} workers can cost ${needed:.2g} "
                    f"at {seconds:.0f} s each; raise it, or use fewer --workers"
                )

    require_start()
    try:
        fleet.connect(budget, ledger)
    except OverBudgetError:
        if not resumed:
            raise
        budget.closed = True
    require_same_python(fleet, bytecode)
    require_start()  # The workers' real memory and start are known only now.
    return budget


def require_same_python(fleet: ComputingFleet, bytecode: Sequence[str]) -> None:
    if bytecode and fleet.python not in (None, ours := "{}.{}".format(*sys.version_info)):
        deploy = f'run `make deploy ARGS="--parameter-overrides Runtime=python{ours}"`, ' * (ours in _LAMBDA_PYTHONS)
        raise InputError(
            f"this is Python {ours} and the workers run {fleet.python}, so they cannot load the code of {bytecode[0]}; "
            f"{deploy}use Python {fleet.python} here, or give it as FILE.py:NAME"
        )


def settle_route(plan: Plan, budget: Budget, fleet: ComputingFleet, say: Callable[[str], None]) -> None:
    """The link is timed only where a choice depends on it, and never with the money for the workers' start."""
    run, meter, workers = plan.settings, budget.meter, plan.busy_workers
    choosing = plan.auto or (run.decode == "auto" and not isinstance(plan.spec, SoloSpec))
    short = budget.shortfall(workers + _STARTS_A_GAUGE, fleet.start_seconds(meter.workload, workers))
    if choosing and not (run.bandwidth or short):
        with suppress(OverBudgetError):
            fleet.measure_link()
    meter.workload, reasons = routes.settle(plan.spec, meter.workload, plan.latencies)
    if meter.workload.through_efs:
        fleet.exchange.use_mount()
    for reason in reasons:
        say(reason)


def require_approval(cast: Cast, budget: Budget, fleet: ComputingFleet, steps_left: int, audience: Audience) -> None:
    run, meter, workers = cast.plan.settings, budget.meter, cast.plan.busy_workers
    if fleet.name == "local" or budget.closed or not steps_left:
        return
    expected = meter.workload.expected_jobs
    share_left = min(steps_left, max(1, expected - meter.usage.jobs)) / expected
    start = start_usd(meter.workload, workers, fleet.start_seconds(meter.workload, workers))
    estimate, line = outlook.before_lambda(cast.plan, meter.workload, cast.costs, share_left, start)
    audience.say(line)
    if not (run.yes or run.max_cost is not None or audience.approves(estimate)):
        raise InputError("the run was not started; give --yes to go on unasked, or --max-cost for a limit")


def warm_up(plan: Plan, workload: Workload, fleet: ComputingFleet) -> None:
    load, _ = loads(plan.spec, workload)
    fleet.warm_up(plan.busy_workers, math.ceil(load * plan.courses[0].batch_size))
