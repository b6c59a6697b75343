"""Whether a sitting may begin to spend: its budget must cover the start, and a large estimate needs the user's word."""

from sgc.errors import InputError
from sgc.estimates.budget import Budget, OverBudgetError, start_usd
from sgc.estimates.cost import Meter, dollars
from sgc.fleets.computing import ComputingFleet
from sgc.runs.ledger import Ledger
from sgc.training import outlook
from sgc.training.archive import Archive
from sgc.training.audience import Audience
from sgc.training.casting import Cast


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
    if (left := archive.steps_left(meter.workload.courses)) and not budget.closed:
        expected = meter.workload.expected_jobs
        share_left = min(left, max(1, expected - meter.usage.jobs)) / expected
        start = start_usd(meter.workload, workers, fleet.start_seconds(meter.workload, workers))
        estimate, line = outlook.before_lambda(cast.plan, meter.workload, cast.costs, share_left, start)
        audience.say(line)
        if not (run.yes or run.max_cost is not None or audience.approves(estimate)):
            raise InputError("the run was not started; give --yes to go on unasked, or --max-cost for a limit")
    return budget
