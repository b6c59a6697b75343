"""This module gets the items of a `DataLoader`, an `IterableDataset` or any other iterable, and says what it used."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils import _pytree
from torch.utils import data as torch_data

from sgc.activity import activity
from sgc.errors import InputError
from sgc.machine import memory_bytes
from sgc_worker.train.collating import Collate

MAX_STREAM_ITEMS = 2**20
"""A stream with no length may be endless, so it is given up after this many items."""

_EVERY_ROW = (torch_data.SequentialSampler, torch_data.RandomSampler, torch_data.WeightedRandomSampler)
_BYTES_PER_OBJECT = 200


@dataclass(frozen=True)
class ItemSource:
    items: Any
    """These can be indexed, and have a length."""
    collate: Collate | None = None
    batch_size: int | None = None
    shuffles: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def is_torch_data(data: object) -> bool:
    return isinstance(data, torch_data.DataLoader | torch_data.Dataset | Iterator)


def open_items(name: str, data: Any) -> ItemSource | None:
    """Return None for an object that holds no items."""
    if isinstance(data, torch_data.DataLoader):
        return _of_loader(name, data)
    if hasattr(data, "shape") or isinstance(data, str | bytes | Mapping):
        return None
    if isinstance(data, Sized) and hasattr(data, "__getitem__") and not isinstance(data, torch_data.IterableDataset):
        return ItemSource(data)
    if isinstance(data, Iterable):
        return ItemSource(read_all(name, data, _length_of(data)))
    return None


def read_all(name: str, items: Iterable[Any], length: int | None) -> list[Any]:
    """Return a copy of each item, because a stream may reuse one buffer for all of them."""
    copies: list[Any] = []
    limit_bytes = memory_bytes() // 4
    size = 0
    with activity(f"Reading {name}", length) as progress, reading_item(name, lambda: len(copies)):
        for item in itertools.islice(items, max(length or 0, MAX_STREAM_ITEMS) + 1):
            copies.append(_pytree.tree_map(_copy, item))
            size += size_of(item)
            progress.done += 1
            if size > limit_bytes:
                raise InputError(
                    f"the first {len(copies):,} items of {name} take a quarter of this machine's memory, "
                    "which is the limit",
                    remedy="give fewer items, or save them as .npy files",
                )
    if len(copies) > max(length or 0, MAX_STREAM_ITEMS):
        raise InputError(
            f"{name} yields over {len(copies) - 1:,} items, and may never end",
            remedy="make it stop after one pass, and give it a __len__ if it is that long",
        )
    return copies


def size_of(item: Any) -> int:
    """Return about how many bytes the item takes."""
    size = _BYTES_PER_OBJECT
    for leaf in _pytree.tree_leaves(item):
        if isinstance(leaf, str | bytes):
            size += len(leaf)
        else:
            size += getattr(leaf, "nbytes", 8)
    return size


@contextmanager
def reading_item(name: str, index: Any) -> Iterator[None]:
    """Name the item at which the user's code fails. `index` returns its number."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        why = f"{type(error).__name__}: {str(error)[:200]}"
        problem = f"{name}: item {index()} cannot be read ({why})"
        raise InputError(problem, remedy="each must be (inputs, target)") from error


def _of_loader(name: str, loader: torch_data.DataLoader[Any]) -> ItemSource:
    if loader.batch_sampler is None:
        batches = read_all(name, loader, _length_of(loader))
        note = f"{name} has batch_size=None, so each of its items was taken for a batch, and split into its samples."
        return ItemSource([sample for batch in batches for sample in _samples_of(name, batch)], notes=(note,))
    collate = None if loader.collate_fn is torch_data.default_collate else loader.collate_fn
    sampler: Any = getattr(loader.batch_sampler, "sampler", None) if loader.batch_size else loader.batch_sampler
    used = ["its dataset"]
    if collate:
        used.append("its collate_fn")
    if isinstance(loader.dataset, torch_data.IterableDataset):
        items: Any = read_all(name, loader.dataset, _length_of(loader.dataset))
    elif isinstance(sampler, _EVERY_ROW):
        items = loader.dataset
    else:
        items = torch_data.Subset(loader.dataset, _rows_of(name, sampler))
        used.append(f"the {len(items):,} rows that its sampler picks")
    if loader.batch_size:
        used.append(f"its batch size of {loader.batch_size:,}, unless you give another")
    warnings = []
    if isinstance(sampler, torch_data.WeightedRandomSampler):
        warnings.append(
            f"Warning: the weights of the sampler of {name} are not used, so every row is drawn equally often. "
            "To weight classes, give the loss a weight."
        )
    note = (
        f"Used from {name}: {'; '.join(used)}. Not used: its order, drop_last and its workers. "
        "Every epoch is shuffled, and every batch is full."
    )
    shuffles = isinstance(sampler, (*_EVERY_ROW[1:], torch_data.SubsetRandomSampler))
    return ItemSource(items, collate, loader.batch_size, shuffles, (note,), tuple(warnings))


def _rows_of(name: str, sampler: Any) -> list[int]:
    """Return each row that one pass of a sampler, or of a batch sampler, picks."""
    if isinstance(sampler, torch_data.SubsetRandomSampler):
        return list(map(int, sampler.indices))
    picks = read_all(f"the sampler of {name}", sampler, _length_of(sampler))
    return list(dict.fromkeys(row for pick in picks for row in np.ravel(pick).tolist()))


def _samples_of(name: str, batch: Any) -> Sequence[Any]:
    leaves, outline = _pytree.tree_flatten(batch)
    lengths = {len(leaf) if getattr(leaf, "ndim", 0) else None for leaf in leaves}
    if None in lengths or len(lengths) != 1:
        raise InputError(f"{name} has batch_size=None, and its items are no batches", remedy="give it a batch size")
    samples = [_pytree.tree_unflatten(parts, outline) for parts in zip(*leaves, strict=True)]
    return [tuple(sample) if isinstance(sample, list) else sample for sample in samples]


def _length_of(data: Any) -> int | None:
    try:
        return len(data)
    except (TypeError, NotImplementedError):
        return None


def _copy(leaf: Any) -> Any:
    if isinstance(leaf, Tensor):
        return leaf.detach().clone()
    if isinstance(leaf, np.ndarray):
        return leaf.copy()
    return leaf
