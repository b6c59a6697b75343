"""A `Splitter` decides which rows of a data set a model trains on, and which it is validated on."""

import functools
import math
from typing import NamedTuple

import numpy as np

from sgc.data import splits
from sgc.data.preprocessing.columns import split_hints
from sgc.data.preprocessing.columns.training_table import TrainingTable
from sgc.data.preprocessing.raw_dataset import RawDataset
from sgc.data.preprocessing.row_values import copies_of, groups_of, times_of
from sgc.data.splits import DEFAULT_VALIDATION, Rows, hold_out
from sgc.errors import InputError
from sgc.messages import Setting, counted, listed
from sgc_worker.train.metrics import IGNORED

_BINS_OF_A_REGRESSION = 10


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
        hints = split_hints.of_time(table)
        return hints if self._named_groups is not None else [*split_hints.of_groups(table, rows), *hints]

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
