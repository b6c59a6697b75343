"""This module reads new data that comes as items: a `DataLoader`, a `Dataset`, a stream, or a list of sequences."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, default_collate

from sgc.activity import tracked
from sgc.data.batches import Batcher, arguments_of, target_of
from sgc.data.conversion import differ_in_shape
from sgc.data.preprocessing.input_coding import Inputs, ItemInputs, SeveralInputs
from sgc.data.torch_sources import ItemSource, is_torch_data, open_items, reading_item
from sgc.errors import InputError
from sgc_worker.train import batch_loader
from sgc_worker.train.collating import split_batch
from sgc_worker.wire.protocol import BatchLayout

_NAME = "the data"
BATCH_SIZE = 256


class Collated(NamedTuple):
    """This is a batch in the form that the model is called with. Only its first `rows` samples are wanted."""

    inputs: batch_loader.Inputs
    samples: int
    rows: int


def comes_as_items(data: Any, inputs: Inputs) -> bool:
    if is_torch_data(data):
        return True
    if isinstance(inputs, ItemInputs):
        return isinstance(data, list) or differ_in_shape(data)
    first = data[0] if isinstance(data, list) and data else None
    if isinstance(first, Mapping):
        return inputs.kind != "table"
    return isinstance(first, tuple) and any(getattr(part, "ndim", 0) for part in first)


def collated_batches(data: Any, inputs: Inputs, training_data: object, notes: dict[str, None]) -> Iterator[Collated]:
    """Yield the data in its own order. The `collate_fn` is that of its loader, or else the one of training."""
    source = open_items(_NAME, list(data) if differ_in_shape(data) else data)
    if source is None or not len(source.items):
        raise InputError(f"{_NAME} has no samples", remedy="give some")
    if source.shuffles:
        notes["The loader shuffles. The predictions are in the order of its dataset."] = None
    has_batches = isinstance(training_data, DataLoader) and training_data.batch_sampler is not None
    trained: Any = training_data if has_batches else None
    function = source.collate
    if function is None and has_batches and trained.collate_fn is not default_collate:
        function = trained.collate_fn
    if function is None and isinstance(inputs, ItemInputs) and not inputs.is_padded:
        raise InputError(
            "the run made its batches with a collate_fn, and a run's folder holds none",
            remedy="give a DataLoader that has it, or the collated inputs as arrays",
        )
    size = source.batch_size or BATCH_SIZE
    if isinstance(inputs, ItemInputs) and not inputs.keeps_order:
        size = 1  # In a larger batch, nothing would say which output belongs to which item.
    example = _first_item(trained) if function and not source.collate else None
    batcher = None
    for start in tracked("Predicting", range(0, len(source.items), size)):
        items = [_item(source, index, example) for index in range(start, min(start + size, len(source.items)))]
        passed = items * 2 if len(items) == 1 else items  # A model that calls `squeeze` would lose its batch axis.
        batcher = batcher or _batcher(function, passed, inputs)
        yield Collated(split_batch(batcher.collate(passed), batcher.layout)[0], len(passed), len(items))


def as_arrays(batch: Collated) -> Any:
    """Return the wanted samples, in the form in which a caller would give them as arrays."""
    return batch_loader.each_input(lambda each: each[: batch.rows], batch.inputs)


def _item(source: ItemSource, index: int, example: Any) -> Any:
    """The `collate_fn` of training expects a target, so an item without one borrows that of `example`."""
    with reading_item(_NAME, lambda: index):
        item = source.items[index]
    target = target_of(example)
    if isinstance(item, Mapping) and isinstance(target, str):
        return {target: example[target], **item}
    if isinstance(target, int):
        parts = item if isinstance(item, tuple) else (item,)
        if len(parts) == target:
            return (*parts, example[target])
    return item


def _first_item(loader: DataLoader[Any] | None) -> Any:
    dataset: Any = loader.dataset if loader is not None else ()
    return next(iter(dataset), None)


def _batcher(function: Any, samples: Sequence[Any], inputs: Inputs) -> Batcher:
    """A batch has targets if it has more parts than the model has arguments."""
    arguments = 1
    if isinstance(inputs, ItemInputs):
        arguments = inputs.arguments
    elif isinstance(inputs, SeveralInputs):
        arguments = len(inputs.fields)
    if function is None and not isinstance(inputs, ItemInputs):
        function = _stacked
    untargeted = Batcher(_NAME, function, samples, BatchLayout(None))
    batch = untargeted.collate(samples)
    if isinstance(batch, Mapping):
        return Batcher(_NAME, function, samples, BatchLayout(target_of(batch)))
    is_nested = isinstance(batch, tuple | list) and len(batch) == 2 and isinstance(batch[0], tuple | list | Mapping)
    if not is_nested and len(arguments_of(split_batch(batch, untargeted.layout)[0])) <= arguments:
        return untargeted
    if isinstance(inputs, ItemInputs):
        return Batcher(_NAME, function, samples, inputs.layout)
    return Batcher(_NAME, function, samples)


def _stacked(items: Sequence[Any]) -> Any:
    """Stack the items as training did. A list inside an item is an array, and a label may be any object."""
    first = items[0]
    if isinstance(first, Mapping):
        return {key: _stacked([item[key] for item in items]) for key in first}
    if isinstance(first, tuple):
        return tuple(map(_stacked, zip(*items, strict=True)))
    return default_collate(list(items)) if isinstance(first, Tensor) else np.array(items)
