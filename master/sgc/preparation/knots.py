"""The `tabular` model embeds each number by the quantiles between which it lies. Those quantiles are its knots."""

import numpy as np

from sgc.data.dataset import Array
from sgc.data.splits import Rows
from sgc.preparation.inputs import Features

_MOST_VALUES = 2**24
_MOST_BINS = 48
_FEWEST_BINS = 2
_ROWS_PER_BIN = 64
_MOST_KNOTS = 4096
"""Each request to a worker carries the knots. So a wide table gets fewer bins, and a very wide one gets none."""
_DECIMALS = 5


def sample_of(features: Features, rows: Rows, width: int) -> Array:
    """Return the training rows' inputs as a matrix. Of very many rows, it holds a random sample."""
    chosen = np.random.default_rng(0).permutation(rows)[: max(_ROWS_PER_BIN, _MOST_VALUES // width)]
    return np.asarray(features.take(np.sort(chosen)), np.float64).reshape(len(chosen), width)


def fit_knots(sample: Array) -> list[list[float]]:
    """Return each input's knots, in rising order. An input with only two values needs no embedding, and has none."""
    is_numeric = ((sample > sample.min(0)) & (sample < sample.max(0))).any(0)
    affordable = _MOST_KNOTS // max(1, int(is_numeric.sum())) - 1
    if affordable < _FEWEST_BINS:
        return []
    bins = min(_MOST_BINS, affordable, max(_FEWEST_BINS, len(sample) // _ROWS_PER_BIN))
    shares = np.linspace(0, 1, bins + 1)
    return [
        np.unique(np.quantile(column.astype(np.float64), shares).round(_DECIMALS)).tolist() if numeric else []
        for column, numeric in zip(sample.T, is_numeric, strict=True)
    ]
