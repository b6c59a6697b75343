"""A `Split` says which samples a model trains on, and which it is validated on."""

import functools
import heapq
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sgc.data.dataset import Array, Samples, digest
from sgc.errors import InputError
from sgc.messages import Setting

DEFAULT_VALIDATION = 0.1

Rows = NDArray[np.int64]
_VALIDATED_GROUPS = 3
"""Of the groups that have rows on both sides of a cut, one in this many goes to validation."""


@dataclass(frozen=True)
class Split:
    """Workers get all of `train`, and are told the rows of each batch. So a split copies nothing."""

    train: Samples
    train_rows: Rows
    validation: Samples
    validation_rows: Rows
    given_targets: Array | None = None
    """If the targets of `validation` are standardised, the user's metric gets these in their place."""

    @classmethod
    def from_arrays(cls, arrays: list[tuple[str, Array]]) -> "Split":
        """Rebuild a split from its `arrays`, without computing their digests again."""
        parts: list[Any] = []
        for inputs, targets, rows in (arrays[:3], arrays[3:6]):
            samples = Samples(inputs[1], targets[1])
            vars(samples)["digests"] = (inputs[0], targets[0])
            parts += [samples, rows[1]]
        split = cls(*parts, *(array for _, array in arrays[6:]))
        vars(split)["arrays"] = arrays
        return split

    @functools.cached_property
    def arrays(self) -> list[tuple[str, Array]]:
        """Return the inputs, targets and rows for training, and then those for validation, each with its digest.

        Any `given_targets` come last.
        """
        arrays = [
            pair
            for samples, rows in ((self.train, self.train_rows), (self.validation, self.validation_rows))
            for pair in zip((*samples.digests, digest(rows)), (samples.inputs, samples.targets, rows), strict=True)
        ]
        if self.given_targets is not None:
            arrays.append((digest(self.given_targets), self.given_targets))
        return arrays


def hold_out(count: int, validation: float | None, seed: int, strata: Array | None = None) -> tuple[Rows, Rows]:
    """Return the training rows and the validation rows. With `strata`, each class gives the same share."""
    share = DEFAULT_VALIDATION if validation is None else validation
    validation_count = max(1, round(share * count)) if share else 0
    if validation_count >= count:
        raise InputError(
            Setting("validation", share) + f" leaves none of the {count} samples to train on",
            remedy="lower it, or use 0",
        )
    order = np.random.default_rng([seed, 4]).permutation(count)
    chosen = np.arange(count) < validation_count
    if strata is not None and validation_count:
        order = order[np.argsort(strata[order], kind="stable")]
        _, starts, sizes = np.unique(strata[order], return_index=True, return_counts=True)
        if sizes.max() > 1:
            chosen = np.arange(count) < np.repeat(starts + _shares(sizes, validation_count), sizes)
    return np.sort(order[~chosen]), np.sort(order[chosen])


def _shares(sizes: Rows, validation_count: int) -> Rows:
    """A class of two rows or more is on both sides, even where that holds out more than was asked for."""
    due = sizes * validation_count / sizes.sum()
    least = np.minimum(1, sizes - 1)
    shares = np.clip(np.floor(due).astype(np.int64), least, sizes - 1)
    while lacking := validation_count - int(shares.sum()):
        step = 1 if lacking > 0 else -1
        able = np.flatnonzero(shares < sizes - 1 if lacking > 0 else shares > least)
        if not len(able):
            break
        shares[able[np.argsort(step * (shares - due)[able], kind="stable")[: abs(lacking)]]] += step
    return np.asarray(shares)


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
