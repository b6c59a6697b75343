"""This module stores a data set's items. Items of one shape are stacked into arrays.

Other items need a `collate_fn`, or padding, to make a batch.
If the function treats each item by itself, its results are stored as ordinary arrays.
Otherwise the items are stored, and workers call the function on each batch, as a plain loop does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from sgc.activity import tracked
from sgc.data.batches import TARGET_KEYS, Batcher, are_equal, arguments_of
from sgc.data.conversion import as_array, as_inputs
from sgc.data.dataset import Array, Collation, Dataset, Samples, gathered
from sgc.data.formats import arrays
from sgc.data.torch_sources import reading_item, size_of
from sgc.errors import InputError
from sgc_worker.train.batch_loader import Inputs, each_input
from sgc_worker.train.collating import Collate, UnstorableItemError, pack_item
from sgc_worker.train.metrics import IGNORED
from sgc_worker.train.seeds import generator_states

MAX_BYTES = 8 * 2**30
_PROBED = 5

_Batch = tuple[Inputs, Tensor]

_Item = tuple[dict[str, Array], Array]


def from_collated(name: str, items: Sequence[Any], function: Collate | None) -> Dataset:
    sizes = np.array([size_of(item) for item in items])
    by_size = np.argsort(sizes, kind="stable")
    probed = [items[row] for row in by_size[np.linspace(0, len(items) - 1, _PROBED).astype(int)]]
    batcher = Batcher(name, function, probed)
    before = generator_states()
    whole = batcher.batch(probed)
    is_random = generator_states() != before or not are_equal(whole, batcher.batch(probed))
    singles = [batcher.batch([item]) for item in probed]
    if function and not is_random and _is_concatenation(whole, singles):
        dataset = stack_items(name, _Uncollated(items, batcher))
        if dataset:
            return dataset

    targets = [batcher.batch([item])[1].numpy() for item in tracked(f"Collating {name}", items)]
    are_by_sample = all(target.shape[:1] == (1,) for target in targets) and len(whole[1]) == _PROBED
    stored_targets = _padded([target[0] if are_by_sample else target.reshape(-1) for target in targets])
    has_one_shape = len({target.shape for target in targets}) == 1
    keeps_order = is_random or _keeps_order(batcher, probed)
    parts = [*arguments_of(whole[0]), whole[1]]
    collation = Collation(
        function=function,
        layout=batcher.layout,
        arguments=len(parts) - 1,
        longest_rows=(int(by_size[-1]), int(np.argmax([target.size for target in targets]))),
        is_sliceable=keeps_order and all(map(_is_by_sample, parts, [*arguments_of(singles[0][0]), singles[0][1]])),
        keeps_order=keeps_order,
        is_random=is_random,
        has_usual_targets=are_by_sample and (has_one_shape or stored_targets.dtype.kind == "i"),
    )
    dataset = arrays.assemble([(_packed(name, items), stored_targets)], (_describe(name, collation),))
    return replace(dataset, train=Samples(dataset.train.inputs, stored_targets, collation))


class _Uncollated(Sequence[Any]):
    """Each item here is the only sample of a collated batch of one."""

    def __init__(self, items: Sequence[Any], batcher: Batcher) -> None:
        self._items = items
        self._batcher = batcher

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        inputs, targets = self._batcher.batch([self._items[index]])
        return each_input(lambda each: each[0], inputs), targets[0]


def _is_by_sample(part: Any, of_one: Any) -> bool:
    """`part` is of the probed batch, and `of_one` is the same part of a batch of one."""
    return isinstance(part, Tensor) and part.shape[:1] == (_PROBED,) and of_one.shape[:1] == (1,)


def _is_concatenation(whole: _Batch, singles: Sequence[_Batch]) -> bool:
    parts = [*arguments_of(whole[0]), whole[1]]
    pieces = zip(*([*arguments_of(inputs), targets] for inputs, targets in singles), strict=True)
    return all(
        _is_by_sample(part, ones[0]) and are_equal(list(part.split(1)), list(ones))
        for part, ones in zip(parts, pieces, strict=True)
    )


def _keeps_order(batcher: Batcher, probed: Sequence[Any]) -> bool:
    """A function that sorts gives one batch for both orders of the shortest and the longest item."""
    pair = [probed[0], probed[-1]]
    are_alike = are_equal(batcher.batch(pair[:1]), batcher.batch(pair[1:]))
    return are_alike or not are_equal(batcher.batch(pair), batcher.batch(pair[::-1]))


def _padded(targets: Sequence[Array]) -> Array:
    """The master describes the task by these targets. Workers get theirs from the function."""
    shape = np.max([target.shape for target in targets], axis=0).astype(int)
    dtype = targets[0].dtype
    padded = np.full((len(targets), *shape), IGNORED if dtype.kind == "i" else 0, dtype)
    for row, target in zip(padded[:, None], targets, strict=True):
        row[tuple(map(slice, (1, *target.shape)))] = target
    return padded


def _packed(name: str, items: Sequence[Any]) -> Array:
    try:
        rows = [pack_item(item) for item in tracked(f"Storing the items of {name}", items)]
    except UnstorableItemError as error:
        raise InputError(
            f"the items of {name} hold a {error}, which cannot be sent to workers",
            remedy="make them of tensors, arrays, numbers and text, in tuples, lists or dicts",
        ) from None
    width = max(map(len, rows))
    if width * len(rows) > MAX_BYTES:
        raise InputError(
            f"{name} has {len(rows):,} items of up to {width:,} bytes. Each is stored at the size of the largest, "
            f"and the limit is {MAX_BYTES >> 30} GiB in all",
            remedy="cut the longest ones short",
        )
    return gathered((np.frombuffer(row.ljust(width, b"\0"), np.uint8)[None] for row in rows), len(rows))


def _describe(name: str, collation: Collation) -> str:
    if collation.function is None:
        return (
            f"The samples of {name} differ in shape, so each batch is padded at the end to its longest sample: "
            f"inputs with 0, and labels with {IGNORED}."
        )
    target = collation.layout.target
    place = f"under the key {target!r}" if isinstance(target, str) else f"at position {target}"
    return f"Workers call the collate_fn on each batch. Its targets are {place}, and the model gets the other parts."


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
