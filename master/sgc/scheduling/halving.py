"""Successive halving (Jamieson and Talwalkar, 2016) places the rungs, and decides which trials pass each one.

A rung is decided once every model that can reach it has reached it. So the outcome depends only on the scores.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean

from sgc.scheduling.unit import Unit
from sgc_worker.train.progress import WORST_RANK, Rank

Contest = tuple[int, int]
"""A contest is a wave and a comparison group. Its trials compete with each other."""
TrialRank = tuple[float, ...]
"""Less is better."""


def place_rungs(steps: int, trials: int, factor: float) -> tuple[int, ...]:
    """Between F and F squared trials pass the last rung, because an early score predicts the winner only roughly."""
    count = max(1, math.floor(math.log(trials, factor) + 1e-9) - 1)
    return tuple(max(1, round(steps / factor**power)) for power in range(count, 0, -1))


def decide_for(units: Iterable[Unit], factor: float) -> tuple[dict[Contest, int], set[Unit]]:
    """Return how many rungs of each contest are decided, and the units of the trials that lost at them."""
    decided = {}
    losers: set[Unit] = set()
    for contest, trials in trials_by_contest(units).items():
        standings = list(map(_standing, trials))
        decided[contest], lost = decide([ranks for ranks, _ in standings], [reach for _, reach in standings], factor)
        losers.update(unit for trial in lost for unit in trials[trial])
    return decided, losers


def trials_by_contest(units: Iterable[Unit]) -> dict[Contest, list[list[Unit]]]:
    """Return the units of each trial of each contest."""
    contests = defaultdict[Contest, defaultdict[int, list[Unit]]](lambda: defaultdict(list))
    for unit in units:
        contests[unit.plan.contest][unit.index if unit.plan.trial is None else unit.plan.trial].append(unit)
    return {contest: list(trials.values()) for contest, trials in contests.items()}


def _standing(units: Sequence[Unit]) -> tuple[list[TrialRank], int]:
    """Return a trial's mean rank at each rung where that is known, and how many rungs any of its models can reach.

    A model that has failed has no score from then on.
    """
    reach = 0
    ranks = []
    for unit in units:
        plan = unit.plan
        rungs = plan.eval_schedule.rungs
        known = unit.progress.ranks_at_rungs(plan.eval_schedule)
        own_reach = len(unit.progress.ranks) if unit.progress.stopped else sum(rung <= plan.steps for rung in rungs)
        if len(known) >= own_reach:
            known += (WORST_RANK,) * (len(rungs) - len(known))
        reach = max(reach, own_reach)
        ranks.append(known)
    loss_breaks_ties = units[0].plan.loss_breaks_ties
    return [_mean(each, loss_breaks_ties=loss_breaks_ties) for each in zip(*ranks, strict=False)], reach


def _mean(ranks: Sequence[Rank], *, loss_breaks_ties: bool) -> TrialRank:
    """A trial that lacks more scores is worse. The means decide only between trials that lack the same ones."""
    lacking = [position for position, rank in enumerate(ranks) if rank == WORST_RANK]
    score, loss = map(fmean, zip(*([rank for rank in ranks if rank != WORST_RANK] or [WORST_RANK]), strict=True))
    return len(lacking), *lacking, score, loss if loss_breaks_ties else 0.0


def decide(ranks: Sequence[Sequence[TrialRank]], reaches: Sequence[int], factor: float) -> tuple[int, set[int]]:
    """Return how many rungs are decided, and which trials lost at them.

    `reaches` says how many rungs each trial can reach.
    """
    losers: set[int] = set()
    rung = 0
    while contenders := [trial for trial, most in enumerate(reaches) if most > rung and trial not in losers]:
        if any(len(ranks[trial]) <= rung for trial in contenders):
            break
        contenders.sort(key=lambda trial: ranks[trial][rung])
        rung += 1
        losers.update(contenders[math.ceil(len(ranks) / factor**rung - 1e-9) :])
    return rung, losers
