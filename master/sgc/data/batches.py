"""`Batcher` runs a `collate_fn` on the master, and finds out what its batches hold."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree

from sgc.errors import InputError
from sgc_worker.train.batch_loader import Inputs
from sgc_worker.train.collating import Collate, as_targets, padding, split_batch
from sgc_worker.wire.protocol import BatchLayout

TARGET_KEYS = ("labels", "label", "targets", "target", "y")


class Batcher:
    """With no `function`, the items are padded. `samples` are a few items from which to learn the layout."""

    def __init__(self, name: str, function: Collate | None, samples: Sequence[Any], layout: BatchLayout | None = None):
        self._name = name
        self._function = function
        if layout is None and function:
            layout = self._find_layout(samples)
        self.layout = layout or BatchLayout(target_of(samples[0]))

    def collate(self, items: Sequence[Any]) -> Any:
        function = self._function or padding(self.layout)
        try:
            return function(list(items))
        except Exception as error:
            why = f"{type(error).__name__}: {str(error)[:200]}"
            if self._function:
                raise InputError(f"the collate_fn of {self._name} fails ({why})", remedy="correct it") from error
            raise InputError(
                f"the items of {self._name} cannot be padded to one shape ({why})",
                remedy="give a DataLoader whose collate_fn makes tensors of them",
            ) from error

    def batch(self, items: Sequence[Any]) -> tuple[Inputs, Tensor]:
        inputs, targets = split_batch(self.collate(items), self.layout)
        try:
            return inputs, as_targets(targets)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(
                f"a batch of {self._name} has no targets that are numbers",
                remedy="give a collate_fn that returns (inputs, targets), with the classes numbered from 0",
            ) from None

    def _find_layout(self, samples: Sequence[Any]) -> BatchLayout:
        """The targets come last, as in an item, unless another part alone repeats a number of each item."""
        batches = [self.collate([sample]) for sample in samples]
        target = target_of(batches[0])
        if not isinstance(target, int):
            return BatchLayout(target)
        pairs = list(zip(samples, batches, strict=True))
        repeating = [place for place in range(target + 1) if all(_is_from(item, batch[place]) for item, batch in pairs)]
        is_swapped = target == 1 and isinstance(samples[0], tuple | list) and _is_number(samples[0][0])
        if repeating and target not in repeating and (target > 1 or is_swapped):
            target = repeating[-1]
        first = int(target == 0)
        of_two = self.collate([samples[0], samples[-1]])[first]
        return BatchLayout(target, unpacks=type(of_two) in (tuple, list) and len(of_two) == len(batches[0][first]))


def target_of(parts: Any) -> int | str | None:
    """Return where an item or a batch has its target."""
    if isinstance(parts, Mapping):
        return next((key for key in TARGET_KEYS if key in parts), None)
    if isinstance(parts, tuple | list) and len(parts) > 1:
        return len(parts) - 1
    return None


def arguments_of(inputs: Inputs) -> list[Any]:
    if isinstance(inputs, dict):
        return list(inputs.values())
    return list(inputs) if isinstance(inputs, tuple) else [inputs]


def are_equal(first: Any, second: Any) -> bool:
    """Compare two batches."""
    ours = _pytree.tree_leaves(first)
    theirs = _pytree.tree_leaves(second)
    return len(ours) == len(theirs) and all(map(_is_equal, ours, theirs))


def _is_equal(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.equal(first, second)
    return bool(np.array_equal(first, second))


def _is_number(part: Any) -> bool:
    return isinstance(part, int | float | np.number) or (isinstance(part, Tensor | np.ndarray) and not part.ndim)


def _is_from(item: Any, part: Any) -> bool:
    """Tell whether this part of a batch of one is a number that the item holds."""
    if not (isinstance(part, Tensor) and part.numel() == 1):
        return False
    if isinstance(item, Mapping):
        item = list(item.values())
    if not isinstance(item, tuple | list):
        return False
    return any(_is_number(field) and float(field) == float(part) for field in item)
