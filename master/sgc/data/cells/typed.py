"""These functions read a column that has a type, as those of a data frame, a Parquet file or a workbook have.

Such a column stays an Arrow array. Only its strings are ever parsed. Cells that no Arrow type holds, such as those of
several types, are *tagged*: each is a record of its `TypedLabel` and its text.
"""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from sgc.data.cells.dates import UTC
from sgc.data.cells.numbers import CLOCK, FLAG
from sgc.data.cells.parsed import Floats, Mask, Readings, Texts, as_mask
from sgc.data.cells.typed_labels import TypedLabel, encode_label

TypedColumn = Any
"""This is an Arrow array of any type."""

TEXT = pa.large_string()

_TAGGED = pa.struct({"sgc_type": TEXT, "sgc_value": TEXT, "sgc_text": TEXT})
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_DAYS_PER_MONTH = 365.2425 / 12
_NO_SCALARS = (list, tuple, dict, set, np.ndarray)
_ALL_NUMBERS = {int, float}


def to_arrow(column: Any) -> TypedColumn | None:
    """Convert a column of any library. Return None if its cells are lists, records, or bytes that are no text."""
    array = _converted(column)
    if array is None:
        return None
    sample = _values_of(array[:0])
    if types.is_nested(sample.type) and not _is_tagged(sample):
        return None
    try:
        if _is_bytes(sample.type):
            as_text(array)
    except pa.ArrowInvalid:
        return None
    if types.is_dictionary(array.type):
        return pa.DictionaryArray.from_arrays(array.indices, _decoded(array.dictionary))
    return _decoded(array)


def is_categorical(column: TypedColumn) -> bool:
    return bool(types.is_dictionary(column.type)) or _extension(column) == "pandas.interval"


def holds_strings(column: TypedColumn) -> bool:
    return _is_string(_values_of(column[:0]).type)


def holds_text(column: TypedColumn) -> bool:
    """Tell whether the column's meaning must be parsed from its text."""
    values = _values_of(column[:0])
    return _is_string(values.type) or _is_bytes(values.type) or _is_tagged(values)


def as_text(column: TypedColumn) -> Texts:
    """Write each cell, so that equal values of different types read alike. A null is the empty string."""
    values = _values_of(column)
    kind = values.type
    if _is_tagged(values):
        values = pc.struct_field(values, "sgc_text")
    elif types.is_boolean(kind):
        values = pc.if_else(values, "True", "False")
    elif types.is_floating(kind):
        values = pc.if_else(pc.is_nan(values), None, values).cast(TEXT)
    elif types.is_timestamp(kind):
        values = _without_trailing_zeros(values.cast(pa.timestamp(kind.unit)).cast(TEXT))
        values = pc.replace_substring_regex(values, " 00:00:00$", "")
    elif types.is_decimal(kind) or types.is_time(kind):
        values = _without_trailing_zeros(values.cast(TEXT))
    elif types.is_duration(kind) or types.is_interval(kind):
        values = pa.array([_as_clock(hours) for hours in _hours(values).tolist()], TEXT)
    return pc.fill_null(values.cast(TEXT), "")


def as_numbers(column: TypedColumn) -> Readings:
    """Return the values of a column that holds no text. Times of day and durations are in hours."""
    values = _values_of(column)
    kind = values.type
    if types.is_boolean(kind):
        return Readings.certain(_floats(values), FLAG)
    if types.is_time(kind) or types.is_duration(kind) or types.is_interval(kind):
        return Readings.certain(_hours(values), CLOCK)
    if types.is_decimal(kind):
        return Readings.certain(_floats(values.cast(TEXT)))  # The direct cast may be off in the last digit.
    if types.is_integer(kind) or types.is_floating(kind):
        numbers = _floats(values)
        return Readings.certain(np.where(np.isinf(numbers), np.nan, numbers))
    return Readings.unread(len(values))


def as_dates(column: TypedColumn) -> Readings:
    """Return the days since 1970 of a column that holds no text."""
    values = _values_of(column)
    if types.is_date(values.type):
        values = values.cast(pa.timestamp("ms"))
    if not types.is_timestamp(values.type):
        return Readings.unread(len(values))
    days = _floats(values.cast(pa.int64())) / (86_400 * _PER_SECOND[values.type.unit])
    return Readings.certain(days, UTC if values.type.tz else "")


def nulls(column: TypedColumn) -> Mask:
    """Return the cells that have no value. NaN and infinity count."""
    values = _values_of(column)
    if types.is_floating(values.type):
        return ~np.isfinite(_floats(values))
    return as_mask(values.is_null())


def numbers_among_text(column: TypedColumn) -> Mask:
    """Return the cells of a mixed column that were numbers, and whose points therefore mark decimals."""
    values = _values_of(column)
    if not _is_tagged(values):
        return np.zeros(len(values), bool)
    is_number = pc.match_substring_regex(pc.struct_field(values, "sgc_type"), "float|Decimal")
    return as_mask(pc.fill_null(is_number, False))


def typed_labels(column: TypedColumn, rows: Any) -> list[TypedLabel]:
    """Return the cells in these rows, with their own types."""
    values = _decoded(column)
    if _is_tagged(values):
        return [(cell["sgc_type"], cell["sgc_value"]) for cell in values.take(rows).to_pylist()]
    kind = values.type
    if _extension(values).startswith("pandas."):
        return [encode_label(value) for value in values.take(rows).to_pandas()]
    is_naive_time = types.is_duration(kind) or (types.is_timestamp(kind) and not kind.tz)
    if types.is_integer(kind) or types.is_floating(kind) or is_naive_time:
        return [encode_label(value) for value in values.take(rows).to_numpy(zero_copy_only=False)]
    return [encode_label(values[int(row)].as_py()) for row in rows]


def _converted(column: Any) -> TypedColumn | None:
    if hasattr(column, "sparse"):  # This is a sparse column of pandas.
        column = column.sparse.to_dense()
    if hasattr(column, "to_arrow"):
        column = column.to_arrow()
    if hasattr(column, "detach"):
        column = column.detach().cpu().tolist()
    if isinstance(column, pa.ChunkedArray):
        column = column.unify_dictionaries().combine_chunks()
    if isinstance(column, pa.Array):
        if types.is_union(column.type):
            return _from_objects(column.to_pylist())
        return column
    if hasattr(getattr(column, "dtype", None), "categories"):
        categorical = getattr(column, "array", column)
        categories = _converted(categorical.categories)
        if categories is None:
            return None
        return pa.DictionaryArray.from_arrays(pa.array(categorical.codes, mask=categorical.codes < 0), categories)
    if str(getattr(column, "dtype", "object")) == "object":
        return _from_objects(list(column))
    try:
        return _converted(pa.array(column, from_pandas=True))
    except (pa.ArrowException, TypeError):
        return _from_objects(list(column))


def _from_objects(cells: list[Any]) -> TypedColumn | None:
    """Arrow would convert some mixtures silently, as it does True among floats. So the types are compared first."""
    kinds = set(map(type, cells))
    if any(issubclass(kind, _NO_SCALARS) for kind in kinds):
        return None
    if len(kinds) > 1:
        cells = [None if _is_null(cell) else cell for cell in cells]
        kinds = {type(cell) for cell in cells if cell is not None}
    if len(kinds) <= 1 or kinds == _ALL_NUMBERS:
        try:
            return _converted(pa.array(cells, from_pandas=True))
        except (pa.ArrowException, OverflowError, TypeError):
            pass
    return _tagged(cells)


def _is_null(cell: Any) -> bool:
    if cell is None or type(cell).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(cell, float | np.floating | np.datetime64 | np.timedelta64) and bool(np.isnan(cell))


def _tagged(cells: Any) -> TypedColumn:
    return pa.array([None if _is_null(cell) else (*encode_label(cell), str(cell)) for cell in cells], _TAGGED)


def _decoded(column: TypedColumn) -> TypedColumn:
    """Undo the encodings that only save space."""
    if types.is_run_end_encoded(column.type):
        return _decoded(pc.run_end_decode(column))
    if types.is_dictionary(column.type):
        return _decoded(column.dictionary).take(column.indices)
    if types.is_string_view(column.type):
        return column.cast(TEXT)
    if types.is_binary_view(column.type):
        return column.cast(pa.large_binary())
    return column


def _values_of(column: TypedColumn) -> TypedColumn:
    """Return the column in a type that Arrow can compute with."""
    if types.is_dictionary(column.type):
        return _values_of(column.dictionary).take(column.indices)
    values = _decoded(column)
    name = _extension(values)
    if name == "pandas.period":
        return pa.array(values.to_pandas().dt.start_time)
    if name == "pandas.interval":
        return _tagged(values.to_pandas())
    if name == "arrow.uuid":
        return _tagged(values.to_pylist())
    if name == "arrow.bool8":
        return values.storage.cast(pa.bool_())
    if name:
        return _values_of(values.storage)
    if types.is_float16(values.type):
        return values.cast(pa.float32())
    return values


def _extension(column: TypedColumn) -> str:
    return str(getattr(column.type, "extension_name", ""))


def _is_tagged(values: TypedColumn) -> bool:
    return bool(values.type == _TAGGED)


def _is_string(kind: Any) -> bool:
    return bool(types.is_string(kind) or types.is_large_string(kind))


def _is_bytes(kind: Any) -> bool:
    return bool(types.is_binary(kind) or types.is_large_binary(kind) or types.is_fixed_size_binary(kind)) and (
        not types.is_decimal(kind)
    )


def _floats(values: TypedColumn) -> Floats:
    return np.asarray(values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _hours(values: TypedColumn) -> Floats:
    if types.is_interval(values.type):
        spans = [span or (np.nan,) * 3 for span in values.to_pylist()]
        return np.asarray(np.array(spans, float).reshape(-1, 3) @ [24 * _DAYS_PER_MONTH, 24, 1 / 3600e9])
    whole = pa.int32() if types.is_time32(values.type) else pa.int64()
    return _floats(values.cast(whole)) / (3600 * _PER_SECOND[values.type.unit])


def _as_clock(hours: float) -> str:
    if np.isnan(hours):
        return ""
    days, seconds = divmod(round(hours * 3600, 6), 86_400)
    clock = f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:09.6f}".rstrip("0").removesuffix(".")
    return f"{days:.0f} days {clock}" if days else clock


def _without_trailing_zeros(texts: Texts) -> Texts:
    return pc.replace_substring_regex(texts, r"(\.[0-9]*[1-9])0+$|\.0+$", r"\1")
