"""These functions divide rows so that each group of them stays on one side. `groups` numbers each row's group."""

import heapq

import numpy as np

from sgc.data.dataset import Array
from sgc.data.splits import Rows


def joined_groups(first: Rows, second: Rows) -> Rows:
    """Return groups in which two rows are together if either numbering has them together."""
    groups = np.arange(len(first))
    while True:
        before = groups
        for numbers in (first, second):
            smallest = np.full(numbers.max() + 1, len(groups))
            np.minimum.at(smallest, numbers, groups)
            groups = smallest[numbers]
        groups = groups[groups]
        if np.array_equal(groups, before):
            return np.asarray(np.unique(groups, return_inverse=True)[1])


def hold_out_groups(groups: Rows, share: float, seed: int, strata: Array | None) -> Array:
    """Return whether each row is held out. Each class gives about the same share. There must be two groups or more."""
    sizes = np.bincount(groups)
    classes = _class_of_each_group(groups, strata)
    order = np.random.default_rng([seed, 4]).permutation(len(sizes))
    order = order[np.argsort(classes[order], kind="stable")]
    is_held_out = np.zeros(len(sizes), bool)
    rows_due = 0.0
    for members in np.split(order, np.flatnonzero(np.diff(classes[order])) + 1):
        rows_due += share * sizes[members].sum()
        for group, size in zip(members[:-1].tolist(), sizes[members].tolist(), strict=False):  # Training keeps one.
            if size <= 2 * rows_due:
                is_held_out[group] = True
                rows_due -= size
    if not is_held_out.any():
        is_held_out[order[sizes[order].argmin()]] = True
    return np.asarray(is_held_out[groups])


def assign_folds(groups: Rows, folds: int, seed: int, strata: Array | None) -> Rows:
    """Return each row's fold. There must be at least as many groups as folds.

    Class by class, and largest first, each group goes to the fold that has the fewest rows of its class.
    """
    sizes = np.bincount(groups)
    classes = _class_of_each_group(groups, strata)
    order = np.random.default_rng([seed, 6]).permutation(len(sizes))
    order = order[np.lexsort((-sizes[order], classes[order]))]
    fold_of_group = np.zeros(len(sizes), np.int64)
    totals = [0] * folds
    for members in np.split(order, np.flatnonzero(np.diff(classes[order])) + 1):
        loads = sorted((0, total, fold) for fold, total in enumerate(totals))
        for group, size in zip(members.tolist(), sizes[members].tolist(), strict=True):
            of_class, _, fold = loads[0]
            fold_of_group[group] = fold
            totals[fold] += size
            heapq.heapreplace(loads, (of_class + size, totals[fold], fold))
    return np.asarray(fold_of_group[groups])


def _class_of_each_group(groups: Rows, strata: Array | None) -> Rows:
    """A group counts for the class of which it holds the largest share, so that rare classes are spread out."""
    classes = np.zeros(groups.max() + 1, np.int64)
    if strata is None:
        return classes
    _, codes, sizes = np.unique(strata, return_inverse=True, return_counts=True)
    pairs, counts = np.unique(groups * len(sizes) + codes, return_counts=True)
    pair_groups, pair_classes = np.divmod(pairs, len(sizes))
    order = np.lexsort((counts / sizes[pair_classes], pair_groups))
    is_largest = np.append(np.diff(pair_groups[order]) > 0, True)
    classes[:] = pair_classes[order][is_largest]
    return classes
