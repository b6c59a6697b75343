"""A `Splitter` decides which rows of a data set a model trains on, and which it is validated on.

It warns of a column by which a table looks grouped or ordered in time, because a random split then leaks.
"""

import functools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sgc.data import splits
from sgc.data.cells.column_parser import NUMBERS
from sgc.data.dataset import Array
from sgc.data.preprocessing.columns import column_warnings, time_columns
from sgc.data.preprocessing.columns.encoders import Date, is_like_a_time
from sgc.data.preprocessing.columns.training_table import TrainingTable
from sgc.data.preprocessing.labels import roughness
from sgc.data.preprocessing.raw_dataset import RawDataset
from sgc.data.preprocessing.row_values import copies_of, groups_of, times_of
from sgc.data.splits import DEFAULT_VALIDATION, Rows, hold_out
from sgc.errors import InputError
from sgc.files.names import words_of
from sgc.messages import Setting, counted, listed
from sgc_worker.train.metrics import IGNORED

_BINS_OF_A_REGRESSION = 10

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


class SplitSpec(NamedTuple):
    """These settings say how to divide the rows."""

    share: float | None = None
    folds: int | None = None
    fold: int | None = None
    has_refit: bool = False
    is_refit: bool = False
    keeps_copies_together: bool = True


class SplitIndices(NamedTuple):
    train_rows: Rows
    validation_rows: Rows
    validation_part: int


class Splitter:
    def __init__(self, raw: RawDataset, seed: int) -> None:
        self._raw = raw
        self._seed = seed
        self._rows = len(raw.labels.parts[0])
        groups = groups_of(raw)
        self._named_groups = groups.of_rows if groups else None
        self._group_warnings = groups.warnings if groups else []
        self._times = times_of(raw)
        self._folds_of_rows = functools.cache(self._assign_folds)

    def uses_own_split(self, spec: SplitSpec) -> bool:
        """Tell whether the data has validation rows of its own, and no setting takes their place."""
        is_divided = spec.share is not None or spec.folds or self._named_groups is not None or self._times is not None
        return len(self._raw.labels.parts) > 1 and not is_divided

    def split(self, spec: SplitSpec) -> SplitIndices:
        every_row = np.arange(self._rows)
        if spec.is_refit:
            return SplitIndices(every_row, every_row[:0], 0)
        if self.uses_own_split(spec):
            return SplitIndices(every_row, np.arange(len(self._raw.labels.parts[1])), 1)
        if self._times is not None and spec.share != 0:
            return SplitIndices(*self._by_time(spec), 0)

        groups = self._groups(spec)
        if spec.folds:
            is_held_out = self._folds_of_rows(spec._replace(fold=None)) == spec.fold
        elif groups is None or spec.share == 0:
            return SplitIndices(*hold_out(self._rows, spec.share, self._seed, self._raw.strata), 0)
        else:
            self._require_groups(groups, 2, "validation needs")
            share = spec.share or DEFAULT_VALIDATION
            is_held_out = splits.hold_out_groups(groups, share, self._seed, self._raw.strata)
        return SplitIndices(every_row[~is_held_out], every_row[is_held_out], 0)

    def notes(self, spec: SplitSpec) -> list[str]:
        """Say how the rows were divided, if that was not at random."""
        if self.uses_own_split(spec):
            return []
        lines = []
        if len(self._raw.labels.parts) > 1:
            reasons = {"folds": spec.folds, "group": self._raw.data_spec.group, "time": self._raw.data_spec.time}
            reason = next((name for name, value in reasons.items() if value), "validation")
            lines.append(f"The data's own validation split was set aside, since {Setting(reason)} is given.")
        if spec.share == 0:
            return lines
        if self._named_groups is not None:
            lines.append(f"Each of the {self._named_groups.max() + 1:,} groups stays on one side of the split.")
        if self._times is not None:
            lines.append("Each model is validated on rows that are later than all of its training rows.")
            if self._named_groups is not None:
                lines.append("A group with rows both before and after the split keeps only those of one side.")
        elif spec.keeps_copies_together and self._copies is not None:
            copies = counted(self._rows - int(self._copies.max()) - 1, "row")
            lines.append(f"Found {copies} with the same inputs as another. Copies stay on one side of the split.")
        return lines

    def warnings(self, spec: SplitSpec) -> list[str]:
        if self._raw.data_spec.validation:
            return self._new_classes()
        if self.uses_own_split(spec) or spec.share == 0:
            return []
        return [*self._group_warnings, *self._hints, *self._rare_classes(spec)]

    @functools.cached_property
    def _hints(self) -> list[str]:
        table = self._raw.read
        if not isinstance(table, TrainingTable) or self._times is not None:
            return []
        rows = np.arange(self._rows) if self._copies is None else np.unique(self._copies, return_index=True)[1]
        hints = of_time(table)
        if self._named_groups is not None:
            return hints
        return [*of_groups(table, rows, self._raw.data_spec.table.by), *hints]

    def _new_classes(self) -> list[str]:
        labels = self._raw.labels
        if labels.nature != "classes":
            return []
        new = np.setdiff1d(labels.parts[1], [IGNORED, *np.unique(labels.parts[0])])
        names = [labels.names[code] for code in new] if labels.names else new.tolist()
        return [f"Warning: the training data lacks the validation data's classes {listed(names)}."] if names else []

    def _rare_classes(self, spec: SplitSpec) -> list[str]:
        labels = self._raw.labels
        if not (spec.folds and labels.nature == "classes"):
            return []
        rare = int((np.unique(labels.parts[0], return_counts=True)[1] < spec.folds).sum())
        if not rare:
            return []
        return [f"Warning: some folds lack a class, because {rare:,} of the classes have under {spec.folds} rows."]

    @functools.cached_property
    def _copies(self) -> Rows | None:
        return copies_of(self._raw)

    def _groups(self, spec: SplitSpec) -> Rows | None:
        copies = self._copies if spec.keeps_copies_together and spec.share != 0 else None
        if self._named_groups is None:
            return copies
        if copies is None:
            return self._named_groups
        joined = splits.joined_groups(self._named_groups, copies)
        # Copies that tie most groups into one are everywhere, so new groups will have them too.
        return joined if 2 * np.bincount(joined).max() <= self._rows else self._named_groups

    def _assign_folds(self, spec: SplitSpec) -> Rows:
        assert spec.folds
        groups = self._groups(spec)
        if groups is None:
            groups = np.arange(self._rows)
        self._require_groups(groups, spec.folds, f"{spec.folds} folds need")
        strata = self._raw.strata
        labels = self._raw.labels
        if strata is None and labels.single:
            bins = max(1, min(_BINS_OF_A_REGRESSION, (int(groups.max()) + 1) // spec.folds))
            strata = labels.parts[0].reshape(-1).argsort(kind="stable").argsort() * bins // self._rows
        return splits.assign_folds(groups, spec.folds, self._seed, strata)

    def _require_groups(self, groups: Rows, fewest: int, who_needs: str) -> None:
        count = int(groups.max()) + 1
        if count >= fewest:
            return
        remedy = "lower " + Setting("folds") if fewest > 2 else "use more data"
        if self._named_groups is None:
            raise InputError(
                f"{self._raw.name} has {counted(count, 'distinct row')}, and {who_needs} {fewest}", remedy=remedy
            )
        raise InputError(
            Setting("group") + f" makes {counted(count, 'group')} of {self._raw.name}, and {who_needs} {fewest}",
            remedy=remedy + ", or choose another column",
        )

    def _by_time(self, spec: SplitSpec) -> tuple[Rows, Rows]:
        """With K folds, the rows are cut into K + 1 periods. Each fold trains on all the periods before its own."""
        times = self._times
        assert times is not None
        shares = [1 - (spec.share or DEFAULT_VALIDATION)]
        if spec.folds:
            shares = [period / (spec.folds + 1) for period in range(1, spec.folds + 1)]
        distinct = len(np.unique(times))
        if distinct <= len(shares):
            raise InputError(
                Setting("time") + f" has {counted(distinct, 'distinct value')}, and the split needs {len(shares) + 1}",
                remedy="choose another column" + (", or use fewer folds" if spec.folds else ""),
            )
        edges = [*splits.cuts(times, shares), math.inf]
        fold = spec.fold or 0
        rows = splits.split_by_time(times, edges[fold], edges[fold + 1], self._named_groups, self._seed)
        if not all(map(len, rows)):
            raise InputError(
                Setting("group") + " and " + Setting("time") + " together leave one side of the split with no rows",
                remedy="use more groups, or leave one of the two out",
            )
        return rows


def of_groups(table: TrainingTable, distinct_rows: Rows, by: str | None) -> list[str]:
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
        if name in (*table.labels.columns, *dates) or (by and index == cells.table.find(by)) or numbers.has_fractions:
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
