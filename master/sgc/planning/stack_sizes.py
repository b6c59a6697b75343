"""This module divides models into stacks. Larger stacks compute less in all, but leave more workers idle.

Its seconds are counted from a model's operations, and are never timed. So one command always gives the same sizes.
"""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

from sgc.estimates.workload import Objective
from sgc.scheduling.config import StackCost
from sgc_worker.wire.protocol import FEWEST_STACKED

_START_SECONDS = 10.0
"""A run takes about this long before its first step, whatever its stacks are."""
_AS_FAST = 1.1
LEAST_SAVED_SHARE = 0.1
"""The counts are rough, so a stack must promise to save this share of its models' time."""


class Group(NamedTuple):
    """The models of a group can share a stack. Each is given with the seconds that it would train for alone."""

    seconds: dict[int, float]
    cost: StackCost
    largest_stack: int

    def divided(self, size: int) -> list[list[int]]:
        """Return stacks of at most this size. A model that they would not speed up stands alone.

        Neighbours go to different stacks. They have similar settings, so halving would stop them together.
        """
        models = list(self.seconds)
        count = math.ceil(len(models) / min(size, self.largest_stack))
        stacks = []
        for stack in (models[first::count] for first in range(count)):
            if self.seconds_of(stack) <= (1 - LEAST_SAVED_SHARE) * sum(self.seconds[model] for model in stack):
                stacks.append(stack)
            else:
                stacks += [[model] for model in stack]
        return stacks

    def seconds_of(self, stack: Sequence[int]) -> float:
        """A stack gets narrower whenever one of its models ends."""
        lengths = sorted(self.seconds[model] for model in stack)
        if len(lengths) < FEWEST_STACKED:
            return sum(lengths)
        stretches = (later - earlier for earlier, later in zip([0.0, *lengths], lengths, strict=False))
        return sum(seconds * self.cost.in_single_steps(len(lengths) - ended) for ended, seconds in enumerate(stretches))


def best_size(groups: Sequence[Group], other_seconds: Sequence[float], workers: int, objective: Objective) -> int:
    """Return the size that computes least. For the objective `time`, it must be nearly as fast as the fastest.

    `other_seconds` belong to the models that are in no group.
    """
    sizes = range(1, max(group.largest_stack for group in groups) + 1)
    calls = {size: [group.seconds_of(stack) for group in groups for stack in group.divided(size)] for size in sizes}
    allowed = list(sizes)
    if objective == "time":
        ends = {size: _START_SECONDS + _last_end([*calls[size], *other_seconds], workers) for size in sizes}
        allowed = [size for size in sizes if ends[size] <= _AS_FAST * min(ends.values())]
    return min(allowed, key=lambda size: round(sum(calls[size]), 6))


def _last_end(seconds: Sequence[float], workers: int) -> float:
    """Give the longest work first, each to the worker that is free first, and return when all of it is done."""
    ends = [0.0] * min(workers, len(seconds))
    for each in sorted(seconds, reverse=True):
        heapq.heapreplace(ends, ends[0] + each)
    return max(ends)
