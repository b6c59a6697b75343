"""Standardisation is fitted to the training rows, and so are the knots of the `tabular` model.

That model embeds each number by the quantiles between which it lies. Those quantiles are its knots.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import numpy as np

from sgc.data.dataset import Array
from sgc.data.preprocessing.frozen_model import FrozenModel
from sgc_worker.train.standardising import standardise

_LARGEST_USUAL = 10
_NARROWEST_USUAL = 0.5
_NO_SPREAD = 1e-30
_MOST_BINS = 48
_FEWEST_BINS = 2
ROWS_PER_BIN = 64
_MOST_KNOTS = 4096
"""Each request to a worker carries the knots. So a wide table gets fewer bins, and a very wide one gets none."""
_DECIMALS = 5


class Scaling(FrozenModel):
    """This class computes `(value - shift) * factor`.

    There is one pair for each number of a sample, or one pair for all.
    """

    shift: list[float]
    factor: list[float]
    order: list[int] = []
    """If this is given, the model takes the numbers in this order."""

    @classmethod
    def fit(cls, blocks: Callable[[], Iterable[Array]], *, constant: float) -> Self:
        """Fit the shifts and factors. `constant` is the factor of a constant column.

        A column of zeros and ones is only centred, because scaling would make a rare 1 huge.
        """
        count = 0
        total = np.zeros(1)
        low = np.full(1, np.inf)
        high = np.full(1, -np.inf)
        binary = np.ones(1, bool)
        for block in blocks():
            count += len(block)
            total = total + block.sum(0, np.float64)
            low = np.minimum(low, block.min(0))
            high = np.maximum(high, block.max(0))
            binary = binary & ((block == 0) | (block == 1)).all(0)
        mean = total / count
        spread = np.sqrt(sum(((block - mean) ** 2).sum(0) for block in blocks()) / count)
        factor = np.where(binary, 1.0, 1 / np.maximum(spread, _NO_SPREAD))
        return cls(shift=mean.tolist(), factor=np.where(high - low < _NO_SPREAD, constant, factor).tolist())

    @classmethod
    def fit_robustly(cls, sample: Array) -> Self:
        """Shift by the median, and divide by the interquartile range, so that no outlier squeezes the other values.

        A column whose quartiles are equal is divided by half of its range. A column of zeros and ones is only shifted.
        """
        low, first, median, third, high = np.quantile(sample, [0, 0.25, 0.5, 0.75, 1], axis=0)
        spread = np.where(third - first >= _NO_SPREAD, third - first, (high - low) / 2)
        spread = np.where(((sample == 0) | (sample == 1)).all(0), 1.0, spread)
        factor = np.where(high - low < _NO_SPREAD, 0.0, 1 / np.maximum(spread, _NO_SPREAD))
        return cls(shift=median.tolist(), factor=factor.tolist())

    def apply(self, block: Array) -> Array:
        return standardise(block, np.array(self.shift), np.array(self.factor), self.order)

    def undo(self, block: Array) -> Array:
        return np.asarray(block.reshape(len(block), -1) / np.array(self.factor) + self.shift).reshape(block.shape)


PIXEL_SCALING = Scaling(shift=[0.0], factor=[1 / 255])


def is_far_from_one(sample: Array) -> bool:
    """Return whether numbers like these would train badly without scaling."""
    return bool(np.abs(sample).max() > _LARGEST_USUAL or 0 < np.ptp(sample, axis=0).max() < _NARROWEST_USUAL)


class Scalings(NamedTuple):
    """A model's inputs and its targets may each be standardised."""

    inputs: Scaling | None = None
    targets: Scaling | None = None


def fit_knots(sample: Array) -> list[list[float]]:
    """Return each input's knots, in rising order. An input with only two values needs no embedding, and has none."""
    is_numeric = ((sample > sample.min(0)) & (sample < sample.max(0))).any(0)
    affordable = _MOST_KNOTS // max(1, int(is_numeric.sum())) - 1
    if affordable < _FEWEST_BINS:
        return []
    bins = min(_MOST_BINS, affordable, max(_FEWEST_BINS, len(sample) // ROWS_PER_BIN))
    shares = np.linspace(0, 1, bins + 1)
    return [
        np.unique(np.quantile(column.astype(np.float64), shares).round(_DECIMALS)).tolist() if numeric else []
        for column, numeric in zip(sample.T, is_numeric, strict=True)
    ]
