"""A `Split` says which samples a model trains on, and which it is validated on."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sgc.data.dataset import Array, Samples, digest
from sgc.errors import InputError
from sgc.messages import Setting

DEFAULT_VALIDATION = 0.1

Rows = NDArray[np.int64]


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
