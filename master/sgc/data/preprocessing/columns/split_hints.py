"""These warnings name a column by which a table looks grouped or ordered in time. A random split then leaks."""

import re
from collections.abc import Iterator

import numpy as np

from sgc.data.cells.column_parser import NUMBERS
from sgc.data.dataset import Array
from sgc.data.preprocessing.columns import column_warnings, time_columns
from sgc.data.preprocessing.columns.encoders import Date, is_like_a_time
from sgc.data.preprocessing.columns.training_table import TrainingTable
from sgc.data.preprocessing.labels import roughness
from sgc.data.splits import Rows
from sgc.files.names import words_of

_NAMES_GROUPS = re.compile(
    r"(.* )?(id|uuid|guid)|(patient|subject|participant|person|user|customer|session|speaker|group)( (no|nr|number))?"
)
_FEWEST_NAMED_GROUPS = 10
_FEWEST_GROUPS = 30
_FEWEST_TIMES = 10
_ALIKE_IN_A_GROUP = 0.5
"""The groups' means explain at least this share of the target's variance, beyond chance."""
_SMOOTH = 0.7
_SORTED = 0.95
_MOST_ROWS = 50_000
_MOST_UNNAMED_COLUMNS = 100


def of_groups(table: TrainingTable, distinct_rows: Rows) -> list[str]:
    """A column looks like groups if it repeats, and has such a name or has many values with a target of their own."""
    cells = table.cells
    rows = distinct_rows[:_MOST_ROWS]
    target = _target_of(table)[rows]
    dates = {column.name for column in table.columns if isinstance(column, Date)}
    for index, name in enumerate(cells.table.names):
        is_named = bool(_NAMES_GROUPS.fullmatch(" ".join(words_of(name))))
        if index >= _MOST_UNNAMED_COLUMNS and not is_named:
            continue
        numbers = cells.readings(NUMBERS, index)
        if name in (*table.labels.columns, *dates) or numbers.has_fractions:
            continue
        keys = numbers.values[0] if numbers.fits else cells.words(index).codes
        _, groups, sizes = np.unique(keys[rows], return_inverse=True, return_counts=True)
        fewest = _FEWEST_NAMED_GROUPS if is_named else _FEWEST_GROUPS
        if (sizes > 1).sum() < fewest or 2 * sizes[sizes > 1].sum() < len(rows):
            continue
        means = np.bincount(groups, target) / sizes
        within = ((target - means[groups]) ** 2).sum() / (len(rows) - len(sizes))
        is_a_measure = numbers.fits and roughness(means) < _SMOOTH
        if is_named or (within < (1 - _ALIKE_IN_A_GROUP) * target.var() and not is_a_measure):
            return [
                f"Warning: the rows look grouped by {name!r}, so a random split may overrate a model. "
                f"To validate on new groups, pass --group {name!r} (group={name!r} in Python)."
            ]
    return []


def of_time(table: TrainingTable) -> list[str]:
    """Dates look like the rows' time if the file is sorted by them, or if the target drifts along them.

    A column of numbers must be named like a time, and show both signs.
    """
    rows = column_warnings.sample_rows(len(table.cells.table))
    target = _target_of(table)[rows]
    for name, times, is_date in _possible_times(table):
        if len(np.unique(times[rows])) < _FEWEST_TIMES:
            continue
        steps = np.sign(np.diff(times[~np.isnan(times)]))
        is_sorted = max((steps > 0).sum(), (steps < 0).sum()) >= _SORTED * np.count_nonzero(steps)
        drifts = roughness(target[np.argsort(times[rows], kind="stable")]) < min(_SMOOTH, 1 - 3 / len(rows) ** 0.5)
        if is_date:
            is_time = is_sorted or drifts
        else:
            is_time = is_sorted and drifts
        if is_time:
            return [
                f"Warning: the rows look ordered in time by {name!r}, so a random split may overrate a model. "
                f"To validate on the latest rows, pass --time {name!r} (time={name!r} in Python)."
            ]
    return []


def _possible_times(table: TrainingTable) -> Iterator[tuple[str, Array, bool]]:
    """Yield the name and the values of each column that may be the time, and whether it holds dates or periods."""
    cells = table.cells
    for column in filter(is_like_a_time, table.columns):
        yield column.name, column.values(cells), isinstance(column, Date)
    for index, name in enumerate(cells.table.names[:_MOST_UNNAMED_COLUMNS]):
        periods = time_columns.periods_of(cells, index)
        if periods is not None:
            yield name, periods, True


def _target_of(table: TrainingTable) -> Array:
    """Return the first target as ranks, so that no outlier decides."""
    targets = table.labels.parts[0]
    _, codes, sizes = np.unique(targets.reshape(len(targets), -1)[:, 0], return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(sizes) - sizes / 2)[codes])
