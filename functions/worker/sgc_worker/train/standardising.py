"""Folds share one copy of the data, and each has its own standardisation. So workers standardise each batch."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sgc_worker.train.sampler import Rows, is_pixels

Array = NDArray[Any]


def standardise(block: Array, shift: Array, factor: Array, order: Sequence[int]) -> Array:
    """Compute `(value - shift) * factor` in float64, and return float32. `order` rearranges a sample's numbers."""
    scaled = (block.reshape(len(block), -1) - shift) * factor
    return np.asarray(scaled[:, order] if order else scaled, np.float32, order="C").reshape(block.shape)


class StandardisedArray:
    """This stands for a standardised copy of an array, and computes only the rows that are asked for."""

    dtype = np.dtype(np.float32)

    def __init__(self, array: Array, scaling: bytes) -> None:
        """`scaling` is JSON, with the arguments of `standardise`."""
        fields = json.loads(scaling)
        self._array = array
        self._shift = np.array(fields["shift"])
        self._factor = np.array(fields["factor"])
        self._order = fields["order"]

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, rows: Rows) -> Array:
        block = self._array[rows]
        return standardise(block / 255.0 if is_pixels(block) else block, self._shift, self._factor, self._order)
