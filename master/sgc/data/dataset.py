"""A `Dataset` holds arrays that are in memory, or mapped from disk."""

import functools
import itertools
import math
import mmap
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from sgc.data.cells.typed_labels import TypedLabel
from sgc_worker.wire.protocol import BatchLayout

Array = NDArray[Any]
BUILT_IN = ("digits", "mnist")
_BLOCK_BYTES = 2**24
MOST_IN_MEMORY = 2**28


def blocks(array: Array, most_rows: int = _BLOCK_BYTES) -> Iterator[tuple[int, Array]]:
    """Yield blocks of rows, each with its first row's index, so that a mapped file is never read whole."""
    rows = max(1, min(most_rows, _BLOCK_BYTES // max(1, array[:1].nbytes)))
    return ((start, array[start : start + rows]) for start in range(0, len(array), rows))


def release(array: Array) -> None:
    """Let go of the pages of a mapped file that have been read."""
    if isinstance(array.base, mmap.mmap):
        array.base.madvise(mmap.MADV_DONTNEED)


def fields_of(array: Array) -> list[Array]:
    """Return each of several inputs, or else the array itself."""
    if array.dtype.names:
        return [array[name] for name in array.dtype.names]
    return [array]


def digest(array: Array) -> str:
    state = xxhash.xxh3_128(repr((array.dtype.descr if array.dtype.names else array.dtype.str, array.shape)).encode())
    for _, block in blocks(array):
        state.update(np.ascontiguousarray(block).reshape(-1).view(np.uint8).data)
    return state.hexdigest()


def gathered(pieces: Iterable[Array], rows: int) -> Array:
    """Concatenate the pieces: in memory, or if they are large, in a mapped temporary file."""
    pieces = iter(pieces)
    first = next(pieces)
    start = 0
    shape = (rows, *first.shape[1:])
    if rows * first[0].nbytes <= MOST_IN_MEMORY:
        whole = np.empty(shape, first.dtype)
        for piece in itertools.chain([first], pieces):
            whole[start : start + len(piece)] = piece
            start += len(piece)
        return whole
    with tempfile.TemporaryFile() as file:
        file.writelines(piece.tobytes() for piece in itertools.chain([first], pieces))
        file.flush()
        return np.memmap(file, first.dtype, "r", shape=shape)


def number_labels(*parts: Sequence[Any] | Array) -> tuple[list[str], list[Array]]:
    """Return the sorted names of the classes, and each split's labels as positions among them."""
    names, numbers = np.unique(np.concatenate(parts), return_inverse=True)
    ends = np.cumsum([len(part) for part in parts])[:-1]
    classes = [name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in names.tolist()]
    return classes, np.split(numbers.astype(np.int64), ends)


@dataclass(frozen=True, kw_only=True)
class Collation:
    """This describes inputs that are stored as items, and joined anew for each batch."""

    function: Callable[[list[Any]], Any] | None
    """This is the loader's `collate_fn`, or None for the built-in padding."""
    layout: BatchLayout
    arguments: int
    """The model is called with this many arguments."""
    longest_rows: tuple[int, ...]
    """These rows have the largest item and the largest target."""
    is_sliceable: bool
    """Every part of a batch is a tensor whose first axis is the samples, in the order in which they were given."""
    keeps_order: bool
    is_random: bool
    has_usual_targets: bool
    """The targets' first axis is the samples, and they have one shape or are labels that can be padded."""


@dataclass(frozen=True)
class Samples:
    inputs: Array
    targets: Array
    collation: Collation | None = None

    def __len__(self) -> int:
        return len(self.inputs)

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """Return one sample's shape. Of several inputs, the largest counts. An item counts as a sequence."""
        if self.collation:
            return (*self.inputs.shape[1:], 1)
        return max((each.shape[1:] for each in fields_of(self.inputs)), key=math.prod)

    @functools.cached_property
    def digests(self) -> tuple[str, str]:
        return digest(self.inputs), digest(self.targets)

    @functools.cached_property
    def extreme_rows(self) -> list[int]:
        """Return the rows whose labels or tokens are likeliest to be out of a model's range."""
        rows = list(self.collation.longest_rows) if self.collation else []
        for array, kinds in (*((each, "i") for each in fields_of(self.inputs)), (self.targets, "iu")):
            if array.dtype.kind in kinds:
                rows += [int(position) // array[0].size for position in (array.argmin(), array.argmax())]
        if self.inputs.dtype.names:
            return list(dict.fromkeys(rows))
        return rows


@dataclass(frozen=True)
class Dataset:
    train: Samples
    test: Samples | None = None
    classes: list[str] | None = None
    notes: tuple[str, ...] = ()
    levels: tuple[float, float] | None = None
    """These values stand for black and white, in images that had more than 8 bits."""
    typed_labels: Callable[[Array], list[TypedLabel]] | None = None
    """This gives targets the values and the type that the user gave. It is None for a format that has no types."""
    declares_classes: bool = False
    warnings: tuple[str, ...] = ()
    batch_size: int | None = None
    """This is the batch size of the loader that the data came in."""

    @property
    def parts(self) -> list[Samples]:
        if self.test is None:
            return [self.train]
        return [self.train, self.test]
