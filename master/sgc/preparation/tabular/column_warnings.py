"""These warnings name what in a table would spoil a model, though it can be read."""

from collections.abc import Iterator, Sequence

import numpy as np

from sgc.data.dataset import Array
from sgc.files.values.columns import Cells
from sgc.files.values.parsed import Mask
from sgc.messages import counted
from sgc.preparation.labels import Labels
from sgc.preparation.tabular import leakage
from sgc.preparation.tabular.encoders import Category, Column, Date, Number, is_like_a_time
from sgc.preparation.tabular.target_columns import label_words, other_spellings

_FAR_IN_SPREADS = 10
_DOMINANT = 5
"""Outliers are named once they make a column's standard deviation this many times as large."""

_ROWS_FOR_QUANTILES = 100_000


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
    rows = leakage.sample_rows(len(cells.table))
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
            if leakage.leaks_target(values[rows], target, categories=categories, classes=labels.nature != "amounts"):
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
