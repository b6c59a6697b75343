"""Each fold fits its own medians and categories. A `JointTable` gives such models one input that serves them all.

That input has every category of any model, and NaN for a missing number. Each model then fills and selects its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sgc.data.dataset import Array
from sgc.preparation.inputs import TableInputs
from sgc.preparation.tabular.encoders import Category, Column, Date, loosely, matcher

_FITTED = {"fill", "marks_gaps", "categories", "has_time"}
_WEEKDAYS = 7


class Selection(NamedTuple):
    """Each of one model's inputs has an entry in these arrays."""

    source: Array
    """The input is the joint input at this position, times `factor`."""
    factor: Array
    witness: Array
    """If the joint input is NaN at this position, the input is `if_missing` instead."""
    if_missing: Array

    def apply(self, joint: Array) -> Array:
        return np.where(np.isnan(joint[:, self.witness]), self.if_missing, joint[:, self.source] * self.factor)


def joint_table(tables: Sequence[TableInputs]) -> TableInputs | None:
    """Return None if the tables differ in more than what was fitted to their rows."""
    unfitted = [table.model_dump(exclude={"columns": {"__all__": _FITTED}}) for table in tables]
    if any(each != unfitted[0] for each in unfitted):
        return None
    columns = [_joint_column(same) for same in zip(*(table.columns for table in tables), strict=True)]
    return TableInputs.model_construct(
        **{name: getattr(tables[0], name) for name in TableInputs.model_fields} | {"columns": columns}
    )


def selection(joint: TableInputs, own: TableInputs) -> Selection:
    entries: list[tuple[int, float, int, float]] = []
    start = 0
    for shared, column, width in zip(joint.columns, own.columns, joint.widths, strict=True):
        if isinstance(shared, Category) and isinstance(column, Category):
            positions = map(matcher(shared.categories), column.categories)
            entries += [(start + position, 1.0, start + position, 0.0) for position in positions]
        elif not isinstance(column, Category):
            if_missing = np.column_stack(column.spread(np.full(1, np.nan)))[0].astype(float).tolist()
            offsets = list(range(len(if_missing) - column.marks_gaps))
            if isinstance(column, Date):  # The time of day, which the model may lack, comes before the weekdays.
                offsets[-_WEEKDAYS:] = range(width - _WEEKDAYS, width)
            entries += [(start + offset, 1.0, start, fill) for offset, fill in zip(offsets, if_missing, strict=False)]
            entries += [(start, 0.0, start, 1.0)] * column.marks_gaps
        start += width
    return Selection(*map(np.array, zip(*entries, strict=True)))


def _joint_column(same: Sequence[Column]) -> Column:
    first = same[0]
    if isinstance(first, Category):
        words = [word for column in same if isinstance(column, Category) for word in column.categories]
        distinct = {word if first.exact else loosely(word): word for word in reversed(words)}
        return first.model_copy(
            update={"categories": sorted(distinct.values(), key=lambda word: loosely(word).casefold())}
        )
    changes: dict[str, object] = {"fill": np.nan, "marks_gaps": False}
    if isinstance(first, Date):
        changes["has_time"] = any(isinstance(column, Date) and column.has_time for column in same)
    return first.model_copy(update=changes)
