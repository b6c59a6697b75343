"""A run stores each label as its type's name and a text. So a prediction can have the label's own value and type."""

import datetime
import decimal
import json
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

TypedLabel = tuple[str, str]


def _interval(text: str) -> object:
    import pandas

    left, right, closed = json.loads(text)
    return pandas.Interval(_decode(*left), _decode(*right), closed)


def _period(text: str) -> object:
    import pandas

    ordinal, frequency = json.loads(text)
    return pandas.Period(ordinal=ordinal, freq=frequency)


def _timestamp(text: str) -> object:
    import pandas

    return pandas.Timestamp(text)


_DECODERS: dict[str, Callable[[str], object]] = {
    "str": str,
    "bool": "True".__eq__,
    "int": int,
    "float": float,
    "complex": complex,
    "bytes": bytes.fromhex,
    "Decimal": decimal.Decimal,
    "UUID": uuid.UUID,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "timedelta": lambda text: datetime.timedelta(microseconds=int(text)),
    "Timestamp": _timestamp,
    "Interval": _interval,
    "Period": _period,
}
_NUMPY = "numpy."
_SHARED_DTYPES: dict[str, type] = {"str": np.str_, "bool": np.bool_, "int": np.int64, "float": np.float64}


def encode_label(value: Any) -> TypedLabel:
    """A value of a type that is not known here comes back as its text."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return _NUMPY + value.dtype.name, str(value.astype(np.int64))
    if isinstance(value, np.number):
        return _NUMPY + value.dtype.name, str(value)
    if isinstance(value, np.generic):
        value = value.item()
    kind = next((each.__name__ for each in type(value).__mro__ if each.__name__ in _DECODERS), "str")
    if kind == "bytes":
        return kind, value.hex()
    if kind == "timedelta":
        return kind, str(value // datetime.timedelta(microseconds=1))
    if kind == "Interval":
        return kind, json.dumps([encode_label(value.left), encode_label(value.right), value.closed])
    if kind == "Period":
        return kind, json.dumps([value.ordinal, value.freqstr])
    if kind == "int":
        return kind, str(int(value))  # It may be the member of an enum.
    if isinstance(value, str):
        return kind, str.__str__(value)
    return kind, str(value)


def decode_labels(labels: Sequence[TypedLabel]) -> NDArray[Any]:
    """Return the labels in an array of their own dtype, or of objects if NumPy has none that holds them all."""
    values = np.empty(len(labels), object)
    values[:] = [_decode(kind, text) for kind, text in labels]
    kind, *other_kinds = {kind for kind, _ in labels}
    dtype = kind.removeprefix(_NUMPY) if kind.startswith(_NUMPY) else _SHARED_DTYPES.get(kind)
    if other_kinds or dtype is None or any(text.endswith("\0") for _, text in labels):
        return values
    try:
        return np.array(values.tolist(), dtype)
    except OverflowError:
        return values


def _decode(kind: str, text: str) -> object:
    if not kind.startswith(_NUMPY):
        return _DECODERS[kind](text)
    dtype = np.dtype(kind.removeprefix(_NUMPY))
    if dtype.kind in "mM":
        return np.int64(text).astype(dtype)
    return dtype.type(text)
