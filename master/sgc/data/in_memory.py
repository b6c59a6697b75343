"""This module reads data from the caller's memory: arrays, tensors, data sets, streams and loaders."""

import functools
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sgc.data.batches import are_equal
from sgc.data.collated import from_collated, stack_items
from sgc.data.conversion import as_array, as_inputs, as_targets, differ_in_shape
from sgc.data.dataset import Dataset
from sgc.data.formats import arrays
from sgc.data.readers import check_dataset
from sgc.data.torch_sources import ItemSource, open_items, read_all
from sgc.errors import InputError
from sgc.messages import Setting
from sgc_worker.train.seeds import generator_states

_KINDS = "a pair (x, y), a data frame, a Dataset or a DataLoader"
_READ_AGAIN = 32


def from_object(name: str, data: Any) -> Dataset:
    if isinstance(data, Mapping):
        lazy_arrays: arrays.LazyArrays = {
            str(key): functools.partial(as_array, name, each) for key, each in data.items()
        }
        dataset = arrays.from_arrays(name, lazy_arrays)
    elif is_pair(data):
        dataset = _from_pair(name, *data)
    else:
        dataset = _from_items(name, data)
    check_dataset(name, dataset)
    return dataset


def is_pair(data: object) -> bool:
    """A list of two is also a sweep, or two samples, unless it ends in an array."""
    if not (isinstance(data, tuple | list) and len(data) == 2):
        return False
    return isinstance(data, tuple) or (hasattr(data[1], "__array__") and not hasattr(data[1], "columns"))


def _from_pair(name: str, inputs: Any, targets: Any) -> Dataset:
    if differ_in_shape(inputs):
        if len(inputs) != len(targets):
            raise InputError(
                f"{name} has {len(inputs):,} inputs and {len(targets):,} targets", remedy="give one for each"
            )
        return from_collated(name, list(zip(inputs, targets, strict=True)), None)
    dataset = arrays.assemble([(as_inputs(name, inputs), as_targets(name, targets))])
    return replace(dataset, declares_classes=hasattr(getattr(targets, "dtype", None), "categories"))


def _from_items(name: str, data: Any) -> Dataset:
    """Every item is read once."""
    before = generator_states()
    source = open_items(name, data)
    if source is None or not len(source.items):
        raise InputError(
            Setting("data") + f" {name} is empty, or of a kind that sgc does not read", remedy=f"give {_KINDS}"
        )
    items = source.items
    dataset = None if source.collate else stack_items(name, items)
    copies = [] if dataset else read_all(name, map(items.__getitem__, range(len(items))), len(items))
    is_random = generator_states() != before or _changes_when_read(source)
    dataset = dataset or from_collated(name, copies, source.collate)
    warnings = list(source.warnings)
    if is_random:
        warnings.append(
            f"{name} gives other values each time that it is read, and was read once, so its random choices are "
            "frozen. --augment changes every batch."
        )
    notes = (*source.notes, *dataset.notes)
    return replace(dataset, notes=notes, warnings=tuple(warnings), batch_size=source.batch_size)


def _changes_when_read(source: ItemSource) -> bool:
    """Find a transform that has a generator of its own. It may leave most items as they are."""
    rows = np.linspace(0, len(source.items) - 1, _READ_AGAIN).astype(int).tolist()
    with suppress(Exception):  # Some items cannot be compared.
        return not all(are_equal(source.items[row], source.items[row]) for row in rows)
    return False
