"""`BatchSampler` decides which samples make each step's batch."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.int64]
OpenArray = Callable[[str], NDArray[Any]]


class BatchSampler:
    """It joins shuffled epochs end to end. A batch depends only on the seed, the model and the step."""

    def __init__(self, rows: Rows, batch_size: int, seed: int, model: int) -> None:
        self._rows = rows
        self._batch_size = batch_size
        self._seed = (seed, 5, model)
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


def is_pixels(array: NDArray[Any]) -> bool:
    return array.dtype == np.uint8 and array.ndim >= 3
