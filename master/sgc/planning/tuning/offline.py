"""This module finds each scheme's best parameters. It estimates all candidates, and then simulates the best ones."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

from sgc.coding.checks import require_sound
from sgc.coding.specs import FAMILIES, HedgedSpec, OwnSpec, SoloSpec, Spec
from sgc.errors import InputError
from sgc.estimates.latency.call_latency import Latencies
from sgc.estimates.workload import Objective, Workload
from sgc.messages import counted
from sgc.planning import reduce_placement
from sgc.planning.simulation import MAX_SIMULATED_JOBS, score
from sgc.planning.tuning.candidates import Candidates
from sgc.planning.tuning.screening import Estimate, screen
from sgc.results import Candidate, Tuning

_CALLS_PER_FAMILY = 8000
_CALLS_PER_JOB = 150
"""One scheme's finalists may simulate this many calls in all, or this many per job, whichever is more."""
_FINALISTS_OF_AN_OWN_SCHEME = 8
"""An estimate knows only a scheme's load and its straggler model, which may say little about the user's own."""
_OVERHEAD_IN_CALLS = 4
_ROUNDS_TO_SCREEN_A_LONG_RUN = 80
_SHORT_RUN_JOBS = 64
_TOO_FAR_BEHIND = 1.5
"""In a long run, a candidate whose estimate is this many times its scheme's best is not simulated."""
_TRADE_OFF_STEP = 0.7
"""Each point of the trade-off costs at most this fraction of the point before it."""

_Point = TypeVar("_Point")


def tune(
    workload: Workload,
    latencies: Latencies,
    objective: Objective,
    *,
    fixed_workers: bool = False,
    solo: bool = False,
    own: OwnSpec | None = None,
) -> Tuning:
    """Tune each scheme. Each finalist is simulated with the decoding and the store that a run would give it."""
    is_long = workload.jobs >= MAX_SIMULATED_JOBS
    rounds = _ROUNDS_TO_SCREEN_A_LONG_RUN if is_long else None

    def figure_of(estimate: Estimate) -> float:
        return estimate.seconds_per_job if objective == "time" else estimate.dollars_per_job

    code = workload.scheduler_config.code
    candidates = Candidates(code, workload.models, [own] if own else [])
    finalists: list[Spec] = []
    decodings = reduce_placement.decodings(workload)
    for decode in decodings:
        estimates = screen(replace(workload, decode=decode), latencies, candidates, rounds, fixed_workers=fixed_workers)
        estimates.sort(key=figure_of)
        for family in (*FAMILIES, own.family) if own else FAMILIES:
            ranked = [estimate for estimate in estimates if estimate.spec.family == family]
            if is_long:
                ranked = [each for each in ranked if figure_of(each) <= _TOO_FAR_BEHIND * figure_of(ranked[0])]
            finalists += _finalists(ranked, family, workload.jobs, len(decodings))
        finalists += [
            each.spec for each in _frontier(estimates, lambda each: (each.seconds_per_job, each.dollars_per_job))
        ]
    if own and not any(spec.family == own.family for spec in finalists):
        reasons = (reason for spec, reason in candidates.left_out.items() if spec.family == own.family)
        raise InputError(f"no setting of {own.family} can run: {next(reasons, 'a range is empty')}")
    for spec in dict.fromkeys(finalists):
        require_sound(spec, code)
    if is_long:
        finalists = _best_in_a_short_run(finalists, workload, latencies, objective)
    if solo:
        finalists.append(SoloSpec(workload.workers))
    measured = {spec: reduce_placement.measure_routed(spec, workload, latencies) for spec in dict.fromkeys(finalists)}
    best: dict[str, Candidate] = {}
    for spec in sorted(measured, key=lambda spec: score(measured[spec], objective)):
        best.setdefault(spec.family, measured[spec])
    return Tuning(
        objective=objective,
        workers=workload.workers,
        jobs=workload.expected_steps,
        searched=len(estimates) + solo,
        candidates=list(best.values()),
        trade_off=_frontier(measured.values(), lambda each: score(each, "time")),
        notes=notes_on(candidates),
    )


def notes_on(candidates: Candidates) -> tuple[str, ...]:
    reasons = list(candidates.left_out.values())
    return (f"The search left out {counted(len(reasons), 'setting')}. The first: {reasons[0]}.",) if reasons else ()


def _finalists(of_family: list[Estimate], family: str, jobs: int, sharers: int) -> list[Spec]:
    """Return the best few candidates, or all of them in a small case.

    `sharers` ways of decoding share the allowed work.
    """
    # Settings that differ only in their quantile run alike, so each shape's best goes before any second.
    best_of_shape = {_shape(estimate.spec): estimate for estimate in reversed(of_family)}
    of_family = sorted(of_family, key=lambda estimate: best_of_shape[_shape(estimate.spec)] is not estimate)
    spent = itertools.accumulate(estimate.calls_per_job + _OVERHEAD_IN_CALLS for estimate in of_family)
    budget = max(_CALLS_PER_FAMILY / jobs, _CALLS_PER_JOB * _shares_of(family)) / sharers
    least = 1 if family in FAMILIES else _FINALISTS_OF_AN_OWN_SCHEME
    return [estimate.spec for estimate in of_family[: max(least, sum(total <= budget for total in spent))]]


def _best_in_a_short_run(
    specs: Iterable[Spec], workload: Workload, latencies: Latencies, objective: Objective
) -> list[Spec]:
    """Keep each scheme's best, and the points of the trade-off. Only these are simulated at length."""
    guesses = {
        spec: reduce_placement.forecast_routed(spec, workload, latencies, _SHORT_RUN_JOBS)
        for spec in dict.fromkeys(specs)
    }
    ranked = sorted(guesses, key=lambda spec: score(guesses[spec], objective))
    kept = []
    for family in dict.fromkeys([*FAMILIES, *(spec.family for spec in ranked)]):
        kept += [spec for spec in ranked if spec.family == family][: _shares_of(family)]
    return kept + _frontier(guesses, lambda spec: score(guesses[spec], "time"))


def _shares_of(family: str) -> int:
    """`hedged` gets more simulations, because it usually wins and its estimate is roughest near its best."""
    return 3 if family == "hedged" else 1


def _shape(spec: Spec) -> object:
    if isinstance(spec, HedgedSpec):
        return (spec.shards, spec.copies)
    return spec


def _frontier(points: Iterable[_Point], seconds_and_cost: Callable[[_Point], tuple[float, float]]) -> list[_Point]:
    kept: list[_Point] = []
    for point in sorted(points, key=seconds_and_cost):
        if not kept or seconds_and_cost(point)[1] < _TRADE_OFF_STEP * seconds_and_cost(kept[-1])[1]:
            kept.append(point)
    return kept
