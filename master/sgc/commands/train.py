"""`sgc train`. What can be checked without torch is checked before it is imported."""

import time
from contextlib import ExitStack
from pathlib import Path

from sgc.config.settings import Config
from sgc.data.array_headers import require_whole
from sgc.estimates.budget import OverBudgetError
from sgc.fleets.choice import open_fleet, using
from sgc.planning.plans import make_plan
from sgc.reporting.progress import Display
from sgc.results import Training
from sgc.runs.folder import Fixed, RunFolder


def start_run(config: Config, display: Display, *, simulated: bool = False) -> Training:
    return sit(config, RunFolder.unused(config.run.out), None, display, simulated=simulated)


def start_if_affordable(config: Config, display: Display, *, first: bool, simulated: bool = False) -> Training | None:
    """One of several runs on one budget. Only for the first is too little money a mistake of the user's."""
    try:
        return start_run(config, display, simulated=simulated)
    except OverBudgetError:
        if first:
            raise
        return None


def sit(
    config: Config, folder: RunFolder, fixed: Fixed | None, display: Display, *, simulated: bool = False
) -> Training:
    started_at, plan = time.monotonic(), make_plan(config.run, models=config.models)
    for data in dict.fromkeys(model.data for model in config.models):
        require_whole(Path(data).expanduser())
    display.hold()
    with ExitStack() as stack:
        # First the fleet, so that local workers load torch while this process does.
        fleet = stack.enter_context(
            using(open_fleet(config.run, plan.workers, folder.scratch, display.say, display.alert))
        )
        from sgc.training.sitting import Call, run_sitting

        return run_sitting(Call(config, plan, folder, fixed, started_at, simulated), fleet, stack, display)
