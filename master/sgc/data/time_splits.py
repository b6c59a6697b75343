"""These functions divide rows by time, so that a model is validated on rows that are later than all it trained on."""

import numpy as np

from sgc.data.dataset import Array
from sgc.data.splits import Rows

_VALIDATED_GROUPS = 3
"""Of the groups that have rows on both sides of a cut, one in this many goes to validation."""


def cuts(times: Array, shares: list[float]) -> list[float]:
    """Return, for each share, the time before which about that share of the rows lies.

    Rows of one time are never parted. There must be more distinct times than shares.
    """
    distinct, counts = np.unique(times, return_counts=True)
    before = (np.cumsum(counts) - counts) / len(times)
    places = [0]
    for later_cuts, share in zip(reversed(range(len(shares))), shares, strict=True):
        nearest = int(np.abs(before - share).argmin())
        places.append(min(max(nearest, places[-1] + 1), len(distinct) - 1 - later_cuts))
    return [distinct[place] for place in places[1:]]


def split_by_time(times: Array, start: float, stop: float, groups: Rows | None, seed: int) -> tuple[Rows, Rows]:
    """Return the rows before `start`, and those from there until `stop`.

    A group with rows on both sides keeps those of one side, and its other rows are left out.
    """
    trains = times < start
    validates = ~trains & (times < stop)
    if groups is not None:
        on_both_sides = np.random.default_rng([seed, 7]).permutation(np.intersect1d(groups[trains], groups[validates]))
        validated = on_both_sides[::_VALIDATED_GROUPS]
        trains &= ~np.isin(groups, validated)
        validates &= ~np.isin(groups, groups[trains])
    return np.flatnonzero(trains), np.flatnonzero(validates)
