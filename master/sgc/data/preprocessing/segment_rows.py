"""A segment is the rows of a table that have one value in the column of `--by`. This module finds those rows."""

import numpy as np

from sgc.data.cells.column_parser import Cells
from sgc.data.splits import Rows


def rows_by_segment(cells: Cells, by: str) -> dict[str, Rows]:
    """Return each value's rows, in the table's order. A row whose value is missing is under the empty text."""
    column = cells.table.column(by)
    words = cells.words(column)
    missing = cells.missing_words(column)
    order = np.argsort(words.codes, kind="stable")
    ends = np.cumsum(np.bincount(words.codes, minlength=len(words.distinct)))
    found = dict(zip(words.distinct, np.split(order, ends[:-1]), strict=True))
    without_value = [found.pop(word) for word in missing & found.keys()]
    if without_value:
        found[""] = np.sort(np.concatenate(without_value))
    return found
