"""Whether a sitting may begin to spend: its budget must cover the start, and a large estimate needs the user's word.

The estimate depends on the route of the answers, so that is settled here too.
"""

from contextlib import suppress

from sgc.coding.specs import SoloSpec
from sgc.errors import InputError
from sgc.estimates.budget import Budget, OverBudgetError, start_usd
from sgc.estimates.cost import Meter, dollars
from sgc.fleets.computing import ComputingFleet
from sgc.planning import routes
from sgc.runs.ledger import Ledger
from sgc.training import outlook
from sgc.training.archive import Archive
from sgc.training.audience import Audience
from sgc.training.casting import Cast

_STARTS_A_GAUGE = 2
"""Timing the link costs less than starting this many workers."""


def admit(
    cast: Cast,
    meter: Meter,
    archive: Archive,
    ledger: Ledger,
    fleet: ComputingFleet,
    audience: Audience,
    *,
    resumed: bool,
) -> Budget:
    """A new run that cannot afford to start is refused. A resumed one gets a closed budget, and ends as it is."""
    run, workers = cast.plan.settings, cast.plan.busy_workers
    if fleet.name == "local":
        _settle_route(cast, meter, fleet, audience)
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
    require_start()  # The workers' real memory and start are known only now.
    audience.release()
    left = archive.steps_left(meter.workload.courses)
    choosing = cast.plan.auto or (run.decode == "auto" and not isinstance(cast.plan.spec, SoloSpec))
    # The link is timed only where a choice depends on it, and never with the money for the workers' start.
    short = budget.shortfall(workers + _STARTS_A_GAUGE, fleet.start_seconds(meter.workload, workers))
    if left and choosing and not (run.bandwidth or short):
        with suppress(OverBudgetError):
            fleet.measure_link()
    _settle_route(cast, meter, fleet, audience)
    if left and not budget.closed:
        expected = meter.workload.expected_jobs
        share_left = min(left, max(1, expected - meter.usage.jobs)) / expected
        start = start_usd(meter.workload, workers, fleet.start_seconds(meter.workload, workers))
        estimate, line = outlook.before_lambda(cast.plan, meter.workload, cast.costs, share_left, start)
        audience.say(line)
        if not (run.yes or run.max_cost is not None or audience.approves(estimate)):
            raise InputError("the run was not started; give --yes to go on unasked, or --max-cost for a limit")
    return budget


def _settle_route(cast: Cast, meter: Meter, fleet: ComputingFleet, audience: Audience) -> None:
    meter.workload, reasons = routes.settle(cast.plan.spec, meter.workload, cast.plan.latencies)
    if meter.workload.through_efs:
        fleet.exchange.use_mount()
    for reason in reasons:
        audience.say(reason)
