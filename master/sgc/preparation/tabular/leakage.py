"""This module detects target leakage: a column that reveals the target."""

import numpy as np

from sgc.data.dataset import Array
from sgc.preparation.labels import roughness

_MOST_ROWS = 50_000
_FEWEST_CHANGES = 10
_OF_CLASSES = 0.02
_MOST_ROUGHNESS = 0.004
"""For a regression, a column leaks if sorting by it leaves at most this fraction of the target's roughness."""
_ROWS_PER_CATEGORY = 4


def sample_rows(count: int) -> Array:
    """Return the rows to look at, in a random order."""
    return np.random.default_rng(0).permutation(count)[:_MOST_ROWS]


def leaks_target(values: Array, target: Array, *, categories: bool, classes: bool) -> bool:
    """Return whether neighbouring rows have about the same target when sorted by the column.

    Missing values sort together.
    """
    rows = len(target)
    _, codes, sizes = np.unique(target, return_inverse=True, return_counts=True)
    ranks: Array = codes if classes else (np.cumsum(sizes) - sizes / 2)[codes]
    if categories:
        _, groups, counts = np.unique(values, return_inverse=True, return_counts=True)
        if rows < _ROWS_PER_CATEGORY * len(counts):
            return False
        values = (np.bincount(groups, ranks) / counts)[groups]
    ranks = ranks[np.argsort(values, kind="stable")]
    by_chance = rows - (sizes**2).sum() / rows
    if by_chance < _FEWEST_CHANGES:
        return False
    if classes:
        return bool(np.count_nonzero(np.diff(ranks)) - (len(sizes) - 1) <= _OF_CLASSES * (by_chance - len(sizes)))
    return roughness(ranks) < _MOST_ROUGHNESS + 6 / rows**2
