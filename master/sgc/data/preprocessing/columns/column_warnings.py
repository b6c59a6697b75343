"""These warnings name what in a table would spoil a model, though it can be read."""

from collections.abc import Iterator, Sequence

import numpy as np

from sgc.data.cells.column_parser import Cells
from sgc.data.cells.parsed import Mask
from sgc.data.dataset import Array
from sgc.data.preprocessing.columns.encoders import Category, Column, Date, Number, is_like_a_time
from sgc.data.preprocessing.columns.target_columns import label_words, other_spellings
from sgc.data.preprocessing.labels import Labels, roughness
from sgc.messages import counted

_FAR_IN_SPREADS = 10
_DOMINANT = 5
"""Outliers are named once they make a column's standard deviation this many times as large."""

_ROWS_FOR_QUANTILES = 100_000
_MOST_ROWS = 50_000
_FEWEST_CHANGES = 10
_OF_CLASSES = 0.02
_MOST_ROUGHNESS = 0.004
"""For a regression, a column leaks if sorting by it leaves at most this fraction of the target's roughness."""
_ROWS_PER_CATEGORY = 4


def warnings(
    cells: Cells, columns: Sequence[Column], targets: Sequence[Number], labels: Labels, time: str | None
) -> Iterator[str]:
    yield from _leaks(cells, columns, labels, time)
    measures = [column for column in columns if not isinstance(column, Category)]
    for column in [*measures, *(targets if labels.nature == "amounts" else ())]:
        yield from _outliers(cells, column)
    if labels.names:
        words = label_words(cells, cells.table.column(labels.columns[0]))
        odd, usual = other_spellings(words)
        if odd.any():
            rare = words.distinct[words.codes[odd.argmax()]]
            yield f"Warning: the labels {usual!r} and {rare!r} are two classes. If they are one, spell them alike."


def _leaks(cells: Cells, columns: Sequence[Column], labels: Labels, time: str | None) -> Iterator[str]:
    time_columns = cells.table.all_named(time) if time else []
    rows = sample_rows(len(cells.table))
    targets = labels.parts[0].reshape(len(cells.table), -1)[rows].T
    for column in columns:
        categories = isinstance(column, Category)
        if categories:
            values = cells.words(column.index_in(cells.table)).codes
        else:
            values = column.values(cells)
        if is_like_a_time(column) or column.index_in(cells.table) in time_columns:
            # A target with a trend follows the time, which is known in advance. Only a missing time can give it away.
            values = np.isnan(values)
        for name, target in zip(labels.columns, targets, strict=True):
            if leaks_target(values[rows], target, categories=categories, classes=labels.nature != "amounts"):
                yield (
                    f"Warning: the column {column.name!r} alone gives away the target {name!r}. "
                    f"If it will not be known when you predict, pass --drop {column.name!r}."
                )
                break


def _outliers(cells: Cells, column: Number | Date) -> Iterator[str]:
    values = column.values(cells)
    far = _dominant_outliers(values)
    if not far.any():
        return
    row = int(np.where(far, np.abs(values - np.nanmedian(values)), 0).argmax())
    cell = cells.table.cell(row, column.index_in(cells.table))
    yield (
        f"Warning: the column {column.name!r} has {counted(int(far.sum()), 'value')} far from all the others, such as "
        f"{cell[:40]} in row {cells.table.lines[row]}. Beside such a value, the others look alike to a model. "
        "Correct it, or give it to --missing if it stands for a missing value."
    )


def _dominant_outliers(values: Array) -> Mask:
    none = np.zeros(len(values), bool)
    sample = values[:: 1 + len(values) // _ROWS_FOR_QUANTILES]
    sample = sample[~np.isnan(sample)]
    if not len(sample):
        return none
    low, middle, high = np.quantile(sample, [0.15, 0.5, 0.85], method="nearest")
    far = np.abs(values - middle) > _FAR_IN_SPREADS * (high - low)
    if low == high or not far.any() or np.nanstd(values) < _DOMINANT * np.nanstd(values[~far]):
        return none
    return np.asarray(far)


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
