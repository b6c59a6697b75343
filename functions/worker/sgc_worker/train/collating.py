"""An item is what a `Dataset` returns for one sample. Items that only a `collate_fn` can join are stored as bytes.

Each item is one row of an array of bytes, so the code that moves and samples rows treats them like any other data.
A row holds the length of an outline, the outline as JSON, and the content of the item's tensors. Nothing is pickled.
`CollatingLoader` makes each batch from such rows, through the user's `collate_fn` or by padding them.
"""

import functools
import json
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sgc_worker.train.batch_loader import BatchLoader, Inputs, each_input, positions_in
from sgc_worker.train.metrics import IGNORED
from sgc_worker.train.sampler import Rows
from sgc_worker.train.seeds import derive_seed, seed_generators
from sgc_worker.wire import tensor_trees
from sgc_worker.wire.protocol import BatchLayout
from sgc_worker.wire.tensor_trees import Tagged
from sgc_worker.wire.tensors import from_blob, to_blob

_LENGTH = struct.Struct("<I")

Collate = Callable[[list[Any]], Any]


class UnstorableItemError(TypeError):
    """The item holds an object that is no tensor, array, number, text or container of those."""


def pack_item(item: Any) -> bytes:
    content = bytearray()

    def stored(blob: Any) -> list[int]:
        content.extend(blob)
        return [len(content) - len(blob), len(content)]

    def simplify(node: Any) -> Any:
        if isinstance(node, Tensor) and node.layout is torch.strided:
            return Tagged("torch", [str(node.dtype).removeprefix("torch."), node.shape, stored(to_blob(node.cpu()))])
        if isinstance(node, np.ndarray) and not node.dtype.hasobject:
            return Tagged("numpy", [node.dtype.str, node.shape, stored(node.tobytes())])
        if isinstance(node, bytes):
            return Tagged("bytes", node.hex())
        if isinstance(node, Mapping):
            return dict(node)
        if type(node) in (list, tuple):
            return node
        raise UnstorableItemError(type(node).__name__)

    outline = json.dumps(tensor_trees.encode(item, {}, simplify), separators=(",", ":")).encode()
    return _LENGTH.pack(len(outline)) + outline + content


def unpack_item(row: NDArray[np.uint8]) -> Any:
    """Return a copy of the item, which a `collate_fn` may change."""
    view = row.data
    start = _LENGTH.size + _LENGTH.unpack_from(view)[0]

    def blob(edges: list[int]) -> memoryview:
        return memoryview(bytearray(view[start + edges[0] : start + edges[1]]))

    tags: dict[str, Callable[[Any], Any]] = {
        "torch": lambda fields: from_blob(blob(fields[2]), getattr(torch, fields[0])).reshape(fields[1]),
        "numpy": lambda fields: np.frombuffer(blob(fields[2]), fields[0]).reshape(fields[1]),
        "bytes": bytes.fromhex,
    }
    return tensor_trees.decode(json.loads(bytes(view[_LENGTH.size : start])), {}, tags)


def pad_items(items: Sequence[Any], target: int | str | None = None, fill: int = 0) -> Any:
    """Stack the items, and pad each tensor at its end to the largest in the batch.

    Inputs are padded with zeros, and whole-number targets with the label that losses ignore.
    """
    first = items[0]
    if isinstance(first, Mapping):
        return {key: pad_items([item[key] for item in items], fill=IGNORED if key == target else 0) for key in first}
    if isinstance(first, tuple) or (isinstance(first, list) and target is not None):
        parts = enumerate(zip(*items, strict=True))
        return tuple(pad_items(part, fill=IGNORED if place == target else 0) for place, part in parts)
    tensors = [_usual_type(torch.as_tensor(item)) for item in items]
    shape = [max(sizes) for sizes in zip(*(tensor.shape for tensor in tensors), strict=True)]
    dtype = max(tensors, key=Tensor.numel).dtype  # An empty list has no type of its own.
    padded = torch.full([len(tensors), *shape], fill if dtype is torch.int64 else 0, dtype=dtype)
    for row, tensor in zip(padded, tensors, strict=True):
        row[tuple(map(slice, tensor.shape))] = tensor
    return padded


def padding(layout: BatchLayout) -> Collate:
    return functools.partial(pad_items, target=layout.target)


def split_batch(batch: Any, layout: BatchLayout) -> tuple[Inputs, Any]:
    """Return the model's arguments and the targets."""
    if isinstance(batch, Mapping):
        named = {name: _as_input(part) for name, part in batch.items() if name != layout.target}
        inputs = named["x"] if list(named) == ["x"] else named
        return inputs, batch.get(layout.target)
    if not isinstance(batch, tuple | list):
        return _as_input(batch), None
    targets = None if layout.target is None else batch[int(layout.target)]
    first, *others = (part for place, part in enumerate(batch) if place != layout.target)
    if not others and isinstance(first, Tensor | np.ndarray | Mapping):
        return split_batch(first, BatchLayout(None))[0], targets
    if not others and layout.unpacks and type(first) in (tuple, list):
        first, *others = first
    return tuple(map(_as_input, [first, *others])), targets


def as_targets(targets: Any) -> Tensor:
    """Return float32 or int64, as stored targets are given to a loss."""
    tensor = torch.as_tensor(targets)
    return tensor.float() if tensor.is_floating_point() else tensor.long()


def _as_input(part: Any) -> Any:
    if isinstance(part, np.ndarray) and part.dtype.kind in "fiub":
        part = torch.from_numpy(part)
    if isinstance(part, Tensor) and part.dtype is torch.float64:
        return part.float()
    return part


def _usual_type(tensor: Tensor) -> Tensor:
    return tensor if tensor.dtype is torch.bool else as_targets(tensor)


class CollatingLoader(BatchLoader):
    """The targets come from the `collate_fn` too, because it may reorder or mix the samples."""

    def __init__(
        self,
        items: NDArray[np.uint8],
        targets: NDArray[Any],
        augment: Callable[..., Any] | None,
        collate: Collate,
        layout: BatchLayout,
        *,
        whole_batch: bool = False,
    ) -> None:
        super().__init__(items, targets, augment)
        self.collate = collate
        self._layout = layout
        self.can_slice = whole_batch
        self._latest: dict[tuple[int, bytes], tuple[Inputs, Tensor]] = {}

    def take(self, batch: Rows, spans: Iterable[Sequence[Any]], step_seed: int) -> tuple[Inputs, Tensor]:
        positions = positions_in(spans)
        if not self.can_slice or np.array_equal(positions, np.arange(len(batch))):
            return self._collated(batch[positions], derive_seed(step_seed, int(positions[0]), 3))
        key = (step_seed, batch.tobytes())
        if key not in self._latest:
            self._latest = {key: self._collated(batch, derive_seed(step_seed, 0, 3))}
        inputs, targets = self._latest[key]
        chosen = torch.from_numpy(positions)
        return each_input(lambda each: each[chosen], inputs), targets[chosen]

    def plain(self, rows: Rows) -> tuple[Inputs, Tensor]:
        inputs, given = split_batch(self.collate([unpack_item(self._inputs[row]) for row in rows]), self._layout)
        targets = as_targets(given)
        if self._targets.ndim == 1:
            targets = targets.reshape(len(rows))
        return inputs, targets

    def _collated(self, rows: Rows, seed: int) -> tuple[Inputs, Tensor]:
        seed_generators(seed)
        inputs, targets = self.plain(rows)
        if self.augment is None:
            return inputs, targets
        return self._with_augmentation(inputs, targets)
