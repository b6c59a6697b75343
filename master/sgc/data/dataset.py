"""Data in memory, or mapped from disk."""

import functools
import itertools
import math
import mmap
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

Array = NDArray[Any]
_BLOCK_BYTES = 2**24
_MOST_IN_MEMORY = 2**28


def blocks(array: Array, most_rows: int = _BLOCK_BYTES) -> Iterator[tuple[int, Array]]:
    """Runs of rows and where each starts, so that a mapped file is never read whole."""
    rows = max(1, min(most_rows, _BLOCK_BYTES // max(1, array[:1].nbytes)))
    return ((start, array[start : start + rows]) for start in range(0, len(array), rows))


def release(array: Array) -> None:
    """Let go of the pages of a mapped file that have been read."""
    if isinstance(array.base, mmap.mmap):
        array.base.madvise(mmap.MADV_DONTNEED)


def fields_of(array: Array) -> list[Array]:
    """Each of several inputs, or else the array itself."""
    return [array[name] for name in array.dtype.names] if array.dtype.names else [array]


def digest(array: Array) -> str:
    state = xxhash.xxh3_128(repr((array.dtype.descr if array.dtype.names else array.dtype.str, array.shape)).encode())
    for _, block in blocks(array):
        state.update(np.ascontiguousarray(block).reshape(-1).view(np.uint8).data)
    return state.hexdigest()


def gathered(pieces: Iterable[Array], rows: int) -> Array:
    """The pieces end to end: in memory, or if they are large, mapped from a temporary file."""
    pieces = iter(pieces)
    first, start = next(pieces), 0
    shape = (rows, *first.shape[1:])
    if rows * first[0].nbytes <= _MOST_IN_MEMORY:
        whole = np.empty(shape, first.dtype)
        for piece in itertools.chain([first], pieces):
            whole[start : (start := start + len(piece))] = piece
        return whole
    with tempfile.TemporaryFile() as file:
        file.writelines(piece.tobytes() for piece in itertools.chain([first], pieces))
        file.flush()
        return np.memmap(file, first.dtype, "r", shape=shape)


def number_labels(*parts: Sequence[Any] | Array) -> tuple[list[str], list[Array]]:
    """The sorted names of the classes, and each part's labels as positions among them."""
    names, numbers = np.unique(np.concatenate(parts), return_inverse=True)
    ends = np.cumsum([len(part) for part in parts])[:-1]
    classes = [name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in names.tolist()]
    return classes, np.split(numbers.astype(np.int64), ends)


@dataclass(frozen=True)
class Samples:
    inputs: Array
    targets: Array

    def __len__(self) -> int:
        return len(self.inputs)

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """Of several inputs, the largest's."""
        return max((each.shape[1:] for each in fields_of(self.inputs)), key=math.prod)

    @functools.cached_property
    def digests(self) -> tuple[str, str]:
        return digest(self.inputs), digest(self.targets)

    @functools.cached_property
    def extreme_rows(self) -> list[int]:
        """Where the labels and tokens are that are likeliest to be out of a model's range."""
        rows = []
        for array, kinds in (*((each, "i") for each in fields_of(self.inputs)), (self.targets, "iu")):
            if array.dtype.kind in kinds:
                rows += [int(position) // array[0].size for position in (array.argmin(), array.argmax())]
        return list(dict.fromkeys(rows)) if self.inputs.dtype.names else rows


@dataclass(frozen=True)
class Dataset:
    train: Samples
    test: Samples | None = None
    classes: list[str] | None = None
    notes: tuple[str, ...] = ()
    levels: tuple[float, float] | None = None
    """Black and white, in images that had more than 8 bits."""

    @property
    def parts(self) -> list[Samples]:
        return [self.train] if self.test is None else [self.train, self.test]
