"""Decides where the workers run, and says why."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from sgc.config.settings import RunSettings
from sgc.errors import InputError, SgcError
from sgc.fleets.computing import ComputingFleet
from sgc.fleets.local import LocalFleet, cores
from sgc.planning.plans import Plan, make_plan

if TYPE_CHECKING:
    from sgc.fleets.aws.deployment import Deployment

Say = Callable[[str], None]


def find_deployment(run: RunSettings) -> tuple["Deployment | None", str]:
    """The Lambda function to use, or None for the local fleet, and the reason."""
    run.check_fleet()
    if run.fleet == "local":
        return None, "as asked"
    asked = run.fleet == "lambda" or bool(run.function or run.stack)
    if run.trace and not asked:
        return None, "because --trace gives the latencies"
    from sgc.fleets.aws import deployment

    try:
        found = deployment.find(run, deployment.open_session(instance_role=asked))
    except SgcError as error:
        if asked:
            raise
        return None, f"because {error}"
    return found, "as asked" if asked else f"because the stack {found.stack} exists"


def open_fleet(run: RunSettings, plan: Plan, scratch: Path, say: Say) -> tuple[ComputingFleet, Plan]:
    """The plan shrinks if the account allows fewer workers than its default."""
    found, why = find_deployment(run)
    if found is None:
        processes = min(cores(), plan.workers)
        say(f"Fleet: local ({processes} processes, simulated clock), {why}.")
        return LocalFleet(scratch, run.wire, plan.latencies, processes), plan
    from sgc.fleets.aws.fleet import LambdaFleet

    say(f"Fleet: lambda ({found.function} in {found.region}), {why}.")
    if found.dashboard_url:
        say(f"Dashboard: {found.dashboard_url}")
    quota = found.concurrency()
    if quota is None:
        say("The account's concurrency limit could not be read, so it was not checked.")
    elif quota < plan.workers and run.workers is None:
        say(f"The account allows {quota} calls at once, so that is the number of workers.")
        plan = make_plan(run.model_copy(update={"workers": max(1, quota)}))
    elif quota < plan.spec.workers:
        raise InputError(
            f"--workers is {plan.workers} and the account allows {quota} calls at once; "
            "lower it, or raise Lambda's 'Concurrent executions' in Service Quotas"
        )
    return LambdaFleet(found, run.wire, run.call_timeout, say), plan
