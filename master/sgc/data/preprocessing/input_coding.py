"""This module converts the samples of tables, arrays and images to a model's inputs.

Training and prediction both use it.
"""

import functools
import math
from collections.abc import Callable
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, PositiveInt

from sgc.data.cells.column_parser import Cells
from sgc.data.dataset import Array, Collation, Dataset, blocks
from sgc.data.preprocessing.columns import column_notes
from sgc.data.preprocessing.columns.encoders import Category, Column, Number
from sgc.data.preprocessing.columns.error_collector import ErrorCollector
from sgc.data.preprocessing.frozen_model import FrozenModel
from sgc.data.splits import Rows
from sgc.errors import InputError
from sgc.files.names import name_key
from sgc.messages import did_you_mean, listed
from sgc_worker.train.sampler import is_pixels
from sgc_worker.wire.protocol import BatchLayout

_CHANNELS = (1, 2, 3, 4)

Form = Literal["pixels", "flags", "floats", "whole"]


class Features(NamedTuple):
    """Samples before any scaling. `take` returns some rows as the floats that a model would get."""

    rows: int
    take: Callable[[Rows], Array]
    array: Array | None = None
    """This holds all samples, if they are already in the form that a worker takes."""


class TableInputs(FrozenModel):
    kind: Literal["table"] = "table"
    columns: list[Column] = Field(min_length=1)
    reader: PositiveInt = 1
    """This is the version of the `TableReader` that read the training data."""
    spellings: list[str] | None = None
    """The user has listed these as the spellings of a missing value."""
    missing_spellings: list[str] | None = None
    """These cells were taken for missing values in training."""
    numeric_codes: bool = False
    column_names: list[list[str]] | None = None
    """If the training file had no header, these are the names of its columns, with the targets and without them."""

    @functools.cached_property
    def widths(self) -> list[int]:
        return [np.column_stack(column.spread(np.zeros(1))).shape[1] for column in self.columns]

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(self.widths),)

    @property
    def needed(self) -> list[Column]:
        return [column for column in self.columns if not (isinstance(column, Number) and column.idle)]

    @property
    def has_codes(self) -> bool:
        return any(isinstance(column, Category) and column.exact for column in self.columns)

    def new_spellings(self, cells: Cells) -> column_notes.Spellings:
        """Return the cells that are taken for missing values here, and that training did not have."""
        if self.missing_spellings is None:
            return {}
        cells = cells.with_spellings(self.spellings)
        columns = {column.index_in(cells.table): column for column in self.needed}
        found = column_notes.missing_spellings(cells, column_notes.missing_cells(cells, columns))
        new = {name: [word for word in words if word not in self.missing_spellings] for name, words in found.items()}
        return {name: words for name, words in new.items() if words}

    def order_by_name(self) -> list[int]:
        """Return an order of the inputs that does not depend on the order of the file's columns."""
        keys = [
            name_key(column.name) for column, width in zip(self.columns, self.widths, strict=True) for _ in range(width)
        ]
        return sorted(range(len(keys)), key=keys.__getitem__)

    def features(self, cells: Cells) -> Features:
        cells = cells.with_spellings(self.spellings)
        table = cells.table
        problems = ErrorCollector(table.source)
        values = []
        missing = [column.name for column in self.needed if column.find(table) is None]
        if missing:
            others = set(table.names) - {column.name for column in self.columns}
            remedy = did_you_mean(missing[0], sorted(others)) or "add it, with empty cells where the value is not known"
            raise InputError(
                f"{table.source} has no column {listed(missing, 20)}, which the model was trained on", remedy=remedy
            )
        for column in self.columns:
            with problems.noting():
                values.append(column.values(cells))
        problems.refuse_if_any()

        def take(rows: Rows) -> Array:
            spread = (column.spread(value[rows]) for column, value in zip(self.columns, values, strict=True))
            # Filling an array row by row is several times as fast as filling it column by column.
            by_input = np.vstack([each.T for inputs in spread for each in inputs], dtype=np.float64)
            return np.ascontiguousarray(by_input.T)

        return Features(len(table), take)


class ArrayInputs(FrozenModel):
    kind: Literal["array"] = "array"
    given: tuple[PositiveInt, ...]
    """This is the shape of one sample in the data."""
    form: Form
    """Pixels are bytes that are divided by 255. Flags are bytes of the same shape that hold only 0 and 1."""
    moves_channels: bool = False
    """True if the channels move from the last axis to the first."""
    levels: tuple[float, float] | None = None

    @classmethod
    def fit(cls, dataset: Dataset, *, convolves: bool) -> Self:
        """Fit to the data. `convolves` is true for a built-in model that needs the channels first."""
        inputs = dataset.train.inputs
        form = form_of(inputs)
        if form == "pixels" and all(block.max() <= 1 for _, block in blocks(inputs)):
            form = "flags"
        moves = convolves and has_channels_last(inputs.shape[1:])
        return cls(given=inputs.shape[1:], form=form, moves_channels=moves, levels=dataset.levels)

    @property
    def shape(self) -> tuple[int, ...]:
        if self.moves_channels:
            return (self.given[-1], *self.given[:-1])
        return self.given

    def features(self, array: Array) -> Features:
        if self.moves_channels:
            array = np.moveaxis(array, -1, 1)
        if self.form == "flags":
            return Features(len(array), lambda rows: array[rows].astype(np.float32))
        return Features(len(array), lambda rows: array[rows] / (255.0 if self.form == "pixels" else 1.0), array)

    def resized_for(self, array: Array) -> Self:
        """Return these inputs with the sizes of the array's samples. Their axes must be the same."""
        found = array.shape[1:]
        if len(found) != len(self.given) or sorted(found) == sorted(self.given):
            return self
        return self.model_copy(update={"given": found})

    def conformed(self, source: str, array: Array) -> Array:
        """Convert other data to the shape and type of the training data, if the conversion is unambiguous."""
        found = array.shape[1:]
        given = self.given
        if found != given and has_channels_last(found) != has_channels_last(given):
            if has_channels_last(found):
                other = np.moveaxis(array, -1, 1)
            else:
                other = np.moveaxis(array, min(1, array.ndim - 1), -1)
            if _long_axes(other.shape[1:]) == _long_axes(given):
                array = other
        if _long_axes(array.shape[1:]) != _long_axes(given):
            raise InputError(
                f"{source} has samples of shape {found}, and the model takes {given}",
                remedy="the first axis must count the samples",
            )
        array = array.reshape(len(array), *given)
        if self.form == "pixels" and array.dtype != np.uint8:
            if array.dtype.kind == "f" or array.min() < 0 or array.max() > 255:
                raise InputError(
                    f"{source} holds {array.dtype}, and the model was trained on bytes",
                    remedy="give uint8 from 0 to 255",
                )
            return array.astype(np.uint8)
        if self.form == "floats" and is_pixels(array) and array.max() > 1:
            raise InputError(
                f"{source} holds bytes, and the model was trained on floats",
                remedy="scale them as the training data was",
            )
        if self.form == "whole" and not (array.dtype.kind == "f" and (array % 1).any()):
            return array.astype(np.int64, copy=False)
        if self.form == "floats" and array.dtype.kind != "f":
            return array.astype(np.float64)
        return array


class SeveralInputs(FrozenModel):
    """Several inputs reach the model unchanged."""

    kind: Literal["several"] = "several"
    fields: dict[str, tuple[str, tuple[PositiveInt, ...]]]
    """This lists each input's type and the shape of one sample."""

    @classmethod
    def of(cls, array: Array) -> Self:
        return cls(fields={name: (array[name].dtype.name, array[name].shape[1:]) for name in array.dtype.names or ()})

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(math.prod(shape) for _, shape in self.fields.values()),)

    def features(self, array: Array) -> Features:
        return Features(len(array), array.__getitem__, array)

    def resized_for(self, array: Array) -> Self:
        shapes = {name: shape for name, (_, shape) in self.of(array).fields.items()}
        fields = {
            name: (kind, shapes[name] if len(shapes.get(name, ())) == len(shape) > 0 else shape)
            for name, (kind, shape) in self.fields.items()
        }
        return self.model_copy(update={"fields": fields})

    def conformed(self, source: str, array: Array) -> Array:
        found = SeveralInputs.of(array)
        if str(found) != str(self):
            raise InputError(f"{source} has {found}, and the model takes {self}", remedy="give those")
        for name, (kind, _) in self.fields.items():
            other = found.fields[name][0]
            if _family(kind) != _family(other):
                raise InputError(
                    f"{source} has the input {name} as {other}, and the model was trained on {kind}", remedy="give that"
                )
        return array

    def __str__(self) -> str:
        named = [f"{name} ({'x'.join(map(str, shape)) or 1})" for name, (_, shape) in self.fields.items()]
        if named:
            return f"the inputs {', '.join(named)}"
        return "one input"


class ItemInputs(FrozenModel):
    """A `collate_fn` or padding joins the items into each batch. Its parts reach the model unchanged."""

    kind: Literal["items"] = "items"
    is_padded: bool
    """True if the run had no `collate_fn` of the user's."""
    layout: BatchLayout
    arguments: PositiveInt
    keeps_order: bool
    shape: tuple[PositiveInt, ...]
    """This is the shape of one stored item."""

    @classmethod
    def of(cls, collation: Collation, items: Array) -> Self:
        return cls(
            is_padded=collation.function is None,
            layout=collation.layout,
            arguments=collation.arguments,
            keeps_order=collation.keeps_order,
            shape=items.shape[1:],
        )

    def features(self, array: Array) -> Features:
        return Features(len(array), array.__getitem__, array)


Inputs = Annotated[TableInputs | ArrayInputs | SeveralInputs | ItemInputs, Field(discriminator="kind")]


def form_of(inputs: Array) -> Form:
    """Tell the form from the array's type and shape alone."""
    if is_pixels(inputs):
        return "pixels"
    if inputs.dtype.kind == "f":
        return "floats"
    return "whole"


def has_channels_last(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[2] in _CHANNELS and min(shape[:2]) > max(_CHANNELS)


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


def in_blocks(rows: Rows, shape: tuple[int, ...]) -> list[Rows]:
    size = max(1, 2**21 // math.prod(shape))
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _family(type_name: str) -> str:
    """Return the family of a type. Types of one family reach a model in the same form."""
    if type_name == "uint8":
        return type_name
    return type_name.removeprefix("u").rstrip("0123456789")
