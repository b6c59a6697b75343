"""Which samples a model trains on, and in what order."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sgc.data.dataset import Dataset, Samples
from sgc.errors import InputError

DEFAULT_VALIDATION = 0.1
Rows = NDArray[np.int64]


@dataclass(frozen=True)
class Split:
    """Workers get all of `train`, and are told the rows of each batch. So a split copies nothing."""

    train: Samples
    train_rows: Rows
    held_out: Samples
    held_out_rows: Rows


def split(dataset: Dataset, validation: float | None, seed: int) -> Split:
    train, count = dataset.train, len(dataset.train)
    if validation is None and dataset.test is not None:
        return Split(train, np.arange(count), dataset.test, np.arange(len(dataset.test)))
    share = DEFAULT_VALIDATION if validation is None else validation
    held = max(1, round(share * count)) if share else 0
    if held >= count:
        raise InputError(f"--validation {share} leaves none of the {count} samples to train on; lower it, or use 0")
    order = np.random.default_rng([seed, 4]).permutation(count)
    return Split(train, np.sort(order[held:]), train, np.sort(order[:held]))


class Batches:
    """Shuffled epochs, end to end. A batch depends on the seed, the model and the step alone."""

    def __init__(self, rows: Rows, batch_size: int, seed: int, model: int) -> None:
        self._rows, self._batch_size, self._seed = rows, batch_size, (seed, 5, model)
        self._epoch = functools.lru_cache(maxsize=2)(self._shuffle)

    def __getitem__(self, step: int) -> Rows:
        first, offset = divmod(step * self._batch_size, len(self._rows))
        pieces = [self._epoch(first)[offset : offset + self._batch_size]]
        lacking = self._batch_size - len(pieces[0])
        while lacking:
            pieces.append(self._epoch(first + len(pieces))[:lacking])
            lacking -= len(pieces[-1])
        return np.concatenate(pieces)

    def _shuffle(self, epoch: int) -> Rows:
        return np.random.default_rng([*self._seed, epoch]).permutation(self._rows)
