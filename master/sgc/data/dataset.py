"""Data in memory, or mapped from disk."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

Array = NDArray[Any]
_BLOCK_BYTES = 2**24


def blocks(array: Array) -> Iterator[tuple[int, Array]]:
    """Runs of rows and where each starts, so that a mapped file is never read whole."""
    rows = max(1, _BLOCK_BYTES // max(1, array[:1].nbytes))
    return ((start, array[start : start + rows]) for start in range(0, len(array), rows))


def digest(array: Array) -> str:
    state = xxhash.xxh3_128(repr((array.dtype.str, array.shape)).encode())
    for _, block in blocks(array):
        state.update(np.ascontiguousarray(block).reshape(-1).view(np.uint8).data)
    return state.hexdigest()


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

    @functools.cached_property
    def digests(self) -> tuple[str, str]:
        return digest(self.inputs), digest(self.targets)

    @functools.cached_property
    def extreme_rows(self) -> list[int]:
        """Where the labels and tokens are that are likeliest to be out of a model's range."""
        rows = []
        for array, kinds in ((self.inputs, "i"), (self.targets, "iu")):
            if array.dtype.kind in kinds:
                rows += [int(position) // array[0].size for position in (array.argmin(), array.argmax())]
        return rows


@dataclass(frozen=True)
class Dataset:
    train: Samples
    test: Samples | None = None
    classes: list[str] | None = None
    notes: tuple[str, ...] = ()

    @property
    def parts(self) -> list[Samples]:
        return [self.train] if self.test is None else [self.train, self.test]
