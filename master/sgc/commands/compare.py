"""`sgc compare` is the paper's main experiment: it trains under each scheme, several times."""

import re
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

from sgc.coding.codes import CodeName
from sgc.coding.spec_text import own_name
from sgc.coding.specs import FAMILIES, OwnSpec, RoundSpec
from sgc.commands.train import start_if_affordable
from sgc.config.handles import is_user_code
from sgc.config.run_config import Config
from sgc.errors import InputError, RunError
from sgc.messages import Setting
from sgc.planning.plan import Plan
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
    if config.run.batch_size is None:  # Otherwise, each scheme would choose its own default sizes.
        config = config.with_run(batch_size=_plan(config, scheme="uncoded").settings.batch_size)
    plans = _plans(config, schemes)
    folder = RunFolder.unused(config.run.out).path
    runs = train_each(config, plans, repeats, folder, reporter)
    first = runs[0][0]
    result = Comparison(
        out=str(folder),
        jobs=first.jobs,
        repeats=repeats,
        clock=first.clock,
        schemes=[
            _row(plan, run, names_code=is_user_code(config.run.code)) for plan, run in zip(plans, runs, strict=True)
        ],
        notes=plans[0].notes_after(first.jobs) if first.clock == "simulated" else (),
    )
    write_result(folder / COMPARISON, result)
    return result


def train_each(
    config: Config, plans: Sequence[Plan], repeats: int, folder: Path, reporter: ConsoleReporter
) -> list[list[Training]]:
    """Train under the scheme and the code of each plan. Return each plan's runs."""
    budget = config.run.max_cost
    runs: list[list[Training]] = [[] for _ in plans]
    for repeat in range(repeats):
        for index, plan in enumerate(plans):
            out = folder / f"{index + 1}-{_name_of(plan)}-{repeat + 1}"
            reporter.say(f"Run {repeat * len(plans) + index + 1} of {repeats * len(plans)}")
            run_config = config.with_run(
                scheme=plan.settings.scheme,
                code=plan.settings.code,
                seed=config.run.seed + repeat,
                out=str(out),
                max_cost=budget,
            )
            run = start_if_affordable(run_config, reporter, simulated=True, first=not runs[0])
            if run is None or run.stopped:
                raise RunError(
                    "the comparison would pass " + Setting("max_cost"), remedy=f"its runs so far are in {folder}"
                )
            if budget is not None:
                budget = max(0.0, budget - run.cost_usd)
            runs[index].append(run)
    return runs


def _plans(config: Config, schemes: Sequence[str]) -> list[Plan]:
    """The user's own schemes join the built-in ones, and the user's own code is set beside the built-in codes."""
    if all(map(own_name, schemes)):
        built_in = [family for family in FAMILIES if len(config.models) > 1 or not family.endswith("sgc")]
        if _plan(config, scheme="uncoded").may_pick_solo:
            built_in.append("solo")
        schemes = [*built_in, *schemes]
    plans = []
    for scheme in schemes:
        plan = _plan(config, scheme=scheme)
        if is_user_code(config.run.code) and _uses_its_code(plan):
            plans += [_plan(config, scheme=scheme, code=code) for code in get_args(CodeName)]
        plans.append(plan)
    return plans


def _plan(config: Config, **changes: str) -> Plan:
    return make_plan(config.with_run(**changes).run, objects=config.objects)


def _uses_its_code(plan: Plan) -> bool:
    if not isinstance(plan.spec, RoundSpec | OwnSpec):
        return plan.auto
    return plan.auto or any(layer.code.max_stragglers for layer in plan.spec.build(plan.code).layers)


def _name_of(plan: Plan) -> str:
    """The user's text is no part of a path, apart from the name of a class."""
    return "auto" if plan.auto else re.sub(r"[^\w-]", "", plan.spec.family.rpartition(":")[2])


def _row(plan: Plan, runs: Sequence[Training], *, names_code: bool) -> ComparedScheme:
    def spread(field: str) -> Spread:
        values = [getattr(run, field) for run in runs]
        deviation = statistics.stdev(values) if len(values) > 1 else 0.0
        return Spread(mean=statistics.fmean(values), deviation=deviation)

    return ComparedScheme(
        scheme="auto" if plan.auto else runs[0].scheme,
        code=str(plan.code) if names_code and _uses_its_code(plan) else None,
        load=statistics.fmean(run.load for run in runs),
        seconds=spread("seconds"),
        cost_usd=spread("cost_usd"),
        decode_seconds=spread("decode_seconds"),
        runs=[Path(run.out).name for run in runs],
    )
