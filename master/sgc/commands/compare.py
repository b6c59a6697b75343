"""`sgc compare` is the paper's main experiment: it trains under each scheme, several times."""

import statistics
from collections.abc import Sequence
from pathlib import Path

from sgc.coding.specs import FAMILIES
from sgc.commands.train import start_if_affordable
from sgc.config.run_config import Config
from sgc.errors import InputError, RunError
from sgc.messages import Setting
from sgc.planning.plan_builder import make_plan
from sgc.reporting.console import ConsoleReporter
from sgc.results import ComparedScheme, Comparison, Spread, Training
from sgc.runs.folder import COMPARISON, RunFolder, write_result


def compare(config: Config, schemes: Sequence[str], repeats: int, reporter: ConsoleReporter) -> Comparison:
    """Repeat r of every scheme has the seed plus r. Schemes take turns, so that a drifting fleet favours none.

    On the local fleet all are on the simulated clock, `solo` too, or their times could not be compared.
    """
    if config.run.detach:
        raise InputError("sgc compare waits for each of its runs, so it cannot use detach", remedy="leave it out")
    if not schemes:
        schemes = [family for family in FAMILIES if len(config.models) > 1 or not family.endswith("sgc")]
        if make_plan(config.run).may_pick_solo:
            schemes.append("solo")
    if config.run.batch_size is None:  # Otherwise, each scheme would choose its own default sizes.
        config = config.with_run(batch_size=make_plan(config.run).settings.batch_size)
    plans = [make_plan(config.with_run(scheme=scheme).run) for scheme in schemes]
    folder = RunFolder.unused(config.run.out).path
    budget = config.run.max_cost
    runs: list[list[Training]] = [[] for _ in schemes]
    for repeat in range(repeats):
        for index, (scheme, plan) in enumerate(zip(schemes, plans, strict=True)):
            out = folder / f"{index + 1}-{'auto' if plan.auto else plan.spec.family}-{repeat + 1}"
            reporter.say(f"Run {repeat * len(schemes) + index + 1} of {repeats * len(schemes)}")
            run_config = config.with_run(scheme=scheme, seed=config.run.seed + repeat, out=str(out), max_cost=budget)
            run = start_if_affordable(run_config, reporter, simulated=True, first=not runs[0])
            if run is None or run.stopped:
                raise RunError(
                    "the comparison would pass " + Setting("max_cost"), remedy=f"its runs so far are in {folder}"
                )
            if budget is not None:
                budget = max(0.0, budget - run.cost_usd)
            runs[index].append(run)
    first = runs[0][0]
    result = Comparison(
        out=str(folder),
        jobs=first.jobs,
        repeats=repeats,
        clock=first.clock,
        schemes=[_row("auto" if plan.auto else run[0].scheme, run) for plan, run in zip(plans, runs, strict=True)],
        notes=plans[0].notes_after(first.jobs) if first.clock == "simulated" else (),
    )
    write_result(folder / COMPARISON, result)
    return result


def _row(scheme: str, runs: Sequence[Training]) -> ComparedScheme:
    def spread(field: str) -> Spread:
        values = [getattr(run, field) for run in runs]
        deviation = statistics.stdev(values) if len(values) > 1 else 0.0
        return Spread(mean=statistics.fmean(values), deviation=deviation)

    return ComparedScheme(
        scheme=scheme,
        load=statistics.fmean(run.load for run in runs),
        seconds=spread("seconds"),
        cost_usd=spread("cost_usd"),
        decode_seconds=spread("decode_seconds"),
        runs=[Path(run.out).name for run in runs],
    )
