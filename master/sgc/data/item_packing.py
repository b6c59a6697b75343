"""This module stacks a data set's items into arrays, if all of them have one shape."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sgc.activity import tracked
from sgc.data.batches import TARGET_KEYS
from sgc.data.conversion import as_array, as_inputs
from sgc.data.dataset import Array, Dataset, gathered
from sgc.data.formats import arrays
from sgc.data.torch_sources import reading_item
from sgc.errors import InputError

_Item = tuple[dict[str, Array], Array]


class _OtherShapeError(Exception):
    """Two items differ in shape, so they cannot be stacked."""


def stack_items(name: str, data: Any) -> Dataset | None:
    """Return None if the items differ in shape."""

    def item(index: int) -> _Item:
        with reading_item(name, lambda: index):
            inputs, target = _parts(data[index])
        if isinstance(inputs, tuple):
            inputs = dict(enumerate(inputs))
        named = inputs if isinstance(inputs, Mapping) else {"": inputs}
        return {str(key): as_array(name, each).copy() for key, each in named.items()}, as_array(name, target).copy()

    first, first_target = item(0)
    targets = []
    if any(each.dtype.kind not in "fiub" for each in first.values()):
        raise InputError(
            f"{name}: the inputs of item 0 are not numbers",
            remedy="make them tensors, or give a DataLoader whose collate_fn does",
        )
    dtype = np.dtype([(f"x{key}", each.dtype, each.shape) for key, each in first.items()])

    def row(index: int) -> Array:
        inputs, target = item(index)
        if _shapes(inputs, target) != _shapes(first, first_target):
            raise _OtherShapeError
        if any(inputs[key].dtype != each.dtype for key, each in first.items()):
            raise InputError(f"{name}: item {index} has another type than item 0", remedy="make them alike")
        targets.append(target)
        return np.array([tuple(inputs[key] for key in first)], dtype)

    try:
        rows = gathered(map(row, tracked(f"Reading {name}", range(len(data)))), len(data))
    except _OtherShapeError:
        return None
    if "" in first:
        inputs = rows["x"]
    else:
        inputs = as_inputs(name, {key: rows[f"x{key}"] for key in first})
    return arrays.assemble([(inputs, np.stack(targets))])


def _shapes(inputs: Mapping[str, Array], target: Array) -> object:
    return target.shape, {key: each.shape for key, each in inputs.items()}


def _parts(item: Any) -> tuple[Any, Any]:
    if isinstance(item, Mapping):
        key = next((key for key in TARGET_KEYS if key in item), TARGET_KEYS[0])
        inputs = {name: each for name, each in item.items() if name != key}
        if list(inputs) == ["x"]:
            return inputs["x"], item[key]
        return inputs, item[key]
    if not (isinstance(item, tuple | list) and len(item) > 1):
        raise TypeError(f"its type is {type(item).__name__}")
    *leading, target = item
    if len(leading) == 1:
        return leading[0], target
    return tuple(leading), target
