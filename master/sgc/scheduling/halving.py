"""Successive halving (Jamieson and Talwalkar, 2016) places the rungs, and decides which trials pass each one.

A rung is decided once every model that can reach it has reached it. So the outcome depends only on the scores.
"""

import math
from collections import defaultdict
from collections.abc import Container, Sequence
from statistics import fmean

from sgc.scheduling.config import ModelPlan
from sgc_worker.train.progress import WORST_RANK, Progress, Rank


def place_rungs(steps: int, trials: int, factor: float) -> tuple[int, ...]:
    """Between F and F squared trials pass the last rung, because an early score predicts the winner only roughly."""
    count = max(1, math.floor(math.log(trials, factor) + 1e-9) - 1)
    return tuple(max(1, round(steps / factor**power)) for power in range(count, 0, -1))


def decide_for_plans(
    progress: Sequence[Progress], model_plans: Sequence[ModelPlan], stopped: Container[int], factor: float
) -> tuple[dict[int, int], set[int]]:
    """Return how many rungs of each wave are decided, and the models of the trials that lost at them."""
    decided = {}
    losers: set[int] = set()
    for wave, trials in trials_by_wave(model_plans).items():
        standings = [_standing(models, progress, model_plans, stopped) for models in trials]
        decided[wave], lost = decide([ranks for ranks, _ in standings], [reach for _, reach in standings], factor)
        losers.update(model for trial in lost for model in trials[trial])
    return decided, losers


def trials_by_wave(model_plans: Sequence[ModelPlan]) -> dict[int, list[list[int]]]:
    """Return the models of each trial of each wave."""
    waves = defaultdict[int, defaultdict[int, list[int]]](lambda: defaultdict(list))
    for model, model_plan in enumerate(model_plans):
        waves[model_plan.wave][model if model_plan.trial is None else model_plan.trial].append(model)
    return {wave: list(trials.values()) for wave, trials in waves.items()}


def _standing(
    models: Sequence[int], progress: Sequence[Progress], model_plans: Sequence[ModelPlan], stopped: Container[int]
) -> tuple[list[Rank], int]:
    """Return a trial's mean rank at each rung where that is known, and how many rungs any of its models can reach.

    A model that has failed gives its trial the worst rank from then on.
    """
    reach = 0
    ranks = []
    for model in models:
        plan = model_plans[model]
        rungs = plan.eval_schedule.rungs
        known = progress[model].ranks_at_rungs(plan.eval_schedule)
        own_reach = len(progress[model].ranks) if model in stopped else sum(rung <= plan.steps for rung in rungs)
        if len(known) >= own_reach:
            known += (WORST_RANK,) * (len(rungs) - len(known))
        reach = max(reach, own_reach)
        ranks.append(known)
    means = [(fmean(rank[0] for rank in each), fmean(rank[1] for rank in each)) for each in zip(*ranks, strict=False)]
    return means, reach


def decide(ranks: Sequence[Sequence[Rank]], reaches: Sequence[int], factor: float) -> tuple[int, set[int]]:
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
