"""A table's target is one column of classes or numbers, or several columns of numbers or of yes and no."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sgc.data.cells import typed
from sgc.data.cells.column_parser import NUMBERS, Cells
from sgc.data.cells.numbers import FLAG
from sgc.data.cells.parsed import Categorical, Mask
from sgc.data.cells.typed_labels import TypedLabel
from sgc.data.dataset import Array, number_labels
from sgc.data.preprocessing.columns.encoders import Number, loosely
from sgc.data.preprocessing.columns.type_inference import as_number
from sgc.data.preprocessing.labels import Labels
from sgc.data.tables.table import TableError

_FEW_CLASSES = 20


class TargetColumn:
    """`declared` says that the user has called the column categorical.

    `wants_numbers` says that the loss or the model expects whatever numbers the column holds.
    """

    def __init__(self, cells: Cells, index: int, *, declared: bool = False, wants_numbers: bool = False) -> None:
        self.cells = cells
        self.index = index
        self.name = cells.table.names[index]
        self.number = self._as_number()
        """This says how to read the column as numbers. It is None if the column holds words."""
        self.names_classes = declared or typed.is_categorical(cells.table.columns[index]) or self._spells_classes()
        if self.number and self.names_classes and not self._keeps_numbers(wants_numbers=wants_numbers):
            self.number = None

    def unlabelled(self) -> Mask:
        if self.number:
            return self.cells.readings(self.number.parser, self.index).missing
        return self.cells.words(self.index).each(self.cells.missing_words(self.index).__contains__)

    def as_words(self) -> Labels:
        words = label_words(self.cells, self.index)
        labels = from_words(words, [self.name])
        _, first_rows = np.unique(labels.parts[0], return_index=True)
        return replace(labels, typed=lambda codes: self.typed_labels(first_rows[codes]))

    def typed_labels(self, rows: Array) -> list[TypedLabel]:
        """A text file has no types. There, labels are booleans or integers if all are spelt as Python spells those."""
        table = self.cells.table
        words = [table.cell(row, self.index) for row in rows]
        if table.has_nulls:
            return typed.typed_labels(table.columns[self.index], rows)
        if table.is_typed:  # The spaces around a workbook's text mean nothing.
            pairs = zip(typed.typed_labels(table.columns[self.index], rows), words, strict=True)
            return [("str", word) if label[0] == "str" else label for label, word in pairs]
        if set(words) <= {"True", "False"}:
            return [("bool", word) for word in words]
        if all(re.fullmatch(r"(0|-?[1-9][0-9]{0,4000})(\.0)?", word) for word in words):
            return [("int", word.removesuffix(".0")) for word in words]
        return [("str", word) for word in words]

    def _as_number(self) -> Number | None:
        """Beside yes and no, `unknown` is a class and not a missing value."""
        cells = self.cells
        readings = cells.readings(NUMBERS, self.index)
        if FLAG in readings.units.distinct:
            is_missing = cells.words(self.index).each(cells.missing_words(self.index).__contains__)
            if (readings.missing != is_missing).any():
                return None
        if cells.loses_digits(self.index):
            return None
        return as_number(cells, self.index)

    def _spells_classes(self) -> bool:
        """Tell whether the cells look like numbers and are names: codes, or a typed table's strings that repeat."""
        table = self.cells.table
        readings = self.cells.readings(NUMBERS, self.index)
        if not self.number or FLAG in readings.units.distinct:
            return False
        if self.cells.holds_codes(self.index):
            return True
        if not (table.is_typed and typed.holds_strings(table.columns[self.index])):
            return False
        distinct = len(self.cells.words(self.index).distinct)
        return 2 * distinct <= len(table) and (distinct <= _FEW_CLASSES or not self._is_one_to_one())

    def _keeps_numbers(self, *, wants_numbers: bool) -> bool:
        """Classes that are whole numbers keep them, because those may be the positions of a model's outputs."""
        is_whole = not self.cells.readings(NUMBERS, self.index).has_fractions
        return self._is_one_to_one() and (is_whole or wants_numbers)

    def _is_one_to_one(self) -> bool:
        """Tell whether cells that differ are different numbers. 1.1 and 1.10 are not."""
        readings = self.cells.readings(NUMBERS, self.index)
        numbers = np.fmax(*readings.values)[readings.read]
        return len(np.unique(numbers)) == len(np.unique(self.cells.words(self.index).codes[readings.read]))


def label_words(cells: Cells, index: int) -> Categorical:
    """A data frame's labels are taken exactly as they are. A file's are tidied, as its other cells are."""
    if cells.table.has_nulls:
        return Categorical.of(typed.as_text(cells.table.columns[index]))
    return cells.words(index)


def read_labels(columns: Sequence[TargetColumn]) -> tuple[Labels, list[Number]]:
    """Return the labels, and how the columns were read if they are numbers."""
    first = columns[0]
    cells = first.cells
    table = cells.table
    numbers = [column.number for column in columns if column.number]
    if len(columns) == 1 and not numbers:
        if not table.has_nulls:
            odd, usual = other_spellings(cells.words(first.index))
            cells.refuse(first.index, odd, f"is spelt {usual!r} elsewhere", "use one spelling")
        return first.as_words(), []
    for column in columns:
        if not column.number:
            raise TableError(
                table.source,
                f"the target {column.name!r} holds words, and several targets must all be numbers or yes and no",
                joined_by=": ",
                remedy="train on it alone",
            )
    values = np.stack([number.values(cells) for number in numbers], axis=1)
    if len(numbers) == 1:
        values = values[:, 0]

    def rows_of(wanted: Array) -> Array:
        distinct, rows = np.unique(values, return_index=True)
        return np.asarray(rows[np.searchsorted(distinct, wanted)])

    labels = Labels(
        parts=[whole_if_possible(values)],
        spell=lambda wanted: [table.cell(row, first.index) for row in rows_of(wanted)],
        typed=(lambda wanted: first.typed_labels(rows_of(wanted))) if len(columns) == 1 else None,
        spelt_out=any(cells.readings(NUMBERS, first.index).units.distinct),
        declared=first.names_classes,
        columns=[column.name for column in columns],
    )
    return labels, numbers


def from_words(words: Categorical, columns: Sequence[str]) -> Labels:
    classes, (codes,) = number_labels(np.array(words.distinct, object))
    return Labels(parts=[codes[words.codes]], names=classes, columns=columns)


def whole_if_possible(values: Array) -> Array:
    if not (values % 1).any() and np.abs(values).max() < 2**53:
        return values.astype(np.int64)
    return values


def other_spellings(words: Categorical) -> tuple[Mask, str]:
    """Return the labels that are a rarer spelling of another, and the usual spelling of the first of them."""
    counts = Counter(dict(zip(words.distinct, np.bincount(words.codes).tolist(), strict=True)))
    usual: dict[str, str] = {}

    def key(word: str) -> str:
        """Return the key of a class. Single letters keep their case, and 1.1 and 1.10 stay distinct."""
        if len(word) == 1 or word[:1].isdigit():
            return word
        return loosely(word).casefold()

    for word, _ in counts.most_common():
        usual.setdefault(key(word), word)
    odd = words.each(lambda word: usual[key(word)] != word)
    return odd, usual[key(words.distinct[words.codes[odd.argmax()]])]
