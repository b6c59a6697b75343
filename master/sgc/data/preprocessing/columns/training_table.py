"""A `TrainingTable` holds the rows that have a target, the columns by type, and notes on what is left out."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sgc.activity import tracked
from sgc.data.cells.column_parser import NUMBERS, Cells
from sgc.data.dataset import Array
from sgc.data.preprocessing.columns import column_notes, column_warnings
from sgc.data.preprocessing.columns.encoders import Category, Column, Number
from sgc.data.preprocessing.columns.error_collector import ErrorCollector
from sgc.data.preprocessing.columns.target_columns import TargetColumn, read_labels
from sgc.data.preprocessing.columns.type_inference import LeftOut, as_number, identity, infer_type
from sgc.data.preprocessing.labels import MOST_CLUES, Labels
from sgc.data.tables.table import Table
from sgc.data.tables.table_reader import TableReader
from sgc.errors import InputError
from sgc.files.names import tidy
from sgc.messages import Setting, Text, counted


class TableOptions(NamedTuple):
    """The first five fields are settings."""

    target: str | None = None
    drop: str | None = None
    keep: str | None = None
    categorical: str | None = None
    missing: str | None = None
    wants_numbers: bool = False
    """The loss or the model expects whatever numbers the target holds."""
    numeric_codes: bool = False
    """The user's own model takes each column of codes as one number."""
    group: str | None = None
    """This column is no feature unless the user keeps it, because new rows belong to new groups."""
    time: str | None = None
    header: bool = True
    by: str | None = None
    """This column is no feature unless the user keeps it, so that all models of a run take the same columns."""

    @property
    def spellings(self) -> list[str] | None:
        if self.missing is None:
            return None
        return [word for word in map(tidy, self.missing.split(",")) if word]


@dataclass(frozen=True, kw_only=True)
class TrainingTable:
    cells: Cells
    columns: list[Column]
    """The columns are not yet fitted.

    If all are plain numbers without missing values, identifiers stay as idle columns.
    """
    labels: Labels
    target_numbers: list[Number] = field(default_factory=list)
    missing_spellings: list[str] = field(default_factory=list)
    """These cells were taken for missing values."""
    unlabelled_rows: tuple[int, ...] = ()
    """The table's rows at these positions have no target, and were left out."""
    skipped_rows: tuple[int, ...] = ()
    """This counts as pandas does, so it has the positions of the file's empty rows too."""
    validation_cells: Cells | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def read_training_table(data: Path | Table, options: TableOptions, reader: TableReader) -> TrainingTable:
    lists = (options.drop, options.keep, options.categorical)
    table, (targets, dropped, kept, declared) = open_table(data, reader, options.target, *lists)

    def target_columns(cells: Cells) -> list[TargetColumn]:
        return [
            TargetColumn(cells, index, declared=index in declared, wants_numbers=options.wants_numbers)
            for index in targets
        ]

    every_row = reader.cells(table.without_totals(), spellings=options.spellings)
    unlabelled = {column.index: column.unlabelled() for column in target_columns(every_row)}
    table, notes = labelled_rows(every_row.table, unlabelled)
    cells = every_row if table is every_row.table else reader.cells(table, spellings=options.spellings)

    if options.group and table.find(options.group) not in (None, *kept, *dropped):
        dropped.append(table.column(options.group))
        notes.append(f"The groups' column {options.group!r} is no feature. --keep NAME makes it one.")
    if options.by and table.column(options.by) in targets:
        raise InputError(Setting("by") + f" {options.by!r} is the target", remedy="choose another column")
    if options.by and table.column(options.by) not in kept:
        dropped.append(table.column(options.by))
    features = {index for index in range(len(table.names)) if index not in {*targets, *dropped}}
    # The row numbers may be the only feature, as in y = f(x) for x = 1, 2, 3.
    if len(features) == 1 and as_number(cells, min(features)):
        kept += features
    columns: dict[int, Column] = {}
    left_out: dict[int, LeftOut] = {}
    problems = ErrorCollector(table.source)
    cells.parse_ahead(sorted(features))
    for index in tracked(f"Finding the type of each column of {Path(table.source).name}", sorted(features)):
        found: Column | LeftOut = Category(**identity(cells, index), exact=True)
        if index not in declared:
            found = infer_type(cells, index, keep=index in kept, numeric_codes=options.numeric_codes)
        if isinstance(found, LeftOut):
            left_out[index] = found
            continue
        columns[index] = found
        with problems.noting("pass " + Setting("drop") + f" {found.name!r}"):
            found.values(cells)
    with problems.noting():
        labels, numbers = read_labels(target_columns(cells))
    problems.refuse_if_any()
    if not columns:
        raise _nothing_to_learn_from(table, options, has_left_out=bool(left_out))

    def clues() -> Iterator[Array]:
        numeric = (column for column in columns.values() if isinstance(column, Number))
        for values in (each.values(cells) for each in itertools.islice(numeric, MOST_CLUES)):
            yield np.nan_to_num(values - np.nanmean(values))

    labels = replace(labels, clues=clues)
    idle = _idle(cells, columns, left_out)
    spellings = column_notes.missing_spellings(every_row, unlabelled)
    spellings |= column_notes.missing_spellings(cells, column_notes.missing_cells(cells, columns))
    notes += column_notes.kinds(cells, columns, {index: why for index, why in left_out.items() if index not in idle})
    notes += column_notes.interpretations(cells, columns)
    notes += column_notes.missing_note(spellings)
    return TrainingTable(
        cells=cells,
        columns=[column for _, column in sorted((columns | idle).items())],
        labels=labels,
        target_numbers=numbers,
        unlabelled_rows=_positions_left_out(table, every_row.table.lines),
        skipped_rows=_positions_left_out(table, np.sort(np.append(every_row.table.lines, table.empty_lines))),
        missing_spellings=sorted({word for words in spellings.values() for word in words}),
        notes=(*table.notes, *notes, *cells.notes),
        warnings=(
            *_header_warnings(table, options),
            *column_warnings.warnings(cells, list(columns.values()), numbers, labels, options.time),
        ),
    )


def _positions_left_out(table: Table, all_lines: Array) -> tuple[int, ...]:
    if len(all_lines) == len(table):
        return ()
    return tuple(np.flatnonzero(~np.isin(all_lines, table.lines)).tolist())


def _header_warnings(table: Table, options: TableOptions) -> list[str]:
    if not options.header or 2 * table.names_like_data() <= len(table.names):
        return []
    return [
        f"Warning: the header of {Path(table.source).name} looks like data. If the file has no header, "
        "pass --no-header (header=False in Python), and name its columns 0, 1, 2."
    ]


def open_table(
    data: Path | Table, reader: TableReader, target: str | None, *lists: str | None
) -> tuple[Table, list[list[int]]]:
    """Return the table, and the columns that the target and each list of names refer to."""
    if not target:
        raise InputError(
            f"{getattr(data, 'source', data)} is a table, so it needs "
            + Setting("target")
            + " with the name of its label column"
        )
    if isinstance(data, Table):
        table = data
    else:
        table = reader.read(data, [target, *target.split(",")])
    problems = ErrorCollector(table.source)
    named = list[list[int]]()
    for text in (target, *lists):
        named.append([])
        for name in [text] if text and table.all_named(text) else filter(None, map(str.strip, (text or "").split(","))):
            with problems.noting():
                named[-1].append(table.column(name))
    problems.refuse_if_any()
    if not named[0]:
        raise InputError(Setting("target") + f" {target!r} names no column", remedy="give the name of the label column")
    return table, named


def labelled_rows(table: Table, unlabelled: dict[int, Array]) -> tuple[Table, list[str]]:
    notes = []
    useless = np.any(list(unlabelled.values()), axis=0)
    if useless.all():
        raise InputError(
            f"{table.source}: no row has a value for {table.names[next(iter(unlabelled))]!r}",
            remedy="choose another " + Setting("target"),
        )
    if useless.any():
        rows = counted(int(useless.sum()), "row")
        first = table.lines[useless.argmax()]
        notes.append(f"Left out {rows} with no label, from row {first}.")
    return table.where(~useless), notes


def _nothing_to_learn_from(table: Table, options: TableOptions, *, has_left_out: bool) -> InputError:
    remedy: Text = "add features, separated by commas, semicolons or tabs"
    if has_left_out:
        remedy = "every other one is empty, free text or an identifier; " + Setting("keep") + " NAME uses one anyway"
    return InputError(f"{table.source} has no column to learn from but {options.target!r}", remedy=remedy)


def _idle(cells: Cells, columns: dict[int, Column], left_out: dict[int, LeftOut]) -> dict[int, Column]:
    """Return the identifiers that stay as zeros.

    A model of an all-numeric table takes one input for every named column.
    """
    named = [index for index in left_out if cells.table.names[index]]
    readings = (cells.readings(NUMBERS, index) for index in (*columns, *named))
    if not (named and all(reading.read.all() and reading.units.distinct == [""] for reading in readings)):
        return {}
    return {index: Number(**identity(cells, index), idle=True) for index in named}
